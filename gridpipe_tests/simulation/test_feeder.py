import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridpipe import InputError
from gridpipe.simulation import (
    DEMO_SCENARIOS,
    Scenario,
    build_feeder,
    bundled_names,
    paper_scenario,
    simulate,
)


def feeder_of(network, **choices):
    return build_feeder(Scenario(network=network, **choices))


@pytest.mark.parametrize("name", bundled_names())
def test_bundled_feeder_runs_at_plausible_voltages(name):
    simulation = simulate(name, samples=96)
    per_unit = simulation.flows["voltage_v"] / simulation.feeder.nominal_v
    assert 0.85 < per_unit.min() < 1.02 < per_unit.max() < 1.07


@pytest.mark.parametrize(
    ("name", "branches", "ratios"), [("ieee13", 10, 6), ("ieee37", 36, 4), ("ieee69", 68, 9)]
)
def test_paper_feeder_has_a_load_on_every_bus_and_the_papers_library(name, branches, ratios):
    feeder = build_feeder(paper_scenario(name))
    assert len(feeder.branches) == branches
    assert sorted(feeder.terminals["bus"]) == sorted(feeder.tree.buses)
    assert (feeder.terminals.query("not is_head")["load_kw"] > 0).all()
    assert len(feeder.conductors) == ratios


def test_network_without_conductor_types_has_no_library():
    assert feeder_of("baran33").conductors is None


@given(st.integers(1, 150), st.integers(1, 150), st.booleans(), st.integers(0, 99))
def test_random_feeder_has_the_size_and_depth_asked_for(customers, depth, every_bus, seed):
    depth = min(depth, customers)
    simulation = simulate(
        "random", customers=customers, depth=depth, every_bus=every_bus, seed=seed, samples=48
    )
    feeder = simulation.feeder
    assert len(feeder.meters) == customers + 1
    assert feeder.tree.layers.max() == depth
    assert (len(feeder.branches) == customers) == (every_bus or customers < 3)
    assert (simulation.flows["voltage_v"] / feeder.nominal_v).between(0.88, 1.12).all()


def test_wrong_records_and_unmetered_customers_come_in_the_shares_asked_for():
    feeder = feeder_of(
        "random", customers=50, wiring="single-phase", wrong_phases=0.3, unmetered=0.1
    )
    customers = feeder.terminals.query("not is_head")
    assert (customers["phase"] != customers["recorded_phase"]).sum() == 15
    assert len(feeder.meters) == 45 + 1


def test_one_phase_keeps_the_other_phases_loads_but_not_their_meters():
    terminals = feeder_of("european_lv", wiring="one-phase").terminals
    assert set(terminals["phase"]) == {"A", "B", "C"}
    assert (terminals["metered"] == (terminals["phase"] == "A")).all()


def test_later_days_are_fresh_readings_of_the_same_feeder():
    first, later = (simulate("random", samples=96, first_day=day) for day in (0, 1))
    pd.testing.assert_frame_equal(first.feeder.branches, later.feeder.branches)
    assert later.readings["timestamp"].min() > first.readings["timestamp"].max()
    assert np.nanmean(first.readings["p_kw"] == later.readings["p_kw"]) == 0


def test_scenario_survives_json_and_gives_the_same_readings():
    scenario = DEMO_SCENARIOS[-1].model_copy(update={"samples": 10})
    again = Scenario.model_validate_json(scenario.model_dump_json())
    pd.testing.assert_frame_equal(simulate(scenario).readings, simulate(again).readings)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"scenario": "ieee14"}, "ieee13, ieee37"),
        ({"scenario": "x" * 5000}, "neither a file nor"),
        ({"scenario": "ieee13", "samples": 10**9}, "Ask for at most"),
        ({"scenario": "random", "customers": 1, "unmetered": 0.9}, "No customer is left"),
    ],
)
def test_impossible_scenario_gets_a_message(choices, message):
    with pytest.raises(InputError, match=message):
        simulate(**choices)
