"""Each planted fault is named and undone, and what only resembles one is left alone."""

import numpy as np
import pandas as pd
import pytest

from gridpipe.cleaning.alignment import align
from gridpipe.cleaning.clocks import repair_clocks
from gridpipe_tests.cleaning.feeders import (
    POWER,
    STEP,
    VALUES,
    clean,
    column,
    customers,
    feeder,
    flags,
    reasons,
    rerun,
    rows_of,
    times,
    truth,
)

METERED = ["metered_p_kw", "metered_q_kvar"]


def far_end(sim):
    return sim.readings.dropna().groupby("meter_id").voltage_v.std().idxmax()


def with_load(sim, meter, p_kw):
    loads = sim.flows.copy()
    loads.loc[loads.meter_id == meter, POWER + METERED] = np.outer(p_kw, [1, 0.2, 1, 0.2])
    return rerun(sim, loads=loads)


@pytest.mark.parametrize("factor", [3**0.5, 2, 0.5, 1e-3, 31.7])
def test_a_voltage_on_another_scale_is_converted_or_set_aside(factor):
    sim = feeder()
    meter, readings = customers(sim)[2], sim.readings.copy()
    readings.loc[rows_of(sim, meter), "voltage_v"] *= factor
    samples = clean(readings)
    assert flags(samples) == {(meter, "voltage_scale")}
    np.testing.assert_allclose(column(samples, meter), np.nan if factor > 2 else truth(sim, meter))


@pytest.mark.parametrize("choices", [{}, {"wiring": "single-phase"}, {"customers": 3}], ids=str)
def test_exactly_the_spikes_and_zeros_are_removed(choices):
    sim, rng = feeder(**choices), np.random.default_rng(1)
    factor = rng.choice([1, 0, 0.9, 1.1], len(sim.readings), p=[0.994, 0.002, 0.002, 0.002])
    samples = clean(sim.readings.assign(voltage_v=sim.readings.voltage_v * factor))
    expected = clean(sim.readings.assign(voltage_v=sim.readings.voltage_v.where(factor == 1)))
    np.testing.assert_array_equal(samples.voltage_v, expected.voltage_v)
    np.testing.assert_array_equal(samples.p_w, expected.p_w)


def test_an_outage_costs_its_samples_and_a_large_tap_change_none():
    sim = feeder()
    readings = sim.readings.copy()
    readings.loc[readings.timestamp.isin(times(sim)[100:110]), VALUES] = 0
    readings.loc[readings.timestamp == times(sim)[300], "voltage_v"] *= 1.06
    samples = clean(readings)
    assert samples.times.equals(times(sim).delete(range(100, 110)))
    assert (flags(samples), reasons(samples)) == (set(), {("set_aside", "outage"): 210})


def test_a_power_spike_goes_unless_the_voltage_bears_it_out():
    sim = feeder()
    meter = far_end(sim)
    power = truth(sim, meter, "p_kw").copy()
    power[400] = 60
    readings = with_load(sim, meter, power)
    readings.loc[rows_of(sim, meter, 600, 602), "p_kw"] = [60, 9999]
    samples = clean(readings)
    assert np.flatnonzero(np.isnan(column(samples, meter, "p_w"))).tolist() == [600, 601]
    assert reasons(samples) == {("repaired", "power spike"): 2}


@pytest.mark.parametrize("meters", ["typical", "coarse"])
@pytest.mark.parametrize(
    ("frozen", "start", "stop"),
    [(VALUES, 300, 500), (VALUES, 0, 960), (["voltage_v"], 500, 960), (POWER, 330, 530)],
)
def test_a_stuck_stretch_is_set_aside(frozen, start, stop, meters):
    sim = feeder(meters=meters)
    meter, readings = customers(sim)[5], sim.readings.copy()
    rows = rows_of(sim, meter, start, stop)
    readings.loc[rows, frozen] = readings.loc[rows, frozen].iloc[0].to_numpy()
    samples = clean(readings, sim.meters)
    assert flags(samples) == {(meter, "stuck")}
    assert sum(reasons(samples).values()) == pytest.approx(stop - start, abs=8)


@pytest.mark.parametrize("kind", ["empty house", "street light", "constant", "holiday", "charger"])
def test_loads_that_hold_still_are_not_stuck(kind):
    sim = feeder(meters="exact")
    meter, sample = customers(sim)[5], np.arange(960)
    usual = np.abs(truth(sim, meter, "p_kw"))
    power = {
        "empty house": 0 * usual,
        "street light": 0.4 * ((sample + 20) % 96 < 44),
        "constant": 0 * usual + 0.4,
        "holiday": np.where(sample > 500, 0.04, usual + 0.1),
        "charger": np.where(sample % 96 < 30, 7.4, usual),
    }[kind]
    samples = clean(with_load(sim, meter, power))
    assert (flags(samples), reasons(samples)) == (set(), {})


def test_constant_loads_and_a_steady_source_reach_the_estimator():
    sim = feeder(meters="exact")
    constant = sim.flows.assign(**dict.fromkeys(POWER + METERED, 0.5))
    source = truth(sim, "head").repeat(len(sim.meters))
    steady = sim.readings.assign(voltage_v=(sim.readings.voltage_v - source + 235).round(6))
    for readings in (rerun(sim, loads=constant), steady):
        samples = clean(readings)
        assert (flags(samples), reasons(samples)) == (set(), {})


@pytest.mark.parametrize("wiring", ["balanced", "single-phase"])
@pytest.mark.parametrize(
    ("who", "lag", "start", "stop"),
    [(4, 1, 0, 960), (4, -40, 0, 960), (-1, 4, 0, 960), (7, 4, 700, 960), (7, -4, 300, 600)],
)
def test_a_wrong_clock_is_put_right(who, lag, start, stop, wiring):
    sim = feeder(wiring=wiring)
    meter, readings = sim.meters.meter_id.iloc[who], sim.readings.copy()
    readings.loc[rows_of(sim, meter, start, stop), "timestamp"] += lag * STEP
    samples = clean(readings.drop_duplicates(["meter_id", "phase", "timestamp"]), sim.meters)
    assert flags(samples) == {(meter, "clock_shift")}
    own = (samples.channels.meter_id == meter).to_numpy()
    found, expected = samples.voltage_v[:, own], clean(sim.readings).voltage_v[:, own]
    assert np.isnan(found[:, 0]).sum() <= abs(lag) + 8
    assert (np.abs(found - expected)[:, 0] > 0).sum() <= (0 if stop - start == 960 else 6)


def test_a_group_that_shares_a_wrong_clock_is_outvoted():
    sim = feeder()
    late, readings = customers(sim)[:6], sim.readings.copy()
    readings.loc[readings.meter_id.isin(late), "timestamp"] += 4 * STEP
    assert flags(clean(readings)) == {(meter, "clock_shift") for meter in late}


def test_a_daily_rhythm_is_no_clock_that_is_a_day_off():
    """The last meters share the others' rhythm, but their regulator opposes all the other steps."""
    rng = np.random.default_rng(0)
    rhythm, source = np.tile(rng.normal(size=96), 10), rng.normal(size=960)
    steps = rhythm[:, None] + np.outer(source, [1] * 12 + [-0.8] * 2) + rng.normal(size=(960, 14))
    stamps = pd.date_range("2026-01-05", periods=960, freq=STEP, tz="UTC")
    volts = pd.DataFrame(230 + 0.1 * steps, stamps.rename("timestamp")).add_prefix("m")
    readings = volts.melt(var_name="meter_id", value_name="voltage_v", ignore_index=False)
    table = align("street", readings.reset_index().assign(phase="", p_kw=1.0, q_kvar=0.0))
    repair_clocks(table)
    assert table.findings.flags == ()


@pytest.mark.parametrize("turn", range(3))
@pytest.mark.parametrize("choices", [{"network": "baran33"}, {"wiring": "single-phase"}], ids=str)
def test_reversed_sensors_are_put_right_wherever_they_are(choices, turn):
    sim = feeder(**choices)
    wrong, readings = customers(sim)[turn::3], sim.readings.copy()
    readings.loc[readings.meter_id.isin(wrong), POWER] *= -1
    samples, expected = clean(readings), clean(sim.readings)
    assert flags(samples) == {(meter, "reversed_power") for meter in wrong}
    np.testing.assert_array_equal([samples.p_w, samples.q_var], [expected.p_w, expected.q_var])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["solar", "engine"])
def test_a_generator_is_judged_by_its_voltage(kind, sign):
    sim, rng = feeder(), np.random.default_rng(0)
    meter, day = far_end(sim), -np.cos(np.arange(960) / 96 * 2 * np.pi)
    output = 8 * (day.clip(0) if kind == "solar" else 1 + 0.4 * day) * rng.uniform(0.3, 1, 960)
    readings = with_load(sim, meter, -output)
    readings.loc[rows_of(sim, meter), POWER] *= sign
    assert flags(clean(readings)) == (set() if sign == 1 else {(meter, "reversed_power")})


def test_unmetered_panels_do_not_make_a_solar_home_look_reversed():
    sim, rng = feeder(meters="exact", head=False), np.random.default_rng(0)
    unmetered, home = far_end(sim), customers(sim)[0]
    sun = (-np.cos(np.arange(960) / 96 * 2 * np.pi)).clip(0) * rng.uniform(0.3, 1, 960)
    loads = sim.flows.copy()
    for meter, p_kw in ((home, 0.2 - 2 * sun), (unmetered, -20 * sun)):
        loads.loc[loads.meter_id == meter, POWER + METERED] = np.outer(p_kw, [1, 0.2, 1, 0.2])
    readings = rerun(sim, loads=loads)
    assert flags(clean(readings[readings.meter_id != unmetered])) == set()


def test_a_successor_that_the_meters_file_lacks_keeps_the_number_of_phases():
    sim = feeder()
    readings = sim.readings.copy()
    readings.loc[rows_of(sim, customers(sim)[0], 500), "meter_id"] = "new"
    channels = clean(readings, sim.meters).channels.set_index("meter_id")
    assert channels.phases["new"] == 3


def test_meters_that_come_and_go_are_flagged_and_keep_their_own_time():
    sim = feeder()
    old, brief = customers(sim)[:2]
    readings = sim.readings.copy()
    readings.loc[rows_of(sim, old, 500), "meter_id"] = "new"
    samples = clean(readings[~rows_of(sim, brief, 20)])
    assert flags(samples) == {
        (old, "removed"), ("new", "installed"), (brief, "removed"), (brief, "too_few_readings"),
    }  # fmt: skip
    assert any("swapped for new" in flag.detail for flag in samples.findings.flags)
    assert np.flatnonzero(np.isfinite(column(samples, "new"))).tolist() == list(range(500, 960))
    power = samples.p_w[:, samples.channels.meter_id.isin([old, "new"])]
    assert power.sum(axis=1) == pytest.approx(1e3 * sim.readings.p_kw[rows_of(sim, old, 0)].values)
    assert brief in samples.meter_ids
    assert reasons(samples) == {("set_aside", "too few readings"): 20}


def test_a_spike_beside_an_outage_is_judged_by_its_neighbours_in_time():
    """Before the outage the feeder ran 8% lower, which is where the spike after it lies."""
    sim = feeder()
    readings, stamps, meter = sim.readings.copy(), times(sim), customers(sim)[2]
    readings.loc[readings.timestamp.isin(stamps[296:300]), "voltage_v"] *= 0.92
    readings.loc[rows_of(sim, meter, 500, 501), "voltage_v"] *= 0.92
    readings = readings[~readings.timestamp.isin([*stamps[300:500], *stamps[502:504]])]
    assert reasons(clean(readings)) == {("repaired", "voltage spike"): 1}


def test_no_step_is_taken_across_an_outage():
    sim = feeder()
    table = align("f", sim.readings[~sim.readings.timestamp.isin(times(sim)[300:500])])
    assert list(np.flatnonzero(np.isnan(table.steps(table.voltage)[:, 0]))) == [0, 300]
