"""One Gauss-Newton step in every impedance and power gain together.

Meters show a cable's reactance far less clearly than its resistance, so each branch's ratios are
drawn towards the feeder's typical ones. How strongly is learned from the branches that do show
theirs (MacKay's evidence approximation), and likewise for the gains and for recorded resistances.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridpipe.arrays import Floats
from gridpipe.likelihood.fitting.system import System
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.numerics import TINY, invert, student_widening
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.priors import GAIN_SPREAD, RATIOS, Prior, expected_spreads
from gridpipe.likelihood.model.recorded import RECORD_SPREAD, RecordedBranches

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


def joint_step(estimate: Estimate, moments: Moments, prior: Prior, rounds: int = 2) -> Posterior:
    """Solve the linear problem under the prior, and learn the prior from it, `rounds` times.

    The unknowns u are the system's parameters, a shift of each typical ratio, and each recorded
    conductor type's scale. With N and s the normal matrix and the score of the readings, and N_k
    and s_k those of each part of the prior,

        covariance = (N + sum_k N_k)^-1,      u = start + covariance (s + sum_k s_k).
    """
    system = System(estimate, moments, prior.transposed)
    start = np.r_[system.start, np.zeros(RATIOS), prior.recorded.scale]
    count, of_prior = len(system.start), (0, len(start) - len(system.start))
    readings_score = np.pad(system.score(system.moments.cross), of_prior)
    solution, variance = start, 1 / (np.diag(system.normal) + TINY)
    for _ in range(rounds):
        ratios = _RatioPenalty(system, prior, solution, variance)
        records = _RecordPenalty(system, prior.recorded, solution)
        gains = _GainPenalty(system, prior, solution)
        normal, score = np.pad(system.normal, of_prior), readings_score.copy()
        for penalty in (ratios, records, gains):
            penalty.add_to(normal, score, start)
        covariance = invert(normal, 1e-14)
        solution, variance = start + covariance @ score, np.diag(covariance)

        of_ratios, of_records, of_gains = (
            penalty.judge(solution, covariance) for penalty in (ratios, records, gains)
        )
        prior = replace(
            ratios.learned(prior, solution, of_ratios),
            recorded=records.learned(solution, of_records),
            gain_spread=gains.learned(of_gains),
        )

    moved, fall = _descend(system, prior, solution[:count])
    return Posterior(
        system,
        score,
        covariance,
        moved,
        prior,
        fall,
        x_over_r=ratios.x_over_r(solution, of_ratios),
        complexity=float(-np.log1p(-np.minimum(of_ratios.shown, 1 - 1e-9)).sum()),
        measured=records.measured(of_records),
    )


def _descend(system: System, prior: Prior, parameters: Floats) -> tuple[Estimate, float]:
    """The longest step towards these parameters that lowers the objective, and by how much."""
    before = objective(system.estimate, system.moments, prior)
    for share in STEP_SHARES:
        moved = system.estimate_at(system.start + share * (parameters - system.start))
        if (fall := before - objective(moved, system.moments, prior)) >= 0:
            return moved, fall
    return system.estimate, 0


class _Deviations(NamedTuple):
    """(rows,) each: a penalty's rows at the solution, and their posterior variance.

    shown: the share of each that the readings determine, which is MacKay's gamma.
    """

    value: Floats
    variance: Floats
    shown: Floats


class _Penalty:
    """The normal prior that stands in for a Student one near a solution: sum of weight (rows u)^2.

    rows: linear functions of the unknowns that are expected to be 0. weight: their precisions.
    """

    rows: sparse.csr_array
    weight: Floats

    def add_to(self, normal: Floats, score: Floats, start: Floats) -> None:
        """Add its part to the normal equations around `start`."""
        own = (self.rows.T @ sparse.diags_array(self.weight) @ self.rows).tocoo()
        normal[own.row, own.col] += own.data
        score -= own @ start

    def judge(self, solution: Floats, covariance: Floats) -> _Deviations:
        variance = (self.rows * (self.rows @ covariance)).sum(axis=1)
        shown = np.clip(1 - variance * self.weight, 1e-9, 1)
        return _Deviations(self.rows @ solution, variance, shown)


class _RatioPenalty(_Penalty):
    """Its rows are each free coordinate c but r, less what the typical ratio makes of r:

    c - (mean + shift) r,   linearised in the shift around the last solution's r.
    """

    def __init__(self, system: System, prior: Prior, solution: Floats, variance: Floats) -> None:
        free, at_r = system.free, system.resistances
        coordinates = np.zeros(free.shape)
        coordinates[free] = solution[: free.sum()]
        ratios = prior.branch_ratios(system.estimate)
        size = np.sqrt(ratios.size(coordinates) ** 2 + variance[at_r])
        branch, column = np.nonzero(free[:, 1:])
        self.pooled, self.mean = ratios.pooled[branch, column], ratios.mean[branch, column]
        self.size, self.is_x, self.at_r = size[branch], column == 0, at_r[branch]
        self.widening = student_widening(ratios.deviation(coordinates, size))[branch, column]
        self.weight = 1 / (self.widening * (ratios.spread[branch, column] * self.size) ** 2)
        self.shifts = len(system.start) + np.arange(RATIOS)
        expected, self.shift_std = prior.hyperprior
        self.expected_shift = expected - prior.ratios

        places = [self.at_r + column + 1, self.at_r, len(system.start) + self.pooled]
        values = [np.ones(len(branch)), -self.mean, -solution[self.at_r] * (self.pooled >= 0)]
        self.rows = sparse.csr_array(
            (np.concatenate(values), (np.tile(np.arange(len(branch)), 3), np.concatenate(places))),
            shape=(len(branch), len(solution)),
        )

    def add_to(self, normal: Floats, score: Floats, start: Floats) -> None:
        super().add_to(normal, score, start)
        normal[self.shifts, self.shifts] += self.shift_std**-2
        score[self.shifts] += self.expected_shift / self.shift_std**2

    def learned(self, prior: Prior, solution: Floats, found: _Deviations) -> Prior:
        """With the typical ratios shifted, and their spreads as the branches show them."""
        ratios = prior.ratios + solution[self.shifts]
        ratios = np.where(prior.hyperprior[0] > 0, ratios.clip(min=0), ratios)
        follows = self.pooled == np.arange(RATIOS)[:, None]
        squares = (found.value / self.size) ** 2 / self.widening
        spreads = _spread(follows @ squares, follows @ found.shown, expected_spreads(ratios))
        return replace(prior, ratios=ratios, spreads=spreads)

    def x_over_r(self, solution: Floats, found: _Deviations) -> Floats:
        """`Posterior.x_over_r`. The prior has shrunk each deviation by the factor `shown`."""
        r = np.maximum(solution[self.at_r], 0.1 * self.size)
        typical = self.mean + solution[self.shifts][self.pooled] * (self.pooled >= 0)
        value = typical + found.value / found.shown / r
        return np.array([value, found.variance / found.shown / r**2])[:, self.is_x]


class _RecordPenalty(_Penalty):
    """Its rows are each recorded branch's r, less what its types' scales make of the records."""

    def __init__(self, system: System, recorded: RecordedBranches, solution: Floats) -> None:
        self.recorded, self.tree_size = recorded, len(system.estimate.feeds)
        self.branches, self.records = recorded.find(system.estimate.feeds)
        self.scales = slice(len(solution) - len(recorded.scale), len(solution))
        rows = np.zeros((len(self.branches), len(solution)))
        rows[np.arange(len(rows)), system.resistances[self.branches]] = 1
        rows[:, self.scales] = -recorded.by_type[self.records]
        self.rows, std = sparse.csr_array(rows), recorded.std[self.records]
        self.weight = 1 / (student_widening(self.rows @ solution / std) * std**2)

    def add_to(self, normal: Floats, score: Floats, start: Floats) -> None:
        super().add_to(normal, score, start)
        normal[self.scales, self.scales] += self.recorded.scale_precision
        score[self.scales] += self.recorded.scale_precision @ (1 - start[self.scales])

    def learned(self, solution: Floats, found: _Deviations) -> RecordedBranches:
        """With the types' scales, and the spread of the branches whose ohms are on record."""
        given = np.isclose(self.recorded.given[self.records], 1)
        squares = (found.value**2 * self.weight)[given].sum() * self.recorded.spread**2
        spread = float(_spread(squares, found.shown[given].sum(), RECORD_SPREAD))
        return self.recorded.learned(solution[self.scales], spread)

    def measured(self, found: _Deviations) -> Floats:
        """`Posterior.measured`, from the precisions of the readings and of an ordinary record."""
        of_readings = self.weight * found.shown / (1 - found.shown + 1e-12)
        of_record = (RECORD_SPREAD * self.recorded.mean[self.records]) ** -2
        measured = np.ones(self.tree_size)
        measured[self.branches] = of_readings / (of_readings + of_record)
        return measured


class _GainPenalty(_Penalty):
    """Its rows are the `gain_parameters`."""

    def __init__(self, system: System, prior: Prior, solution: Floats) -> None:
        observed = system.estimate.observed
        self.gains = np.arange(system.free.sum(), len(system.start))
        self.largest, self.meters = system.largest_gains, slice(len(observed.meter))
        self.rows = sparse.eye_array(len(self.gains), len(solution), k=self.gains[0], format="csr")
        spread, information = prior.gain_spreads(observed), np.diag(system.normal)[self.gains]
        self.widening = student_widening(solution[self.gains] / spread)
        self.weight = np.maximum(1 / (self.widening * spread**2), WEAKEST_PRIOR * information)

    def add_to(self, normal: Floats, score: Floats, start: Floats) -> None:
        """A gain that the readings press against its bound stays there."""
        super().add_to(normal, score, start)
        held = self.gains[(start[self.gains] >= self.largest - 1e-9) & (score[self.gains] > 0)]
        normal[held, held] /= WEAKEST_PRIOR

    def learned(self, found: _Deviations) -> float:
        """The spread of the meters' own gains."""
        squares = (found.value**2 / self.widening)[self.meters].sum()
        return float(_spread(squares, found.shown[self.meters].sum(), GAIN_SPREAD))


def _spread(squares: Floats, shown: Floats, expected: Floats | float) -> Floats:
    """The root of the squared errors over the number of values that the readings determine."""
    return np.sqrt((squares + EXPECTATION_WEIGHT * expected**2) / (shown + EXPECTATION_WEIGHT))
