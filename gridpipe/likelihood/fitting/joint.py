"""One Gauss-Newton step in every impedance and power gain together.

Meters show a cable's reactance far less clearly than its resistance, so each branch's ratios are
drawn towards the feeder's typical ones. How strongly is learned from the branches that do show
theirs (MacKay's evidence approximation), and likewise for the gains and for recorded resistances.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gridpipe.arrays import Floats
from gridpipe.likelihood.fitting.system import System
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.jacobian import TINY, Moments, invert
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.priors import GAIN_SPREAD, Prior, expected_spreads
from gridpipe.likelihood.model.recorded import RECORD_SPREAD, RecordedBranches
from gridpipe.likelihood.model.student import student_widening

EXPECTATION_WEIGHT = 2.0  # an expected spread weighs as much as this many well-seen values
# No gain's prior is weaker than this share of its information. On exact data that keeps the one
# direction that only the prior fixes, a gain common to all meters, within double precision.
WEAKEST_PRIOR = 1e-7
STEP_SHARES = (1, 1 / 2, 1 / 4, 1 / 16)  # tried in turn, until one lowers the objective


@dataclass(frozen=True)
class Posterior:
    """The normal approximation to the posterior of a fixed tree's parameters.

    system: around the estimate that the step started from.
    score, covariance: of the system's parameters, then of the feeder's typical ratios, and then
        of the scales of the recorded conductor types.
    estimate, prior: after the step. fall: by how much the step lowered the objective.
    x_over_r: (2, branches), as the readings show it without its prior, and its variance.
    complexity: Occam's factor for the ratios and gains that the readings determine, as a cost.
    measured: (branches,), the readings' share of what they and an ordinary record tell of each r.
    """

    system: System
    score: Floats
    covariance: Floats
    estimate: Estimate
    prior: Prior
    fall: float
    x_over_r: Floats
    complexity: float
    measured: Floats


class _Penalty:
    """The normal prior that stands in for a Student one near a solution.

    rows: linear functions of the solution that are expected to be 0. weight: their precisions.
    """

    rows: sparse.csr_array
    weight: Floats

    def normal(self) -> sparse.csr_array:
        return self.rows.T @ sparse.diags_array(self.weight) @ self.rows

    def judge(self, solution: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's value, its variance, and the share of it that the readings determine."""
        variance = (self.rows * (self.rows @ covariance)).sum(axis=1)
        return self.rows @ solution, variance, np.clip(1 - variance * self.weight, 1e-9, 1)


class _RecordPenalty(_Penalty):
    """Its rows are each recorded branch's r, less what its types' scales make of the records."""

    def __init__(self, system: System, recorded: RecordedBranches, solution: Floats) -> None:
        self.recorded = recorded
        self.branches, self.records = recorded.find(system.estimate.feeds)
        self.scales = slice(len(solution) - len(recorded.scale), len(solution))
        rows = np.zeros((len(self.branches), len(solution)))
        rows[np.arange(len(rows)), system.resistances[self.branches]] = 1
        rows[:, self.scales] = -recorded.by_type[self.records]
        self.rows, std = sparse.csr_array(rows), recorded.std[self.records]
        self.weight = 1 / (student_widening(self.rows @ solution / std) * std**2)

    def learned(self, solution: Floats, covariance: Floats) -> tuple[RecordedBranches, Floats]:
        """The prior with its scales and spread learned, and `Posterior.measured` of its rows."""
        error, _, shown = self.judge(solution, covariance)
        given = np.isclose(self.recorded.given[self.records], 1)
        squares = (error**2 * self.weight)[given].sum() * self.recorded.spread**2
        spread = float(_spread(squares, shown[given].sum(), RECORD_SPREAD))
        from_readings = self.weight * shown / (1 - shown + 1e-12)
        usual = (RECORD_SPREAD * self.recorded.mean[self.records]) ** -2
        learned = self.recorded.learned(solution[self.scales], spread)
        return learned, from_readings / (from_readings + usual)


class _RatioPenalty(_Penalty):
    """Its rows are each free coordinate but r, less what the typical ratio makes of r."""

    def __init__(self, system: System, prior: Prior, solution: Floats, variance: Floats) -> None:
        free, at_r = system.free, system.resistances
        coordinates = np.zeros(free.shape)
        coordinates[free] = solution[: free.sum()]
        ratios = prior.branch_ratios(system.estimate, system.estimate.feeds)
        size = np.sqrt(ratios.size(coordinates) ** 2 + variance[at_r])
        branch, column = np.nonzero(free[:, 1:])
        self.pooled, self.mean = ratios.pooled[branch, column], ratios.mean[branch, column]
        self.size, self.is_x, self.at_r = size[branch], column == 0, at_r[branch]
        self.widening = student_widening(ratios.deviation(coordinates, size))[branch, column]
        self.weight = 1 / (self.widening * (ratios.spread[branch, column] * self.size) ** 2)

        row, shift = np.arange(len(branch)), len(system.start) + self.pooled
        values = [np.ones(len(row)), -self.mean, -solution[self.at_r] * (self.pooled >= 0)]
        self.rows = sparse.csr_array(
            (
                np.concatenate(values),
                (np.tile(row, 3), np.r_[self.at_r + column + 1, self.at_r, shift]),
            ),
            shape=(len(row), len(solution)),
        )


def joint_step(estimate: Estimate, moments: Moments, prior: Prior, rounds: int = 2) -> Posterior:
    """Solve the linear problem under the prior, and learn the prior from it, `rounds` times."""
    system = System(estimate, moments, prior.transposed)
    start = np.r_[system.start, np.zeros(z.COORDINATES), prior.recorded.scale]
    count, measured = len(system.start), np.ones(len(estimate.feeds))
    gains, shifts = np.arange(system.free.sum(), count), count + np.arange(z.COORDINATES)
    information, data_score = np.diag(system.normal), system.score(system.moments.cross)
    meters = slice(len(estimate.observed.meter))
    solution, variance = start, 1 / (information + TINY)
    for _ in range(rounds):
        penalty = _RatioPenalty(system, prior, solution, variance)
        spread = prior.gain_spreads(estimate.observed)
        widening = student_widening(solution[gains] / spread)
        gain_weight = np.maximum(1 / (widening * spread**2), WEAKEST_PRIOR * information[gains])
        expected, doubt = prior.hyperprior
        records = _RecordPenalty(system, prior.recorded, solution)
        normal = (penalty.normal() + records.normal()).toarray()
        normal[gains, gains] += gain_weight
        score = -normal @ start
        normal[shifts, shifts] += doubt**-2
        score[shifts] += (expected - prior.ratios) / doubt**2
        normal[records.scales, records.scales] += prior.recorded.scale_precision
        score[records.scales] += prior.recorded.scale_precision @ (1 - start[records.scales])
        normal[:count, :count] += system.normal
        score[:count] += data_score
        # A gain that presses against its bound stays there.
        held = gains[(start[gains] >= system.largest_gains - 1e-9) & (score[gains] > 0)]
        normal[held, held] /= WEAKEST_PRIOR
        covariance = invert(normal, 1e-14)
        solution, variance = start + covariance @ score, np.diag(covariance)

        error, error_variance, shown = penalty.judge(solution, covariance)
        ratios = prior.ratios + solution[shifts]
        ratios[: z.ASYMMETRIES.start] = np.maximum(ratios[: z.ASYMMETRIES.start], 0)
        of_ratio = penalty.pooled == np.arange(z.COORDINATES)[:, None]
        squares = (error / penalty.size) ** 2 / penalty.widening
        gain_shown = np.clip(1 - variance[gains] * gain_weight, 0, 1)[meters].sum()
        recorded, measured[records.branches] = records.learned(solution, covariance)
        prior = replace(
            prior,
            recorded=recorded,
            ratios=ratios,
            spreads=_spread(of_ratio @ squares, of_ratio @ shown, expected_spreads(ratios)),
            gain_spread=float(
                _spread((solution[gains] ** 2 / widening)[meters].sum(), gain_shown, GAIN_SPREAD)
            ),
        )

    r = np.maximum(solution[penalty.at_r], 0.1 * penalty.size)
    typical = penalty.mean + solution[shifts][penalty.pooled] * (penalty.pooled >= 0)
    x_over_r = np.array([typical + error / shown / r, error_variance / shown / r**2])
    before = objective(estimate, system.moments, prior)
    for share in STEP_SHARES:
        moved = system.estimate_at((start + share * (solution - start))[:count])
        if (fall := before - objective(moved, system.moments, prior)) >= 0:
            break
    else:
        moved, fall = estimate, 0
    return Posterior(
        system,
        score,
        covariance,
        moved,
        prior,
        fall,
        x_over_r[:, penalty.is_x],
        float(-np.log1p(-np.minimum(shown, 1 - 1e-9)).sum()),
        measured,
    )


def _spread(squares: Floats, shown: Floats, expected: Floats | float) -> Floats:
    """The root of the squared errors over the number of values that the readings determine."""
    return np.sqrt((squares + EXPECTATION_WEIGHT * expected**2) / (shown + EXPECTATION_WEIGHT))
