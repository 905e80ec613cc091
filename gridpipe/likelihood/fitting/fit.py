"""Iterate the power flow, the noise estimate and the joint fit until the objective settles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from gridpipe.arrays import Floats
from gridpipe.likelihood.fitting.joint import Posterior, joint_step
from gridpipe.likelihood.fitting.stepwise import (
    TreeFit,
    fit_sizes,
    sizes_and_directions,
    with_new_source,
)
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.linearised import Linearised, linearise
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.model.residuals import OUTLIER_LIMIT
from gridpipe.likelihood.model.timing import snapshot_scatter

MAX_ITERATIONS = 30
MAX_SEARCHES = 12  # exact readings take about eight, and noisy ones three
# The objective has settled when an iteration lowers it by less than this for each branch: a step of
# about half a standard error.
SETTLED_FALL = 0.3
ROUGH_FALL = 30.0  # the same for a tree that will be searched again: about five standard errors
# Exact readings are searched as if they had this relative noise, which is far below any real
# branch's drop and far above a power-flow solver's error.
SEARCH_FLOOR = 1e-9
FIT_FLOOR = 1e-12  # and are fitted as if they had this, which is still above rounding errors
# Magnitudes do not show how far the source's phases are from 120 degrees apart. That leaves errors
# of about this size, which must not be explained by branches.
UNBALANCED_FLOOR = 3e-5

Search = Callable[[Estimate, Moments, Prior], Estimate]


@dataclass(frozen=True)
class Fit:
    """linear: the readings and their noise in the last iteration. posterior: its joint step.

    converged: whether the objective settled, and the power flow was solved at every sample.
    """

    linear: Linearised
    posterior: Posterior
    converged: bool

    @property
    def estimate(self) -> Estimate:
        return self.posterior.estimate

    @property
    def prior(self) -> Prior:
        return self.posterior.prior

    @property
    def covariance(self) -> Floats:
        """Of the parameters of `posterior.system`."""
        count = len(self.posterior.system.start)
        return self.posterior.covariance[:count, :count]

    @property
    def objective(self) -> float:
        return objective(self.estimate, self.linear.moments, self.prior)

    @cached_property
    def snapshot_scatter(self) -> float:
        """0 unless the meters clearly read at different moments."""
        return snapshot_scatter(self.linear) if self.linear.as_estimated().lacks_fit else 0.0

    def tree_fit(self) -> TreeFit:
        """For judging changes to the tree with every parameter refitted, not just the sizes.

        A branch's size is then that combination of its parameters which shows it most clearly.
        """
        posterior, system = self.posterior, self.posterior.system
        prior = replace(self.prior, conductor_x_over_r=None)
        size, direction = sizes_and_directions(self.estimate, prior)
        count, covariance = len(system.start), posterior.covariance
        solution = system.start + covariance[:count] @ posterior.score
        variance = np.diag(covariance)[system.resistances]
        to_sizes = np.zeros((len(size), len(covariance)))
        for branch, first in enumerate(system.resistances):
            own = slice(first, first + system.free[branch].sum())
            clearest = np.linalg.solve(covariance[own, own], solution[own])
            evidence = abs(clearest @ solution[own]) + TINY
            variance[branch] = size[branch] ** 2 / evidence or variance[branch]
            to_sizes[branch, own] = clearest * np.sqrt(variance[branch] / evidence)
        tree = TreeFit(
            estimate=self.estimate,
            moments=system.moments,
            prior=prior,
            direction=direction,
            size=size,
            score=posterior.score,
            covariance=covariance,
            variance=variance,
            to_sizes=sparse.csr_array(to_sizes),
            normal_with=lambda new: np.pad(
                system.normal_with(new), ((0, len(covariance) - count), (0, 0))
            ),
            pull=prior.recorded.pull(self.estimate, self.estimate.feeds, direction, size),
        )
        if not len(prior.recorded.keys):
            return tree
        return tree.with_variance(
            variance, fit_sizes(self.estimate, system.moments, prior).variance
        )


def noise_floor(estimate: Estimate, searching: bool = True) -> float:
    if estimate.phasing.several_phases:
        return UNBALANCED_FLOOR
    return SEARCH_FLOOR if searching else FIT_FLOOR


def iterate(
    estimate: Estimate,
    prior: Prior,
    before: Linearised | None,
    *,
    weighting: Callable[[Linearised], Linearised] = Linearised.allowing_for_lack_of_fit,
    search: Search | None = None,
    limit: float = OUTLIER_LIMIT,
    rough: bool = False,
) -> Fit:
    """before: the last linearisation of these samples, if there is one.

    weighting: how the misfit counts beside the noise. search: changes the tree and the phases.
    limit: where residuals are clipped, in standard deviations.
    rough: whether to stop at ROUGH_FALL.
    """
    for _ in range(MAX_SEARCHES if search else MAX_ITERATIONS):
        floor = noise_floor(estimate, searching=search is not None)
        linear = linearise(estimate, before, floor, limit)
        # What a start misses is no lack of fit, and allowing for it would only slow the descent.
        linear = weighting(linear) if before else linear.annealed()
        if not before and estimate.shows_unbalance and not estimate.is_source.any():
            estimate = with_new_source(estimate, linear.moments, prior)
        posterior, fall = _step(estimate, linear.moments, prior, search)
        estimate, prior = posterior.estimate, posterior.prior
        # The noise is known only once the power flow's own error is under it.
        known = before is not None and before.residuals.tolerance <= np.median(linear.noise.scale)
        small = fall < (ROUGH_FALL if rough else SETTLED_FALL) * (len(estimate.feeds) + 1)
        if small and (known or rough):
            return Fit(linear, posterior, bool(linear.residuals.flow.converged.all()))
        before = linear
    return Fit(linear, posterior, False)


def _step(
    estimate: Estimate, moments: Moments, prior: Prior, search: Search | None
) -> tuple[Posterior, float]:
    """Also gives the change in the objective. A search that does not lower it is undone.

    A negative resistance can make a wrong tree fit better than any real one, so it does not count.
    """
    if search:
        step = joint_step(search(estimate, moments, prior), moments, prior, rounds=1)
        kept = estimate.is_resistive
        real = estimate.with_branches(estimate.feeds[kept], estimate.impedance[kept])
        before, after = (objective(each, moments, step.prior) for each in (estimate, step.estimate))
        if after <= before or after <= objective(real, moments, step.prior):
            return step, abs(before - after)
    step = joint_step(estimate, moments, prior)
    return step, step.fall
