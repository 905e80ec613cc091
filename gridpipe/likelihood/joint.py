"""One Gauss-Newton step in every impedance and power gain together.

Meters show a cable's reactance far less clearly than its resistance, so the ratios x1/r1, and on an
unbalanced feeder the mutual ones, are drawn towards the feeder's own typical ratios. How strongly
is learned from the branches that do show theirs (empirical Bayes), and likewise for the gains.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gridpipe.arrays import Floats
from gridpipe.likelihood.estimate import GAIN_SPREAD, Estimate, Pool
from gridpipe.likelihood.normal import invert
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.system import System

# Before any evidence: x1/r1 of low-voltage cables and of medium-voltage lines, and the mutual
# impedance over z1 for a neutral like the phase conductors.
LOW_VOLTAGE_V = 1000.0
LOW_VOLTAGE_X_OVER_R = 0.35
MEDIUM_VOLTAGE_X_OVER_R = 0.8
MUTUAL_OVER_OWN = 1.0
# Ratios are expected to differ between branches by this share of their mean plus this amount, and
# gains to be those of class 1 meters. Each expectation weighs as much as two well-seen values.
RATIO_SPREAD_SHARE = 0.4
RATIO_SPREAD_FLOOR = 0.05
EXPECTATION_WEIGHT = 2.0
TAIL_FREEDOM = 4.0  # a Student prior, so that one odd branch or meter is let go
# No prior is weaker than this share of its parameter's information. On exact data that keeps the
# one direction that only the prior fixes, a gain common to all meters, within double precision.
WEAKEST_PRIOR = 1e-7
# Without reactive power x1/r1 cannot be learned, and is held at its expectation by this spread.
HELD_SPREAD = 1e-3
UNEVEN_SPREAD = 0.3  # four cores on a square differ by about this share of x1
PRIOR_ROUNDS = 3


def expected_pool(observed: Observations) -> Pool:
    low = np.median(observed.voltage_v[0]) < LOW_VOLTAGE_V
    x_over_r = LOW_VOLTAGE_X_OVER_R if low else MEDIUM_VOLTAGE_X_OVER_R
    mean = np.array([x_over_r, MUTUAL_OVER_OWN, MUTUAL_OVER_OWN * x_over_r])
    mean = mean if observed.terminals.unbalanced else mean[:1]
    return Pool(mean, _expected_spread(mean))


def _expected_spread(mean: Floats) -> Floats:
    return RATIO_SPREAD_SHARE * np.abs(mean) + RATIO_SPREAD_FLOOR


@dataclass(frozen=True)
class Fit:
    """covariance: of the system's parameters.

    shown_ratio, shown_variance: (branches,), x1/r1 as the readings show it without its prior.
    """

    estimate: Estimate
    covariance: Floats
    shown_ratio: Floats
    shown_variance: Floats


@dataclass(frozen=True)
class KnownRatios:
    """(branches,) each: a prior on x1/r1 that replaces the pooled one where `spread` is not NaN."""

    mean: Floats
    spread: Floats


def joint_step(
    observed: Observations,
    system: System,
    estimate: Estimate,
    *,
    known: KnownRatios | None = None,
    rounds: int = PRIOR_ROUNDS,
) -> Fit:
    """Solve the system under the priors, and learn the priors from the solution, `rounds` times."""
    branches, kinds = estimate.values.shape
    ratios, size = kinds - 1, branches * kinds
    uneven = estimate.uneven[: len(system.uneven)]
    start = np.concatenate([estimate.values.ravel(), np.log(estimate.gain), uneven])
    data_score = system.score(system.moments.cross)
    r_at = np.repeat(np.arange(branches) * kinds, ratios).reshape(branches, ratios)
    ratio_at = r_at + 1 + np.arange(ratios)
    gain_at, uneven_at = np.split(np.arange(size, len(start)), [len(estimate.gain)])
    information, expected = np.diag(system.normal), expected_pool(observed)
    pooled = np.ones((branches, ratios), dtype=bool)
    if known is not None:
        pooled[:, 0] = np.isnan(known.spread)
    if not observed.has_reactive:
        pooled[:, 0] = False
        known = KnownRatios(np.full(branches, expected.mean[0]), np.full(branches, HELD_SPREAD))

    pool, gain_spread, solution = estimate.pool, estimate.gain_spread, start
    r_variance = 1 / (information[r_at[:, 0]] + 1e-300)
    ratio_tail, gain_tail = np.ones((branches, ratios)), _tail(start[gain_at] / gain_spread, 1)
    for _ in range(rounds):
        values = solution[:size].reshape(branches, kinds)
        typical = np.concatenate([[1], pool.mean])
        length = np.sqrt((values**2).sum(axis=1) / (typical @ typical) + r_variance)[:, None]
        mean = np.tile(pool.mean, (branches, 1))
        variance = (pool.spread * length) ** 2 * ratio_tail
        if known is not None:
            own = ~pooled[:, 0]
            mean[own, 0], variance[own, 0] = (
                known.mean[own],
                (known.spread * length[:, 0])[own] ** 2,
            )
        weight = 1 / variance
        gain_weight = np.maximum(
            1 / (gain_spread**2 * gain_tail), WEAKEST_PRIOR * information[gain_at]
        )

        # The penalty is weight * (value - mean * r1 - shift * r1)^2, where the shift of the pooled
        # mean is one more unknown, held near the expected mean by a broad prior of its own.
        penalty = np.zeros((branches * ratios, len(start) + ratios))
        row = np.arange(len(penalty)).reshape(branches, ratios)
        penalty[row, ratio_at], penalty[row, r_at] = 1, -mean
        penalty[row, len(start) + np.arange(ratios)] = -values[:, :1] * pooled
        penalty = sparse.csr_array(penalty)
        prior = (penalty.T @ sparse.diags_array(weight.ravel()) @ penalty).toarray()
        prior[gain_at, gain_at] += gain_weight
        prior[uneven_at, uneven_at] += UNEVEN_SPREAD**-2
        extended = np.concatenate([start, np.zeros(ratios)])
        score = np.concatenate([data_score, np.zeros(ratios)]) - prior @ extended
        shift_at, shift_weight = len(start) + np.arange(ratios), (2 * expected.spread) ** -2
        prior[shift_at, shift_at] += shift_weight
        score[shift_at] += shift_weight * (expected.mean - pool.mean)
        prior[: len(start), : len(start)] += system.normal
        covariance = invert(prior, 1e-14)
        extended += covariance @ score
        solution = extended[: len(start)]

        error = (penalty @ extended).reshape(branches, ratios)
        doubt = (penalty * (penalty @ covariance)).sum(axis=1).reshape(branches, ratios)
        shown = np.clip(1 - doubt * weight, 1e-9, 1)
        r_variance = np.diag(covariance)[r_at[:, 0]]
        new_mean = np.maximum(pool.mean + extended[shift_at], 0)
        spread = _spread(
            error / length * pooled, ratio_tail, shown * pooled, _expected_spread(new_mean)
        )
        ratio_tail = _tail(error / length / spread, doubt / (length * spread) ** 2)
        pool = Pool(new_mean, spread)
        gain_doubt = np.diag(covariance)[gain_at]
        gain_shown = np.clip(1 - gain_doubt * gain_weight, 0, 1)
        gain_spread = float(_spread(solution[gain_at], gain_tail, gain_shown, GAIN_SPREAD))
        gain_tail = _tail(solution[gain_at] / gain_spread, gain_doubt / gain_spread**2)

    values = np.maximum(solution[:size].reshape(branches, kinds), 0)
    gain = np.exp(start[gain_at] + np.clip((solution - start)[gain_at], -0.5, 0.5))
    updated = replace(estimate.with_values(values), gain=gain, gain_spread=gain_spread, pool=pool)
    if len(uneven):
        updated = replace(updated, uneven=solution[uneven_at])
    r1 = np.maximum(values[:, 0], 0.1 * length[:, 0])
    centre = mean[:, 0] + extended[shift_at[0]] * pooled[:, 0]
    shown_ratio = centre + error[:, 0] / shown[:, 0] / r1
    shown_variance = doubt[:, 0] / shown[:, 0] / r1**2
    return Fit(updated, covariance[: len(start), : len(start)], shown_ratio, shown_variance)


def _spread(error: Floats, tail: Floats, shown: Floats, expected: Floats | float) -> Floats:
    """MacKay's update: the squared errors over the number of values that the data determine."""
    squares = (error**2 / tail).sum(axis=0) + EXPECTATION_WEIGHT * np.square(expected)
    return np.sqrt(squares / (shown.sum(axis=0) + EXPECTATION_WEIGHT))


def _tail(error: Floats, doubt: Floats | float) -> Floats:
    """The factor on each value's prior variance under the Student prior; errors are in spreads."""
    return (TAIL_FREEDOM + error**2 + doubt) / (TAIL_FREEDOM + 1)
