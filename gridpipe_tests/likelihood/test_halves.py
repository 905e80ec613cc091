"""The evidence that needs no truth."""

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from gridpipe.likelihood import model_stage
from gridpipe.likelihood.halves import RIDGE_PENALTIES, _ridge
from gridpipe.likelihood.section_fit import best_branches
from gridpipe.simulation import simulate
from gridpipe_tests.likelihood.learning import learn


@pytest.mark.parametrize(("samples", "inputs"), [(200, 10), (60, 90)])
def test_the_regression_is_scikit_learns(samples, inputs):
    rng, fitted = np.random.default_rng(samples), np.arange(samples) >= 20
    loads = rng.lognormal(size=(samples, inputs))
    drops = (loads @ rng.random((inputs, 4)) + 5 * rng.standard_normal((samples, 4)))[fitted]
    scaled = StandardScaler().fit(loads[fitted]).transform(loads)
    expected = RidgeCV(alphas=RIDGE_PENALTIES).fit(scaled[fitted], drops).predict(scaled)
    assert _ridge(loads, drops, fitted) == pytest.approx(expected)


def test_a_sound_model_is_borne_out_and_as_good_as_the_regression():
    details = learn(simulate("random", customers=15, samples=700)).details
    assert details.borne_out > 0.95
    assert details.voltage_error_v < details.ridge_error_v < 2 * details.voltage_error_v


def test_with_most_load_unmetered_predictions_do_not_lose_to_the_regression():
    choices = {"customers": 60, "unmetered": 0.8, "load_model": "smooth", "correlation": 0.6}
    before, later = (
        simulate("random", samples=1000, first_day=day, seed=2, **choices) for day in (0, 11)
    )
    wide, new = (s.readings.pivot(index="timestamp", columns="meter_id") for s in (before, later))
    meters = wide["voltage_v"].columns.drop("head")

    def drops(volts, table):
        return volts[meters].sub(table["voltage_v"]["head"], axis=0).to_numpy()

    def loads(table):
        return np.c_[table["p_kw"][meters], table["q_kvar"][meters]]

    ridge = RidgeCV().fit(loads(wide), drops(wide["voltage_v"], wide)).predict(loads(new))
    predicted = learn(before).predict(later.readings)
    model = drops(predicted.pivot(index="timestamp", columns="meter_id")["voltage_v"], new)
    errors = [(each - drops(new["voltage_v"], new)).std(axis=0).mean() for each in (model, ridge)]
    assert errors[0] < 1.05 * errors[1]


def test_no_branch_is_sure_whose_final_interval_reaches_zero(monkeypatch):
    def with_wide_errors(fits):
        best = best_branches(fits)
        return best.assign(r_std_ohm=5 * best.r_std_ohm, from_zero_std_ohm=5 * best.r_std_ohm)

    monkeypatch.setattr(model_stage, "best_branches", with_wide_errors)
    branches = learn(simulate("random", customers=15, samples=700)).branches
    z = branches["r_ohm"] / branches["r_std_ohm"]
    assert branches["confidence"][z < 2].max() < 0.9 < branches["confidence"][z > 3].max()


def test_a_model_that_the_regression_beats_has_no_sure_main(monkeypatch):
    simulation = simulate("random", customers=15, samples=700)

    def surest_main():
        branches = learn(simulation).branches
        return branches["confidence"][branches["to_bus"].isin(branches["from_bus"])].max()

    assert surest_main() > 0.9
    monkeypatch.setattr(model_stage, "ridge_error_v", lambda *arguments: 0.001)
    assert surest_main() == 0.5
