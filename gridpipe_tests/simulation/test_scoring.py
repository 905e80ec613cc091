from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import gridpipe
from gridpipe.simulation import data_folder, simulate
from gridpipe_tests.simulation.scoring import Scoring, score_model
from gridpipe_tests.true_model import true_model


@pytest.fixture(scope="module")
def chain():
    return simulate("random", customers=10, depth=10, every_bus=True, samples=2000)


def with_tables(model, **tables):
    """All that is scored of a model."""
    own = {"feeder_id": model.feeder_id, "branches": model.branches, "meters": model.meters}
    return SimpleNamespace(**own | tables)


def with_branches(model, **columns):
    return with_tables(model, branches=model.branches.assign(**columns))


@pytest.mark.parametrize(
    "choices",
    [{}, {"head": False}, {"unmetered": 0.2}, {"wiring": "mixed"}, {"wiring": "one-phase"}],
)
def test_true_model_scores_perfectly(choices):
    simulation = simulate("european_lv", samples=300, **choices)
    score = score_model(true_model(simulation), simulation)
    assert (score.recall, score.precision, score.coverage) == (1, 1, 1)
    assert max(score.worst_error, score.path_r_error) < 1e-12
    assert 0 < score.visible < score.branches == score.found


def test_errors_and_coverage_follow_the_impedances(chain):
    model = true_model(chain, std_share=0.1)
    r, x = model.branches["r_ohm"], model.branches["x_ohm"]
    score = score_model(with_branches(model, r_ohm=1.1 * r, x_ohm=0.7 * x), chain)
    assert (score.r_error, score.x_error, score.worst_error) == pytest.approx((0.1, 0.3, 0.3))
    assert (score.path_r_error, score.coverage) == pytest.approx((0.1, 1))
    assert score_model(with_branches(model, r_ohm=1.2 * r), chain).coverage == 0
    assert np.isnan(score_model(with_branches(model, r_std_ohm=np.nan), chain).coverage)


def test_swapping_two_neighbours_spoils_the_one_branch_between_them(chain):
    model = true_model(chain)
    upper, lower = model.branches.iloc[4][["from_bus", "to_bus"]]
    meters = model.meters.replace({"bus": {upper: lower, lower: upper}})
    score = score_model(with_tables(model, meters=meters), chain)
    assert (score.visible, score.recall, score.precision) == (10, 0.9, 0.9)


def test_a_branch_split_at_an_unmetered_bus_counts_as_one(chain):
    model = true_model(chain)
    first = model.branches.iloc[[0]].assign(r_ohm=lambda b: b["r_ohm"] / 2)
    halves = [first.assign(to_bus="joint", x_ohm=0.0), first.assign(from_bus="joint")]
    branches = pd.concat([*halves, model.branches.iloc[1:]], ignore_index=True)
    score = score_model(with_tables(model, branches=branches), chain)
    assert (score.found, score.precision, score.worst_error) == (10, 1, 0)


def test_an_unplaced_meter_spoils_the_branches_that_feed_it(chain):
    model = true_model(chain)
    third = model.branches["to_bus"][2]
    meters = model.meters.assign(bus=model.meters["bus"].mask(model.meters["bus"] == third))
    assert score_model(with_tables(model, meters=meters), chain).recall == 0.7


def test_a_model_without_branches_finds_nothing(chain):
    model = true_model(chain)
    meters = model.meters.assign(bus=model.feeder.root_bus)
    score = score_model(with_tables(model, branches=model.branches.iloc[:0], meters=meters), chain)
    assert (score.found, score.recall, score.path_r_error) == (0, 0, 1)


def test_phase_accuracy_counts_single_phase_meters():
    simulation = simulate("random", samples=20, wiring="single-phase")
    model = true_model(simulation)
    model.meters.loc[model.meters.index[model.meters["phase"] == "A"][:2], "phase"] = "B"
    assert score_model(model, simulation).phase_accuracy == 0.9


@pytest.mark.parametrize(
    ("choices", "accuracy"),
    [
        ({"head": False, "recorded_phases": False}, 1),
        ({"head": False}, 0),
        ({"recorded_phases": False}, 0),
    ],
)
def test_phases_are_renamed_only_where_nothing_names_them(choices, accuracy):
    simulation = simulate("random", samples=20, wiring="single-phase", **choices)
    model = true_model(simulation)
    model.meters["phase"] = model.meters["phase"].map({"A": "B", "B": "C", "C": "A"})
    assert score_model(model, simulation).phase_accuracy == accuracy


def test_each_reported_branch_is_judged_with_its_confidence(chain):
    model = with_branches(true_model(chain), confidence=np.arange(10) / 10)
    upper, lower = model.branches.iloc[4][["from_bus", "to_bus"]]
    meters = model.meters.replace({"bus": {upper: lower, lower: upper}})
    rows = Scoring(with_tables(model, meters=meters), chain).branches
    assert rows.query("not right")[["meters", "confidence"]].to_numpy().tolist() == [[6, 0.4]]
    assert rows["covered"].isna().equals(~rows["right"])


def test_a_branch_that_feeds_one_phase_is_judged_by_its_own_resistance():
    simulation = simulate("random-lv", samples=50, wiring="single-phase", voltage_only=0.2)
    model = true_model(replace(simulation, readings=simulation.readings.fillna(0)))
    r1, r0 = model.branches["r_ohm"], model.branches["r0_ohm"]
    split_otherwise = with_branches(model, r_ohm=1.5 * r1, r0_ohm=r0 - r1)
    rows = Scoring(split_otherwise, simulation).branches
    assert rows["right"].all()
    assert rows.query("meters == 1")["one_phase"].all()
    assert not rows.loc[rows["meters"].idxmax(), "one_phase"]
    assert rows["covered"].astype(bool).equals(rows["one_phase"])


def test_exact_meters_on_a_four_wire_feeder_give_the_stated_truth():
    simulation = simulate("random-lv", samples=700, meters="exact", wiring="single-phase")
    score = score_model(gridpipe.learn(simulation.readings, simulation.meters), simulation)
    assert score.phase_accuracy == 1
    assert score.recall > 0.85  # of 29, and the neutral's own drop blurs the shortest few
    assert score.path_r_error < 0.02


def test_better_readings_show_more_branches():
    def visible(meters, samples):
        simulation = simulate("european_lv", meters=meters, samples=samples)
        return score_model(true_model(simulation), simulation).visible

    assert visible("coarse", 200) < visible("typical", 200) < visible("typical", 800)
    assert visible("exact", 20) == 109


def test_sample_export_gives_its_true_feeder():
    files = (
        data_folder() / "sample" / f"{name}.csv" for name in ("readings", "meters", "conductors")
    )
    model = gridpipe.learn(*files)
    score = score_model(model, simulate("random", customers=16, depth=10, samples=672))
    assert not model.problems
    assert (score.recall, score.precision) == (1, 1)
    assert score.coverage > 0.8
