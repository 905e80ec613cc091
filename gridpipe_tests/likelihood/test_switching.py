"""Regulators, switched capacitors and loads between two phases, as OpenDSS solves them."""

import numpy as np
import pytest

from gridpipe.cleaning import clean_readings
from gridpipe.likelihood.model.observations import observe
from gridpipe.likelihood.model.switching import find_switching
from gridpipe.simulation import random_scenario, simulate
from gridpipe_tests.likelihood.learning import learn, learn_and_score
from gridpipe_tests.simulation.scoring import score_model


def switching_of(samples):
    return find_switching(observe(samples, np.ones(len(samples.times), dtype=bool)))


@pytest.mark.parametrize("seed", range(3))
def test_taps_that_follow_the_load_are_found_exactly(seed):
    rng = np.random.default_rng(seed)
    samples = clean_readings("f", simulate("random", customers=20, samples=700, seed=seed).readings)
    load = np.convolve(np.nansum(samples.p_w, axis=1), np.ones(6), "same")
    taps, below = (
        np.round(1.5 * (load - load.mean()) / load.std()),
        rng.random(len(samples.channels)) < 0.4,
    )
    samples.voltage_v[:, below] *= 1.00625 ** taps[:, None]
    found = switching_of(samples)
    removed = found.states @ (found.effects[:, below].mean(1) - found.effects[:, ~below].mean(1))
    assert len(found.effects) == 1
    assert removed == pytest.approx(0.00623 * (taps - taps.mean()), abs=5e-4)


@pytest.mark.parametrize("conditions", [{"meters": "coarse"}, {"unmetered": 0.5}], ids=str)
def test_neither_whole_volts_nor_unmetered_load_pass_for_taps(conditions):
    simulation = simulate("random", customers=20, samples=700, **conditions)
    assert not len(switching_of(clean_readings("f", simulation.readings)).effects)


@pytest.mark.parametrize("seed", [1089, 1176])
def test_steps_that_meters_see_at_different_moments_are_no_device(seed):
    """The supply's taps under snapshots minutes apart, and appliances under mean powers."""
    simulation = simulate(random_scenario(seed))
    samples = clean_readings("f", simulation.readings, simulation.meters)
    assert not len(switching_of(samples).effects)


def test_a_switched_capacitor_is_pointed_out_and_spoils_nothing():
    simulation = simulate("random", customers=20, samples=700)
    feeder, readings = simulation.feeder, simulation.readings
    tree, terminals = feeder.tree, feeder.terminals
    paths = tree.paths[tree.channel_bus]
    shared_x = paths @ (feeder.branches["x_ohm"] * paths[paths.sum(axis=1).argmax()])
    rise = dict(zip(terminals["meter_id"], 0.01 * shared_x / shared_x.max(), strict=True))
    on = readings["timestamp"].dt.hour.between(8, 19)
    raised_v = readings["voltage_v"] * (1 + on * readings["meter_id"].map(rise))
    model = learn(simulation, readings.assign(voltage_v=raised_v))
    assert any("A capacitor, a tap" in note.message for note in model.details.findings.notes)
    assert model.details.alerts.empty
    assert score_model(model, simulation).path_r_error < 0.03


@pytest.mark.integration
def test_a_regulator_is_placed():
    scenario = {"customers": 60, "regulators": 1, "capacitors": 1, "seed": 1}
    model, score = learn_and_score("north-american", **scenario)
    assert not model.problems
    assert (model.branches["kind"] == "regulator").sum() == 1
    assert min(score.recall, score.precision) > 0.9
    assert score.path_r_error < 0.03


@pytest.mark.integration
def test_loads_between_two_phases_are_no_mesh():
    scenario = {"customers": 30, "banks": 0.5, "between_phases": 0.6, "samples": 700}
    model, score = learn_and_score("north-american", **scenario)
    assert not model.problems
    assert (model.meters["phase"].str.len() == 2).sum() >= 2
    assert score.phase_accuracy == 1
    assert score.recall > 0.9
