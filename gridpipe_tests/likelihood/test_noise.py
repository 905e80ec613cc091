"""The loads' spectrum and the noise estimate, on series whose covariance is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from gridpipe.likelihood.model.noise import COLOURS, estimate_noise
from gridpipe.likelihood.model.spectrum import LoadSpan, LoadSpectrum, to_rows, to_samples

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
SAMPLES = 2880


def customers(rng, count):
    """Loads with slow habits of their own, under one daily rhythm and one weather."""
    days = np.arange(SAMPLES)[:, None] / 96
    own = lfilter([0.5], [1, -0.85], rng.normal(size=(SAMPLES, count)), axis=0)
    rhythm = 2 * np.cos(2 * np.pi * days + rng.normal(0, 0.5, count))
    return own + rhythm + rng.normal(size=(SAMPLES, 1))


@settings(max_examples=10, deadline=None)
@given(generators)
def test_rows_lose_only_the_mean(rng):
    loads = customers(rng, 8)
    assert to_samples(to_rows(loads)) == pytest.approx(loads - loads.mean(axis=0))
    assert np.sum(to_rows(loads) ** 2) == pytest.approx(SAMPLES * loads.var(axis=0).sum())


@settings(max_examples=10, deadline=None)
@given(generators, st.sampled_from(COLOURS))
def test_the_weighting_is_the_inverse_of_the_covariance(rng, colour):
    spectrum = LoadSpectrum.of(to_rows(customers(rng, 8)[:200]))
    one = np.eye(len(spectrum.power))
    unseen = np.diag(spectrum.power) + spectrum.common @ spectrum.common.T
    precision = np.linalg.inv((one + colour * unseen) / (1 + colour))
    weighting = spectrum.weighting(colour)
    np.testing.assert_allclose(weighting.weigh(one), precision, atol=1e-9)
    np.testing.assert_allclose(
        weighting.whiten(one).T @ weighting.whiten(one), precision, atol=1e-9
    )


@settings(max_examples=10, deadline=None)
@given(generators)
def test_a_shared_rhythm_and_shared_weather_do_not_bias_a_regression(rng):
    loads = customers(rng, 21)
    spectrum = LoadSpectrum.of(to_rows(loads[:, :20]))
    flow, unseen = to_rows(np.column_stack([loads[:, :5].sum(axis=1), loads[:, 20]])).T

    def slope(colour):
        weighted = spectrum.weighting(colour).weigh(flow[:, None])[:, 0]
        return weighted @ (flow + unseen) / (weighted @ flow)

    assert slope(0) > 1.08
    # The unseen load's own noise leaves a standard error of about 0.02.
    assert slope(COLOURS[-1]) == pytest.approx(1, abs=0.08)


def test_noise_is_found_per_meter_whatever_the_misfit_and_unseen_load_is_coloured():
    rng, true = np.random.default_rng(0), np.repeat([1e-4, 2e-4], 6)
    loads = customers(rng, 13)
    rows = to_rows(loads[:, :12])
    span = LoadSpan.of(rows, LoadSpectrum.of(rows).power)
    white = rng.normal(0, true, (SAMPLES, 12)) + rng.normal(0, 1e-2, (SAMPLES, 1))
    misfit = loads[:, :12] @ rng.normal(0, 1e-2, (12, 12))
    unseen = 1e-3 * loads[:, 12:] * (np.arange(12) < 4)

    def estimate(residual):
        return estimate_noise(to_rows(residual), span, np.ones(12, dtype=bool), 1e-9)

    for noise in (estimate(white), estimate(white + misfit)):
        assert noise.scale == pytest.approx(true, rel=0.12)
        assert not noise.colour.any()
    assert np.count_nonzero(estimate(white + unseen).colour) == 1
