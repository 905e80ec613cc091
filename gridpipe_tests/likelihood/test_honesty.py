"""What the model says of its own doubt, where the readings leave much of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridpipe
from gridpipe.likelihood.as_feeder import to_estimate
from gridpipe.likelihood.fitting import fit
from gridpipe.likelihood.model.observations import observe
from gridpipe.likelihood.model.phasing import PhaseRecords
from gridpipe.likelihood.model.priors import Prior
from gridpipe.simulation import random_scenario, simulate
from gridpipe.simulation.variety import random_circuit
from gridpipe.sweep import conic
from gridpipe_tests.likelihood.learning import WEEKS_2, learn
from gridpipe_tests.simulation.scoring import Scoring, score_model

STREET = {"wiring": "single-phase", "customers": 20, "samples": WEEKS_2, "load_model": "spiky"}


def test_whole_volt_meters_with_a_head_meter_get_their_phases():
    simulation = simulate(
        "random-lv", seed=1, meters="coarse", recorded_phases=False, **STREET | {"samples": 672}
    )
    model = learn(simulation)
    phases = Scoring(model, simulation).phases
    assert not model.problems
    assert phases["right"].mean() >= 0.95
    assert phases.query("confidence >= 0.9")["right"].all()


@pytest.mark.parametrize("seed", [1115, pytest.param(1003, marks=pytest.mark.integration)])
def test_without_a_head_three_phases_are_not_surely_taken_for_one(seed):
    simulation = simulate(random_scenario(seed))
    phases = Scoring(learn(simulation), simulation).phases
    assert phases["true_phase"].nunique() == 3
    assert phases.query("confidence >= 0.9")["right"].all()


def test_meters_that_report_only_voltage_get_a_place_and_a_phase():
    simulation = simulate("random-lv", seed=2, voltage_only=0.4, **STREET)
    model = learn(simulation)
    scoring = Scoring(model, simulation)
    assert model.meters["bus"].notna().all()
    assert scoring.score.phase_accuracy == 1
    assert scoring.branches.query("confidence >= 0.9")["right"].mean() >= 0.9


def test_an_all_zero_reactive_column_counts_as_none():
    simulation = simulate("ieee37", samples=WEEKS_2, seed=1)
    zeros, none = (
        learn(simulation, simulation.readings.assign(q_kvar=value)) for value in (0.0, np.nan)
    )
    assert zeros.branches["r_ohm"].to_numpy() == pytest.approx(none.branches["r_ohm"].to_numpy())
    assert score_model(zeros, simulation).path_r_error < 0.1


def test_reactive_power_on_one_meter_shows_only_the_reactance_that_it_loads():
    simulation = simulate("ieee37", samples=WEEKS_2, seed=1)
    readings = simulation.readings
    model = learn(
        simulation, readings.assign(q_kvar=readings["q_kvar"].where(readings["meter_id"] == "m724"))
    )
    assert list(model.branches.dropna(subset="x_ohm")["to_bus"]) == ["m724"]
    assert any("no reactive power for 24 meters" in note for note in model.assumptions)
    assert score_model(model, simulation).coverage >= 0.95


def test_without_reactive_power_the_intervals_cover_and_settings_narrow_them():
    simulation = simulate("random", customers=12, samples=WEEKS_2, reactive=False, seed=1)
    lines = simulation.feeder.branches
    x_over_r = lines["x_ohm"] / lines["r_ohm"]
    plain = learn(simulation)
    told = learn(simulation, x_over_r=(x_over_r.min(), x_over_r.max()), power_factor=(0.93, 0.97))
    for model in (plain, told):
        assert score_model(model, simulation).coverage >= 0.9
    assert plain.verdict != "good"
    assert told.branches["r_std_ohm"].mean() < plain.branches["r_std_ohm"].mean() / 3


def test_a_range_from_high_to_low_is_refused():
    with pytest.raises(gridpipe.InputError, match="lowest value first"):
        gridpipe.learn("data/sample/readings.csv", x_over_r=(2, 1))


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    simulation = simulate("ieee13", samples=400, seed=5)
    assert learn(simulation).verdict == "good"
    monkeypatch.setattr(fit, "MAX_ITERATIONS", 1)
    model = learn(simulation)
    assert not model.details.converged
    assert model.verdict != "good"


def test_a_conic_solver_that_always_fails_does_not_pass_its_check(monkeypatch):
    def fail(*_, **__):
        raise conic.cp.SolverError

    monkeypatch.setattr(conic.cp.Problem, "solve", fail)
    model = learn(simulate("ieee13", samples=400, seed=5), solver="conic")
    assert [c.name for c in model.details.findings.checks if not c.passed] == [
        "relaxation_exactness"
    ]


@pytest.mark.integration
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["head", "records", "days"]))
def test_more_information_never_makes_the_answer_worse(seed, more):
    """Up to chance: the same readings, once without the head, the records or the second half."""
    simulation = simulate("random-lv", seed=seed, wrong_phases=0.1, other_feeders=2, **STREET)
    readings, meters = simulation.readings, simulation.meters
    less = {
        "head": (readings.query("meter_id != 'head'"), meters.query("not is_head")),
        "records": (readings, meters.drop(columns="phase")),
        "days": (readings[readings["timestamp"] <= readings["timestamp"].median()], meters),
    }[more]
    with_less, with_more = (
        Scoring(learn(simulation, each, meters=register), simulation)
        for each, register in (less, (readings, meters))
    )

    def sure(scoring, right):
        return len(scoring.branches.query("confidence >= 0.9 and right == @right"))

    assert not with_more.model.problems
    assert with_more.score.phase_accuracy >= with_less.score.phase_accuracy
    assert sure(with_more, True) >= sure(with_less, True) - 2
    assert sure(with_more, False) <= sure(with_less, False) + 1


@pytest.mark.integration
@pytest.mark.parametrize(
    "scenario",
    [random_scenario(7000), random_circuit(9067)],
    ids=["beside other feeders' unbalance", "behind banks on a stiff primary"],
)
def test_no_wrong_name_of_a_phase_is_sure(scenario):
    simulation = simulate(scenario)
    sure = Scoring(learn(simulation), simulation).phases.query("confidence >= 0.9")
    assert len(sure) > 10
    assert sure["right"].all()


def test_a_negative_resistance_does_not_outweigh_the_search():
    model = learn(simulate("random", customers=10, samples=500, seed=1))
    tree = to_estimate(observe(model.samples(), np.ones(500, dtype=bool)), model.feeder)
    prior = Prior.expecting(PhaseRecords.of(model.samples()), 0.5, 4)
    trunk, leaf = tree.feeds.sum(axis=1).argmax(), tree.feeds.sum(axis=1).argmin()
    impedance = np.vstack([tree.impedance, -9 * tree.impedance[[trunk]]])
    impedance[trunk] *= 10
    unreal = tree.with_branches(np.vstack([tree.feeds, tree.feeds[trunk]]), impedance)
    worse = tree.with_branches(*(np.delete(a, leaf, 0) for a in (tree.feeds, tree.impedance)))
    found = fit.iterate(unreal, prior, None, search=lambda *_: worse, rough=True).estimate
    assert found.branch_sets == worse.branch_sets
