"""One Gauss-Newton step in every impedance and power gain together.

Meters show a cable's reactance far less clearly than its resistance, so the ratios x1/r1, and on an
unbalanced feeder the mutual ones, are drawn towards the feeder's own typical ratios. How strongly
is learned from the branches that do show theirs (empirical Bayes), and likewise for the gains.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gridpipe.arrays import Floats, Ints
from gridpipe.likelihood.estimate import GAIN_SPREAD, Estimate, Pool
from gridpipe.likelihood.expectations import expected_pool, expected_spread
from gridpipe.likelihood.normal import invert
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.system import System

EXPECTATION_WEIGHT = 2.0  # an expected spread weighs as much as this many well-seen values
TAIL_FREEDOM = 4.0  # a Student prior, so that one odd branch or meter is let go
# No prior is weaker than this share of its parameter's information. On exact data that keeps the
# one direction that only the prior fixes, a gain common to all meters, within double precision.
WEAKEST_PRIOR = 1e-7
# Without reactive power x1/r1 cannot be learned, and is held at its expectation by this spread.
HELD_SPREAD = 1e-3
UNEVEN_SPREAD = 0.3  # four cores on a square differ by about this share of x1
LARGEST_GAIN_STEP = 0.5  # in the logarithm; the linear model does not hold further
PRIOR_ROUNDS = 3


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
    """(branches,) each: a prior on x1/r1 that replaces the pooled one."""

    mean: Floats
    spread: Floats


@dataclass(frozen=True)
class _Places:
    """Where each unknown stands. The shifts of the pooled ratios follow the system's parameters.

    values: (branches, kinds).
    """

    values: Ints
    gain: Ints
    uneven: Ints
    shift: Ints

    @classmethod
    def of(cls, estimate: Estimate, system: System) -> "_Places":
        shape = estimate.values.shape
        ends = np.cumsum([estimate.values.size, len(estimate.gain), len(system.uneven)])
        values, *others = np.split(np.arange(ends[-1] + shape[1] - 1), ends)
        return cls(values.reshape(shape), *others)


@dataclass(frozen=True)
class _Penalty:
    """weight * (value - mean * r1 - shift * r1)^2 on each value but r1: (branches, kinds - 1).

    rows: the bracket in terms of the unknowns. length: (branches, 1), about r1 but never zero.
    """

    rows: sparse.csr_array
    mean: Floats
    weight: Floats
    length: Floats


class _RatioPrior:
    def __init__(self, at: _Places, pool: Pool, expected: Pool, known: KnownRatios | None) -> None:
        self.at, self.pool, self.expected, self.known = at, pool, expected, known
        self.tail = np.ones(at.values[:, 1:].shape)
        self.pooled = np.arange(len(at.shift)) >= (known is not None)

    def penalty(self, values: Floats, r_variance: Floats) -> _Penalty:
        at, typical = self.at, np.concatenate([[1], self.pool.mean])
        length = np.sqrt((values**2).sum(axis=1) / (typical @ typical) + r_variance)[:, None]
        mean, variance = np.tile(self.pool.mean, (len(values), 1)), self.pool.spread**2 * self.tail
        if self.known is not None:
            mean[:, 0], variance[:, 0] = self.known.mean, self.known.spread**2
        rows = np.zeros((mean.size, at.shift[-1] + 1))
        row = np.arange(mean.size).reshape(mean.shape)
        rows[row, at.values[:, 1:]], rows[row, at.values[:, :1]] = 1, -mean
        rows[row, at.shift] = -values[:, :1] * self.pooled
        return _Penalty(sparse.csr_array(rows), mean, 1 / (variance * length**2), length)

    def normal_equations(self, penalty: _Penalty, start: Floats) -> tuple[Floats, Floats]:
        """The penalty's, with a broad prior that holds the pooled means near the expected ones."""
        rows, shift = penalty.rows, self.at.shift
        normal = (rows.T @ sparse.diags_array(penalty.weight.ravel()) @ rows).toarray()
        score, shift_weight = -normal @ start, (2 * self.expected.spread) ** -2
        normal[shift, shift] += shift_weight
        score[shift] += shift_weight * (self.expected.mean - self.pool.mean)
        return normal, score

    def learn(self, penalty: _Penalty, solution: Floats, covariance: Floats) -> Floats:
        """Also gives (2, branches): x1/r1 with the penalty's pull taken out, and its variance."""
        rows, length, shift = penalty.rows, penalty.length, solution[self.at.shift]
        error = (rows @ solution).reshape(self.tail.shape)
        doubt = (rows * (rows @ covariance)).sum(axis=1).reshape(self.tail.shape)
        shown = np.clip(1 - doubt * penalty.weight, 1e-9, 1)
        mean = np.maximum(self.pool.mean + shift, 0)
        spread = _spread(
            error / length * self.pooled, self.tail, shown * self.pooled, expected_spread(mean)
        )
        self.tail = _tail(error / length / spread, doubt / (length * spread) ** 2)
        self.pool = Pool(mean, spread)
        r1 = np.maximum(solution[self.at.values[:, :1]], 0.1 * length)
        ratio = penalty.mean + shift * self.pooled + error / shown / r1
        return np.array([ratio, doubt / shown / r1**2])[:, :, 0]


class _GainPrior:
    """A penalty of weight * log(gain)^2."""

    def __init__(self, log_gain: Floats, spread: float, information: Floats) -> None:
        self.spread, self.tail = spread, _tail(log_gain / spread, 1)
        self.least_weight = WEAKEST_PRIOR * information

    @property
    def weight(self) -> Floats:
        return np.maximum(1 / (self.spread**2 * self.tail), self.least_weight)

    def learn(self, log_gain: Floats, doubt: Floats) -> None:
        shown = np.clip(1 - doubt * self.weight, 0, 1)
        self.spread = float(_spread(log_gain, self.tail, shown, GAIN_SPREAD))
        self.tail = _tail(log_gain / self.spread, doubt / self.spread**2)


def joint_step(
    observed: Observations,
    system: System,
    estimate: Estimate,
    *,
    known: KnownRatios | None = None,
    rounds: int = PRIOR_ROUNDS,
) -> Fit:
    """Solve the system under the priors, and learn the priors from the solution, `rounds` times."""
    at, expected, own = _Places.of(estimate, system), expected_pool(observed), len(system.normal)
    if not observed.has_reactive:
        known = KnownRatios(*np.outer([expected.mean[0], HELD_SPREAD], np.ones(len(at.values))))
    start = np.zeros(own + len(at.shift))
    start[at.values], start[at.gain] = estimate.values, np.log(estimate.gain)
    start[at.uneven] = estimate.uneven[: len(at.uneven)]
    data_score, information = system.score(system.moments.cross), np.diag(system.normal)
    ratios = _RatioPrior(at, estimate.pool, expected, known)
    gains = _GainPrior(start[at.gain], estimate.gain_spread, information[at.gain])

    solution, variance = start, 1 / (information + 1e-300)
    for _ in range(rounds):
        penalty = ratios.penalty(solution[at.values], variance[at.values[:, 0]])
        normal, score = ratios.normal_equations(penalty, start)
        for place, weight in ((at.gain, gains.weight), (at.uneven, UNEVEN_SPREAD**-2)):
            normal[place, place] += weight
            score[place] -= weight * start[place]
        normal[:own, :own] += system.normal
        score[:own] += data_score
        covariance = invert(normal, 1e-14)
        solution, variance = start + covariance @ score, np.diag(covariance)
        as_shown = ratios.learn(penalty, solution, covariance)
        gains.learn(solution[at.gain], variance[at.gain])

    gain_step = np.clip((solution - start)[at.gain], -LARGEST_GAIN_STEP, LARGEST_GAIN_STEP)
    updated = replace(
        estimate.with_values(np.maximum(solution[at.values], 0)),
        gain=np.exp(start[at.gain] + gain_step),
        gain_spread=gains.spread,
        pool=ratios.pool,
        uneven=solution[at.uneven] if len(at.uneven) else estimate.uneven,
    )
    return Fit(updated, covariance[:own, :own], *as_shown)


def _spread(error: Floats, tail: Floats, shown: Floats, expected: Floats | float) -> Floats:
    """MacKay's update: the squared errors over the number of values that the data determine."""
    squares = (error**2 / tail).sum(axis=0) + EXPECTATION_WEIGHT * np.square(expected)
    return np.sqrt(squares / (shown.sum(axis=0) + EXPECTATION_WEIGHT))


def _tail(error: Floats, doubt: Floats | float) -> Floats:
    """The factor on each value's prior variance under the Student prior; errors are in spreads."""
    return (TAIL_FREEDOM + error**2 + doubt) / (TAIL_FREEDOM + 1)
