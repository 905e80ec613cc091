"""Learning from the utility's records."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridpipe
from gridpipe.exchange.export import export_model
from gridpipe.simulation import random_scenario, simulate
from gridpipe_tests.likelihood.learning import flagged, learn
from gridpipe_tests.simulation.records import make_records
from gridpipe_tests.simulation.scoring import Scoring


@cache
def street(**choices):
    return simulate("random", **({"customers": 16, "samples": 672, "seed": 3} | choices))


@cache
def without_records(**choices):
    return learn(street(**choices))


@cache
def with_rated_records():
    return learn(street(), records=make_records(street().feeder).assign(rating_a=200.0))


def advice(model):
    return " ".join(note.message for note in model.details.findings.notes if note.kind == "advice")


def test_records_give_the_branches_that_whole_volts_hide_and_one_factor_corrects_them():
    simulation = street(meters="coarse")
    records = make_records(simulation.feeder, factor=1.4, spread=0.1).drop(columns="conductor")
    model = learn(simulation, records=records)
    before, after = (Scoring(m, simulation) for m in (without_records(meters="coarse"), model))
    assert before.branches["right"].sum() < 0.7 * before.score.branches
    assert after.branches["right"].sum() == after.score.branches == after.score.found
    assert after.score.path_r_error < 0.1 and after.branches["covered"].mean() > 0.85
    row = model.corrections.query("kind == 'conductor'").squeeze()
    assert float(row["learned"]) == pytest.approx(1 / 1.4, rel=0.1)
    faint = model.branches[model.branches["status"] == "recorded"]
    assert len(faint) > 5 and 0.5 < faint["confidence"].min() < 0.98
    assert model.verdict != "good"


def test_the_result_keeps_the_records_names_and_facts():
    simulation = street()
    records, model = make_records(simulation.feeder).assign(rating_a=200.0), with_rated_records()
    columns = ["from_bus", "to_bus", "line_id", "length_m", "rating_a", "from_x", "to_y"]
    assert len(model.branches.merge(records[columns])) == len(model.branches) > 16
    true_bus = simulation.feeder.terminals.set_index("meter_id")["bus"]
    assert model.meters.set_index("meter_id")["bus"].to_dict() == true_bus.to_dict()
    assert model.corrections.empty and "corrected" not in set(model.branches["status"])
    assert (model.branches["status"] == "confirmed").sum() > 5


@pytest.mark.parametrize(
    ("format", "name"),
    [pytest.param("pandapower", "out.json", marks=pytest.mark.integration), ("opendss", "out.dss")],
)
def test_an_export_gives_the_records_facts_back(format, name, tmp_path):
    model = with_rated_records()
    export_model(model, format, tmp_path / name)
    again = learn(street(), records=tmp_path / name).branches
    assert list(again["line_id"].str.upper()) == list(model.branches["line_id"])
    for column in ("rating_a", "from_x", "to_y"):
        assert again[column].to_numpy(float) == pytest.approx(
            model.branches[column].to_numpy(float)
        )


def test_swapped_meters_and_one_wrong_resistance_are_corrected():
    simulation = street()
    records = make_records(simulation.feeder)
    tree, ends = simulation.feeder.tree, records.dropna(subset="meter_id")
    depth = tree.layers[ends.index]
    pair = ends.index[[depth.argmin(), depth.argmax()]]
    swapped = set(records["meter_id"][pair])
    records.loc[pair, "meter_id"] = records["meter_id"][pair[::-1]].to_numpy()
    records.loc[0, ["r_ohm", "x_ohm"]] *= 3
    model = learn(simulation, records=records)
    assert flagged(model, "wrong_place") == swapped
    assert Scoring(model, simulation).score.precision == 1
    row = model.corrections.query("kind == 'resistance'").squeeze()
    assert (
        row["name"] == "L1"
        and model.branches.set_index("line_id").at["L1", "status"] == "corrected"
    )
    assert float(row["learned"]) == pytest.approx(simulation.feeder.branches["r_ohm"][0], rel=0.1)
    assert model.corrections["confidence"].is_monotonic_decreasing


def test_a_meter_that_the_records_lack_is_placed_and_listed():
    simulation = street()
    records = make_records(simulation.feeder)
    row = records["meter_id"].last_valid_index()
    model = learn(simulation, records=records.drop(row))
    assert list(model.corrections.query("kind == 'missing_meter'")["name"]) == [
        records["meter_id"][row]
    ]
    assert Scoring(model, simulation).score.recall == 1


def test_wiring_without_impedances_still_serves():
    simulation = street()
    model = learn(
        simulation, records=make_records(simulation.feeder)[["from_bus", "to_bus", "meter_id"]]
    )
    score = Scoring(model, simulation).score
    assert score.found == score.branches and score.precision == 1 and score.path_r_error < 0.03


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda ids: "other " + ids, "place 0 of its 16 meters"),
        (
            lambda ids: pd.Series(np.random.default_rng(0).permutation(ids), ids.index),
            "badly wrong",
        ),
    ],
)
def test_records_of_another_feeder_are_named_and_change_nothing(spoil, cause):
    records = make_records(street().feeder)
    model = learn(street(), records=records.assign(meter_id=spoil(records["meter_id"].dropna())))
    assert cause in advice(model)
    pd.testing.assert_frame_equal(model.branches, without_records().branches)


def test_meshed_records_are_refused():
    records = make_records(street().feeder)
    ends = records.dropna(subset="meter_id")["to_bus"]
    tie = records[:1].assign(from_bus=ends.iloc[0], to_bus=ends.iloc[-1], meter_id=None)
    with pytest.raises(gridpipe.InputError, match="meshed"):
        learn(street(), records=pd.concat([records, tie]))


def test_without_reactive_power_or_a_head_the_records_give_the_reactances():
    simulation = street(reactive=False, head=False)
    records = make_records(simulation.feeder).set_index("to_bus", drop=False)
    branches = learn(simulation, records=records).branches.set_index("to_bus")
    ratio = branches["x_ohm"] / branches["r_ohm"]
    assert ratio.to_numpy() == pytest.approx((records["x_ohm"] / records["r_ohm"])[ratio.index])


def test_a_feeder_with_transformers_keeps_their_kinds_and_levels():
    simulation = simulate("north-american", customers=20, samples=672, seed=1, delta_wye=0)
    records = make_records(simulation.feeder, factor=1.2, spread=0.1)
    model = learn(simulation, records=records)
    both = model.branches.merge(records, on="to_bus", suffixes=("", "_recorded"))
    assert len(both) >= len(model.branches) - 1 and (both["kind"] == both["kind_recorded"]).all()
    assert both["base_v"].to_numpy() == pytest.approx(both["base_v_recorded"], rel=0.01)
    score = Scoring(model, simulation).score
    assert round(score.precision * score.found) == score.branches and score.path_r_error < 0.03


@pytest.mark.integration
@settings(max_examples=8, deadline=None)
@given(st.integers(100, 10_000))
def test_true_records_draw_no_sure_correction_and_never_lower_the_verdict(seed):
    simulation = simulate(random_scenario(seed), ring=False, customers=20, wrong_phases=0)
    alone, model = learn(simulation), learn(simulation, records=make_records(simulation.feeder))
    of_records = model.corrections.query("kind != 'wrong_phase'")
    assert of_records["confidence"].lt(0.9).all()
    verdicts = ["failed", "weak", "fair", "good"]
    assert verdicts.index(model.verdict) >= verdicts.index(alone.verdict)
