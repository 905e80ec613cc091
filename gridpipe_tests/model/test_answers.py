"""Voltages, headroom and losses, against the simulator's own solvers."""

import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gridpipe
from gridpipe.simulation import random_scenario, simulate
from gridpipe_tests import homes
from gridpipe_tests.likelihood.learning import learn
from gridpipe_tests.simulation.headroom import true_headroom_kw
from gridpipe_tests.simulation.records import make_records
from gridpipe_tests.true_model import model_of, referred_truth

FEEDERS = {
    "balanced": {"network": "random"},
    "four-wire": {"network": "random-lv", "wiring": "mixed", "load_model": "spiky"},
    "split-phase": {"network": "north-american", "load_model": "spiky"},
}


@cache
def learned(name):
    choices = FEEDERS[name].copy()
    simulation = simulate(choices.pop("network"), customers=14, samples=672, seed=2, **choices)
    return simulation, learn(simulation)


@pytest.mark.parametrize("name", FEEDERS)
@pytest.mark.parametrize(("way", "sign"), [("export", 1), ("import", -1)])
def test_headroom_is_what_the_true_feeder_takes(name, way, sign):
    simulation, model = learned(name)
    level_v = model.feeder.reference_v
    limits = {"export": 1.08 * level_v, "import": 0.9 * level_v}
    table = model.headroom(limits["export"], limits["import"])
    row = table.loc[table[f"{way}_kw"].idxmin()]
    true = true_headroom_kw(simulation, row["meter_id"], limits[way], sign, row[f"{way}_kw"])
    assert row[f"{way}_kw"] == pytest.approx(true, rel=0.06)
    assert row[f"{way}_low_kw"] < true < row[f"{way}_high_kw"] < 1.4 * true


@pytest.mark.integration
def test_the_low_end_holds_where_a_reactance_seems_to_cancel_the_rise():
    """Without reactive power, the supply's resistance may be taken for reactance."""
    simulation = simulate(random_scenario(102), ring=False)
    limit_v = 1.04 * simulation.flows["voltage_v"].max()
    table = learn(simulation).headroom(v_max=limit_v)
    row = table.loc[table["export_kw"].idxmax()]
    true = true_headroom_kw(simulation, row["meter_id"], limit_v, 1, row["export_low_kw"])
    assert np.isfinite(table["export_low_kw"]).all()
    assert row["export_low_kw"] < true < row["export_high_kw"]


def test_an_error_in_the_impedances_counts_alike_on_every_connection():
    """With all impedances 10% off, so is the room of a meter on one phase or between two."""
    choices = {"banks": 0.5, "delta_wye": 0, "between_phases": 0.6, "meters": "exact"}
    simulation = simulate("north-american", customers=40, samples=200, **choices)
    samples, feeder = referred_truth(simulation)
    z_ohm = np.c_[feeder.branches.z1_ohm, feeder.branches.z0_ohm]
    model = model_of(samples, feeder.with_branches(errors_ohm=0.1 * z_ohm[:, None]))
    table = model.headroom(v_min=105, source_ohm=(0, 0)).merge(model.meters)
    assert (table["phase"].str.len() == 2).any()
    low_share = table["import_low_kw"] / table["import_kw"]
    assert low_share.to_numpy() == pytest.approx(1 / 1.196, abs=0.04)


def test_what_is_left_out_is_said_and_a_source_impedance_lowers_the_room():
    model = learned("balanced")[1]
    stiff, weak = model.headroom(source_ohm=(0, 0)), model.headroom(source_ohm=(0.02, 0.02))
    assert " ".join(stiff.attrs["notes"]).count("left out") == 2
    assert "included, as given" in weak.attrs["notes"][1]
    assert (weak["export_kw"] < stiff["export_kw"]).all()


def test_a_feeder_that_is_past_its_limit_has_no_room():
    simulation, model = learned("balanced")
    table = model.headroom(v_max=simulation.flows["voltage_v"].median())
    assert (table["export_kw"] == 0).all() and (table["import_kw"] > 0).all()
    assert "past the limit already" in " ".join(table.attrs["notes"])


@pytest.mark.parametrize("limits", [{"v_max": 1.1}, {"v_max": 220, "v_min": 240}, {"v_min": -1}])
def test_senseless_limits_are_refused(limits):
    with pytest.raises(gridpipe.InputError, match=r"v_m(ax|in)"):
        learned("balanced")[1].headroom(**limits)


def test_a_rating_limits_the_room_to_what_the_line_has_left():
    simulation = learned("balanced")[0]
    records = make_records(simulation.feeder)
    row = records["meter_id"].last_valid_index()
    records.loc[row, "rating_a"] = 20
    meter = records["meter_id"][row]
    room = learn(simulation, records=records).headroom().set_index("meter_id").loc[meter]
    load = simulation.flows[simulation.flows["meter_id"] == meter]
    left_kw = (
        np.sqrt((3 * 20 * load["voltage_v"].mean() / 1e3) ** 2 - load["q_kvar"] ** 2) - load["p_kw"]
    )
    assert room["import_kw"] == pytest.approx(left_kw.quantile(0.01), rel=0.05)
    assert room["import_limited_by"] == f"rating of {records['line_id'][row]}"


@pytest.mark.parametrize("name", FEEDERS)
def test_predicted_voltages_hold_for_other_loads(name):
    simulation, model = learned(name)
    later = simulate(simulation.scenario, first_day=90, samples=48, meters="exact")
    keys = ["timestamp", "meter_id"]
    found = model.predict(later.readings).groupby(keys)[["voltage_v", "voltage_std_v"]].mean()
    error = found["voltage_v"] - later.flows.groupby(keys)["voltage_v"].mean()[found.index]
    assert (
        error / found["voltage_v"]
    ).abs().mean() < 0.003  # the head meter's gain is not this one's
    assert (error.abs() < 2.5 * found["voltage_std_v"]).mean() > 0.9
    assert (found["voltage_std_v"] / found["voltage_v"]).mean() < 0.003


def test_errors_grow_with_the_load_and_without_the_heads_voltage():
    simulation, model = learned("balanced")
    loads = simulation.readings.query("timestamp == timestamp.max()")

    def std(table):
        return model.predict(table)["voltage_std_v"].mean()

    heavy = loads.assign(p_kw=loads["p_kw"] + 15)
    assert std(loads) < std(heavy) and 2 * std(loads) < std(loads.drop(columns="voltage_v"))
    assert model.predict(heavy)["voltage_v"].max() < model.predict(loads)["voltage_v"].max()


def test_loads_that_are_missing_foreign_or_too_large_are_named():
    simulation, model = learned("balanced")
    loads = simulation.readings.query("timestamp == timestamp.max() and meter_id != 'head'")
    first = loads["meter_id"].iloc[0]
    notes = " ".join(model.predict(loads.replace({first: "new"})).attrs["notes"])
    assert "no place for new" in notes and f"no power for {first}" in notes
    collapsed = model.predict(loads.assign(p_kw=1e3 * loads["p_kw"].abs() + 1e3))
    assert collapsed["voltage_v"].isna().all() and "cannot carry" in collapsed.attrs["notes"][-1]
    with pytest.raises(gridpipe.InputError, match="no power for any meter"):
        model.predict(loads.assign(meter_id="x" + loads["meter_id"]))


def test_a_failed_model_answers_nothing():
    simulation = homes.spoiled(learned("balanced")[0])
    model = learn(simulation)
    for question in (model.headroom, lambda: model.predict(simulation.readings)):
        with pytest.raises(gridpipe.FeederError, match="answers nothing"):
            question()


def test_losses_and_unmetered_energy_add_up_to_what_the_head_delivers():
    simulation, model = learned("balanced")
    feeder, flows = simulation.feeder, simulation.flows
    _, (p_kw, q_kvar, voltage_v) = feeder.arrays(flows, "p_kw", "q_kvar", "voltage_v")
    amperes = np.abs(
        1e3 * (p_kw - 1j * q_kvar) / 3 / voltage_v @ feeder.tree.paths[feeder.tree.channel_bus]
    )
    loss_kw = 3 * amperes**2 @ feeder.branches["r_ohm"].to_numpy() / 1e3
    assert model.branches["loss_kwh"].sum() == pytest.approx(loss_kw.sum() / 4, rel=0.05)
    assert model.branches["peak_a"].max() == pytest.approx(amperes.max(), rel=0.02)

    readings = simulation.readings.copy()
    readings.loc[readings["meter_id"] == "head", "p_kw"] = p_kw.sum(axis=1) + loss_kw + 2
    window = learn(simulation, readings).details.window
    assert window.unmetered_kwh == pytest.approx(2 * len(p_kw) / 4, rel=0.08)


def test_a_model_can_be_sent_to_another_process(home):
    homes.learn(home, "north", homes.street())
    for model in (learned("balanced")[1], gridpipe.load("north")):
        room = model.headroom()
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).headroom(), room)


def test_the_commands_write_what_python_gives(home):
    simulation = homes.street()
    homes.configure(home, "[headroom]\nsource_ohm = { north = [0.1, 0.3] }\n")
    homes.learn(home, "north", simulation)
    model = gridpipe.load("north")
    assert "as given" in homes.cli("headroom", "north", "--out", "room.csv")
    expected = model.headroom(source_ohm=(0.1, 0.3))["export_kw"].to_numpy()
    for table in (pd.read_csv("room.csv"), homes.sql("FROM headroom")):
        assert table["export_kw"].to_numpy() == pytest.approx(expected, abs=1e-3)

    simulation.readings.to_csv("loads.csv", index=False)
    homes.cli("predict", "north", "--loads", "loads.csv", "--out", "volts.csv")
    found = pd.read_csv("volts.csv", parse_dates=["timestamp"], dtype={"meter_id": str})
    both = found.merge(simulation.readings, on=["timestamp", "meter_id"], suffixes=("", "_true"))
    assert both["voltage_v"].to_numpy() == pytest.approx(both["voltage_v_true"], abs=0.01)
    assert "Give volts" in homes.cli("headroom", "north", "--v-max", 5, "--out", "no.csv", status=2)
    assert not Path("no.csv").exists()


def test_a_model_of_the_first_release_asks_to_be_relearned():
    model = learned("balanced")[1]
    old = replace(model, details=replace(model.details, window=type(model.details.window)()))
    with pytest.raises(gridpipe.FeederError, match="Learn the feeder again"):
        old.headroom()
