"""Load that has no meter moves with the metered load, and must not pass for impedance."""

import pandas as pd
import pytest

from gridpipe.simulation import simulate
from gridpipe_tests.likelihood.learning import WEEKS_2, flagged, learn, learn_and_score
from gridpipe_tests.simulation.scoring import Scoring


def assumes(model, words):
    return any(words in note for note in model.assumptions)


def test_one_phase_of_a_street_gives_unbiased_resistances_and_honest_intervals():
    model, score = learn_and_score("european_lv", wiring="one-phase", head=False, samples=2880)
    assert score.precision == score.recall == 1
    assert score.r_error < 0.035
    assert score.coverage >= 0.85
    assert assumes(model, "Some load is not metered")
    assert not assumes(model, "neighbouring intervals")


@pytest.mark.integration
@pytest.mark.parametrize("seed", [2, 4])
def test_with_half_the_load_unmetered_no_phase_gets_a_cable_of_its_own(seed):
    scenario = {"wiring": "single-phase", "unmetered": 0.5, "samples": 2880}
    _, score = learn_and_score("european_lv", seed=seed, **scenario)
    assert score.recall >= 0.9
    assert score.precision >= 0.95


@pytest.mark.integration
def test_unmetered_load_does_not_move_a_meter_to_another_phase():
    scenario = {"wiring": "single-phase", "unmetered": 0.4, "head": False, "samples": 2880}
    model, score = learn_and_score("random", customers=60, seed=9, **scenario)
    assert score.phase_accuracy == 1
    assert not flagged(model, "wrong_phase")


def test_snapshots_at_different_moments_widen_the_intervals():
    simulation = simulate("random", customers=20, seed=1, minutes=3, samples=5 * WEEKS_2)
    readings = simulation.readings
    delay = pd.to_timedelta(3 * (pd.factorize(readings["meter_id"])[0] % 2), "min")
    stamped = readings.assign(timestamp=readings["timestamp"] - delay)
    together, apart = (
        learn(simulation, table[table["timestamp"].dt.minute % 15 == 0])
        for table in (readings, stamped)
    )
    assert not assumes(together, "different moments")
    assert assumes(apart, "different moments")
    assert apart.branches["r_std_ohm"].mean() > 1.3 * together.branches["r_std_ohm"].mean()


def test_meters_that_happen_to_read_together_get_no_sure_branch():
    choices = {"wiring": "single-phase", "load_model": "spiky", "skew_minutes": 2}
    simulation = simulate("random-lv", customers=20, samples=WEEKS_2, **choices)
    model = learn(simulation)
    assert assumes(model, "take their snapshots at different moments")
    branches = Scoring(model, simulation).branches
    assert branches.query("confidence >= 0.9")["right"].all()
    assert branches["covered"].mean() > 0.85


def test_unmetered_load_is_allowed_for_in_hourly_readings_too():
    choices = {"minutes": 60, "samples": 720, "unmetered": 0.2}
    results = [learn_and_score("european_lv", seed=seed, **choices) for seed in (1, 2)]
    assert all(check.passed for model, _ in results for check in model.details.findings.checks)
    assert sum(score.coverage for _, score in results) / 2 >= 0.8  # each has some ten branches


def test_averaged_power_is_not_mistaken_for_unmetered_load():
    model, _ = learn_and_score("ieee69", seed=1, averaged_power=True, samples=2880)
    assert assumes(model, "neighbouring intervals")
    assert not assumes(model, "load without a meter")
