"""The harder loads and meters, and scenarios drawn at random."""

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from gridpipe.simulation import (
    Scenario,
    build_feeder,
    draw_loads,
    random_scenario,
    simulate,
    solve_power_flow,
)


def wide(table, column):
    customers = table.query("meter_id != 'head'")
    return customers.pivot(index="timestamp", columns="meter_id", values=column)


def loads(**choices):
    scenario = Scenario(**({"network": "random", "samples": 1000, "solar": 0} | choices))
    table = draw_loads(scenario, build_feeder(scenario))
    return wide(table, "p_kw"), wide(table, "q_kvar")


@pytest.mark.parametrize("correlation", [0, 0.4, 0.9])
def test_smooth_loads_are_as_correlated_as_asked(correlation):
    p, _ = loads(load_model="smooth", correlation=correlation)
    assert np.median(np.log(p).corr()) == pytest.approx(correlation, abs=0.1)


def test_spiky_loads_have_higher_peaks_and_the_same_mean():
    (smooth, _), (spiky, _) = loads(load_model="smooth"), loads(load_model="spiky")
    assert spiky.mean().sum() == pytest.approx(smooth.mean().sum(), rel=0.05)
    assert (spiky.max() / spiky.median()).median() > 2 * (smooth.max() / smooth.median()).median()


@pytest.mark.parametrize("power_factor", [0.85, 0.98])
def test_the_feeder_has_its_power_factor(power_factor):
    p, q = loads(load_model="spiky", power_factor=power_factor, customers=60)
    ratios = q.sum() / p.sum()
    assert ratios.median() == pytest.approx(np.tan(np.arccos(power_factor)), rel=0.15)
    assert ratios.max() > 1.5 * ratios.min()


def test_one_sun_shines_on_all_roofs():
    (dark, _), (lit, _) = (loads(load_model="spiky", solar=share) for share in (0, 1))
    assert (dark - lit).corr().min(axis=None) > 0.999
    assert lit.min().max() < 0


@pytest.mark.parametrize("network", ["random", "random-lv"])
def test_interval_means_and_skewed_snapshots_are_those_of_the_moments(network):
    def moments_and_samples(**choices):
        scenario = Scenario(network=network, samples=8, averaged_power=True, **choices)
        feeder = build_feeder(scenario)
        table = draw_loads(scenario, feeder)
        every = solve_power_flow(Scenario(network=network), feeder, table)
        return every, solve_power_flow(scenario, feeder, table)

    every, flows = moments_and_samples(averaged_voltage=True)
    for column in ("voltage_v", "metered_p_kw"):
        means = wide(every, column).resample("15min", closed="right", label="right").mean()
        pd.testing.assert_frame_equal(wide(flows, column), means, check_freq=False)

    every, flows = moments_and_samples(skew_minutes=4)
    true, read = wide(every, "voltage_v"), wide(flows, "voltage_v")
    early = [true.loc[read.index - pd.Timedelta(minutes=m)].to_numpy() for m in range(5)]
    matches = (np.array(early) == read.to_numpy()).all(axis=1)
    assert (matches.sum(axis=0) == 1).all()
    assert matches.any(axis=1).sum() >= 4
    even = wide(every, "p_kw").loc[lambda p: p.index.minute % 3 == 0]
    means = even.resample("15min", closed="right", label="right").mean()
    np.testing.assert_allclose(wide(flows, "metered_p_kw"), means)


def test_some_meters_report_only_voltage_or_no_reactive_power():
    full, part = (
        simulate("random", samples=3, **choices).readings
        for choices in ({}, {"voltage_only": 0.25, "reactive_share": 0.4})
    )
    reported = part.query("meter_id != 'head'").groupby("meter_id").count()
    assert (reported[["voltage_v", "p_kw", "q_kvar"]] == 3).sum().tolist() == [20, 15, 6]
    pd.testing.assert_frame_equal(part.fillna(full), full)


def test_a_voltage_transformer_scales_the_step_and_the_noise():
    simulation = simulate("random-mv", samples=200, secondary_v=120, noise_v=0.1)
    ratio = simulation.feeder.nominal_v / 120
    read = wide(simulation.readings, "voltage_v") / ratio
    np.testing.assert_allclose(10 * read, (10 * read).round(), atol=1e-9)
    error = read - wide(simulation.flows, "voltage_v") / ratio
    assert error.std().mean() == pytest.approx(np.sqrt(0.1**2 + 0.024**2 + 0.1**2 / 12), rel=0.05)


def test_phases_may_be_unrecorded():
    meters = simulate("random", samples=2, wiring="single-phase", recorded_phases=False).meters
    assert set(meters["phase"]) == {""}


@pytest.mark.parametrize(
    "choices",
    [
        {"ring": True},
        {"earthing_ohm": 10},
        {"correlation": 0.8},
        {"skew_minutes": 15},
        {"skew_minutes": 2, "averaged_voltage": True},
        {"loads": "mine.csv", "other_feeders": 1},
    ],
)
def test_a_choice_that_would_do_nothing_is_refused(choices):
    with pytest.raises(ValidationError, match="needs"):
        Scenario(network="ieee13", **choices)


def test_random_scenarios_repeat_and_span_the_conditions():
    table = pd.DataFrame(random_scenario(seed).model_dump() for seed in range(100))
    assert random_scenario(7) == random_scenario(7)
    assert table["customers"].between(15, 70).all()
    assert (table["samples"] * table["minutes"] / 1440).between(7, 30).all()
    fixed = {name for name in table if table[name].nunique(dropna=False) == 1}
    assert fixed == {
        "depth", "loads", "first_day", "every_bus", "taps", "correlated_v", "stiff_source",
        "primary", "capacitor_control",
        "banks", "delta_wye", "primary_metered", "between_phases", "regulators", "capacitors",
        "recorded_transformers", "wrong_transformers",
    }  # fmt: skip


@pytest.mark.parametrize("seed", range(8))
def test_random_scenarios_have_ordinary_voltages(seed):
    simulation = simulate(random_scenario(seed), samples=96)
    assert (simulation.flows["voltage_v"] / simulation.feeder.nominal_v).between(0.88, 1.1).all()
    assert (simulation.feeder.branches[["r_ohm", "x_ohm", "r0_ohm"]] > 0).all(axis=None)


@pytest.mark.parametrize(
    ("choices", "sums"),
    [
        (
            {"scenario": "random", "wiring": "mixed", "correlated_v": 0.1, "unmetered": 0.1},
            [589107.9, 2159.0397002, 715.5863558],
        ),
        (
            {"scenario": "random-lv", "ring": True, "earthing_ohm": 9, "load_model": "spiky"},
            [494394.2, 981.642787, 368.4171976],
        ),
        (
            {"scenario": "north-american", "banks": 0.5, "regulators": 1, "capacitors": 1},
            [2902325.9240205, 5376.1713825, 1953.6138162],
        ),
    ],
)
def test_a_released_scenario_keeps_its_readings(choices, sums):
    """The figures are those of release 0.1.0, whose stored scenarios are replayed."""
    readings = simulate(seed=3, samples=100, first_day=2, averaged_power=True, **choices).readings
    assert readings[["voltage_v", "p_kw", "q_kvar"]].sum().tolist() == pytest.approx(sums, rel=1e-9)
