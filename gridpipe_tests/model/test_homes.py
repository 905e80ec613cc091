"""Three-phase homes that report three voltages and one total power."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import gridpipe
from gridpipe.simulation import simulate
from gridpipe_tests.likelihood.learning import learn
from gridpipe_tests.simulation.studies import constant, extreme, true_voltages


@cache
def street(**choices):
    usual = {"wiring": "three-phase", "customers": 16, "samples": 960, "load_model": "spiky"}
    simulation = simulate("random-lv", **(usual | {"seed": 2} | choices))
    return simulation, learn(simulation)


def true_orders(simulation):
    return simulation.feeder.terminals.sort_values("channel").groupby("meter_id")["phase"].sum()


@pytest.mark.parametrize("choices", [{}, {"head": False, "seed": 3}], ids=str)
def test_the_order_of_each_meters_terminals_is_reported(choices):
    simulation, model = street(**choices)
    orders = model.meters.set_index("meter_id")["phase_order"]
    assert orders.nunique() > 2
    assert orders.to_dict() == true_orders(simulation)[orders.index].to_dict()


def test_terminals_are_named_by_their_single_phase_neighbours():
    simulation = simulate("random-lv", wiring="mixed", customers=20, samples=700, seed=1)
    readings, terminals = simulation.readings, simulation.feeder.terminals
    homes = terminals.query("channel == 'A' and not is_head")["meter_id"].tolist()
    own = readings["meter_id"].isin(homes[:2])
    total = readings[own].groupby(["timestamp", "meter_id"], as_index=False)[["p_kw", "q_kvar"]]
    readings = readings.assign(
        p_kw=readings["p_kw"].mask(own),
        q_kvar=readings["q_kvar"].mask(own),
        phase=readings["phase"].mask(
            readings["meter_id"].isin(homes[1:]),
            readings["phase"].map({"A": "B", "B": "A", "C": "C"}),
        ),
    )
    model = learn(simulation, pd.concat([readings, total.sum().assign(phase="")]))
    orders = model.meters.set_index("meter_id")["phase_order"]
    assert orders[homes].tolist() == ["ABC", "BAC", "BAC"]


def test_the_neutral_shows_in_their_steps():
    simulation, model = street()
    true = simulation.feeder.branches
    ratio = model.branches["r0_ohm"].sum() / model.branches["r_ohm"].sum()
    assert ratio == pytest.approx(true["r0_ohm"].sum() / true["r_ohm"].sum(), rel=0.2)


def test_a_single_phase_connection_gets_the_room_that_its_phase_has():
    simulation, model = street()
    meter = model.meters.sort_values("path_r_ohm")["meter_id"].iloc[-1]
    v_max = extreme(true_voltages(simulation, constant(simulation, pd.Series({meter: 0})))) + 6
    asked = pd.DataFrame({"connection_id": list("1234"), "meter_id": meter, "export_kw": 900})
    table = model.study(asked.assign(phase=["L1", "L2", "L3", ""]), v_max=v_max, v_min=190)
    *single_kw, balanced_kw = table["allowed_export_kw"]
    assert max(single_kw) < balanced_kw / 2
    for terminal, kw in zip("ABC", single_kw, strict=True):
        added = constant(simulation, pd.Series({f"{meter}:{terminal}": kw}))
        assert v_max - 3.5 < extreme(true_voltages(simulation, added)) < v_max


def test_a_load_on_one_terminal_is_predicted_with_the_neutral():
    simulation, model = street()
    orders = true_orders(simulation)
    meter = orders.index[orders != "ABC"][0]
    loads = pd.DataFrame({"timestamp": "2026-06-01", "meter_id": meter, "phase": list("ABC")})
    before, after = (
        model.predict(loads.assign(p_kw=[1, 2, kw], q_kvar=0)).query(f"meter_id == {meter!r}")
        for kw in (0, -5)
    )
    volts = [
        true_voltages(simulation, constant(simulation, pd.Series({f"{meter}:C": kw})))
        for kw in (0, 5)
    ]
    own = simulation.feeder.terminals.query("meter_id == @meter").sort_values("channel").index
    true_v = (volts[1] - volts[0]).mean()[own].to_numpy()
    rise_v = after["voltage_v"].to_numpy() - before["voltage_v"].to_numpy()
    assert rise_v == pytest.approx(true_v, abs=0.25 * np.abs(true_v).max())


def test_without_three_voltages_a_single_phase_connection_is_refused():
    model = learn(simulate("random", customers=6, samples=300))
    asked = {
        "connection_id": 1,
        "meter_id": model.feeder.customers[0],
        "export_kw": 4,
        "phase": "A",
    }
    assert "r0_ohm" not in model.branches and model.meters["phase_order"].isna().all()
    with pytest.raises(gridpipe.InputError, match="what a load on one phase does"):
        model.study(pd.DataFrame([asked]))
