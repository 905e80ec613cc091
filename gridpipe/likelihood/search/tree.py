"""The whole search under given phases: grow a tree, mend it, and merge what is unsure."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.fitting.fit import Fit, iterate
from gridpipe.likelihood.fitting.joint import joint_step
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.linearised import Linearised
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.model.timing import lag_step
from gridpipe.likelihood.search.confidence import (
    CLEAR_Z,
    MODEL_ERROR,
    ServicePrior,
    branch_confidence,
    least_sure_apart,
    with_model_error,
)
from gridpipe.likelihood.search.local import improve, prune
from gridpipe.likelihood.search.placement import place_channels, with_better_phases
from gridpipe.likelihood.search.relabel import best_relabelling, reversed_rotation
from gridpipe.likelihood.search.start import estimate_shared, first_tree
from gridpipe.likelihood.search.turns import turn_subtrees, with_better_turns

# The search keeps weak branches at first, because a finer tree has fewer local optima. In the end a
# main must earn more, and a meter's own branch less where most meters have one.
BRANCH_COST = 4.0
FINAL_MAIN_COST = 6.0
USUAL_SERVICE_COST = 2.0
LEAST_CONFIDENCE = 0.6  # a faint branch that is hardly more likely right than wrong is merged
MAX_REPEATS = 6  # of any one kind of change


@dataclass(frozen=True)
class FinishedTree:
    """confidence: (branches,). phase_confidence: (channels,), given the laterals' phases."""

    fit: Fit
    confidence: Floats
    phase_confidence: Floats


def grow_tree(start: Estimate, prior: Prior) -> Fit:
    """Also settles what concerns the whole feeder: lags, the laterals' phases, and the rotation."""
    fit = _settle(start.tidied(), prior, None)
    for change in (_with_lags, _relabelled):
        for _ in range(MAX_REPEATS):
            if not (other := change(fit)):
                break
            fit = _settle(other, fit.prior, fit.linear)
    if other := reversed_rotation(fit.estimate, fit.linear.moments, fit.prior):
        fit = _better(fit, _settle(other, fit.prior, fit.linear))
    if fit.linear.shows_unseen_load and (other := _regrown(fit, prior)):
        fit = _better(fit, _settle(other, prior, fit.linear))
    return fit


def sketch_tree(start: Estimate, prior: Prior) -> Fit:
    """A rough search, for a section of a large feeder."""
    return _settle(start.tidied(), prior, None, rough=True)


def regrow_tree(start: Estimate, prior: Prior) -> Fit:
    """The better of a search from this tree and one from a fresh tree."""
    fit = sketch_tree(start, prior)
    return _better(fit, _settle(_fresh_tree(fit, prior), prior, fit.linear, rough=True))


def finish_tree(fit: Fit, whole_feeder: bool) -> FinishedTree:
    """Search with each line's asymmetry and the final costs, and merge the doubtful branches.

    The asymmetry can bend to fit a wrong tree, and then holds it in place. So if a misfit is left,
    a second tree is grown under the priors that the first has taught, and the better is kept. A
    section's misfit mostly comes from subtrees that belong elsewhere, which no tree of it mends.
    """
    usual = ServicePrior.of(fit.tree_fit()).share >= 1 / 2
    service_cost = USUAL_SERVICE_COST if usual else BRANCH_COST
    prior = replace(
        fit.prior, main_cost=FINAL_MAIN_COST, service_cost=service_cost, transposed=False
    )
    last = partial(search_step, thorough=True)
    fit = iterate(fit.estimate, prior, fit.linear, search=last)
    can_bend = whole_feeder and fit.estimate.phasing.several_phases
    if can_bend and fit.linear.as_estimated().lacks_fit:
        fresh = _fresh_tree(fit, fit.prior)
        second = iterate(fresh, fit.prior, fit.linear, weighting=Linearised.annealed, search=last)
        fit = _better(fit, second)
    return merge_doubtful(fit)


def search_step(
    estimate: Estimate, moments: Moments, prior: Prior, thorough: bool = False
) -> Estimate:
    """Improve the tree, then the phases of its subtrees and meters, while the objective falls."""
    estimate = improve(estimate, moments, prior, thorough)
    for change in (with_better_turns, with_better_phases) * estimate.phasing.several_phases:
        for _ in range(MAX_REPEATS):
            if not (moved := change(estimate, moments, prior)):
                break
            moved = improve(moved, moments, prior)
            if objective(moved, moments, prior) >= objective(estimate, moments, prior):
                break
            estimate = moved
    return estimate


def _settle(
    estimate: Estimate, prior: Prior, before: Linearised | None, rough: bool = False
) -> Fit:
    return iterate(
        estimate,
        prior,
        before,
        weighting=Linearised.annealed,
        search=search_step,
        rough=rough,
    )


def _with_lags(fit: Fit) -> Estimate | None:
    observed, step = fit.estimate.observed, lag_step(fit.linear)
    observed = replace(observed, lag_weights=observed.lag_weights + step)
    return replace(fit.estimate, observed=observed) if step.any() else None


def _relabelled(fit: Fit) -> Estimate | None:
    return best_relabelling(fit.estimate, fit.linear, fit.prior)


def _fresh_tree(fit: Fit, prior: Prior) -> Estimate:
    bare = fit.estimate.with_branches(fit.estimate.feeds[:0], fit.estimate.impedance[:0])
    return first_tree(bare, estimate_shared(bare, prior), fit.linear.moments, prior)


def _regrown(fit: Fit, prior: Prior) -> Estimate | None:
    """A tree grown afresh under the fit's phases and noise, if it is better.

    Unseen load puts barriers around a wrong tree, such as one grown before its phases were known.
    """
    moments = fit.linear.moments
    step = joint_step(improve(_fresh_tree(fit, prior), moments, prior), moments, prior, rounds=1)
    return step.estimate if objective(step.estimate, moments, step.prior) < fit.objective else None


def _better(*fits: Fit) -> Fit:
    """Each is judged under the noise of each."""
    return min(
        fits,
        key=lambda fit: sum(objective(fit.estimate, f.linear.moments, fit.prior) for f in fits),
    )


def merge_doubtful(fit: Fit) -> FinishedTree:
    """A clear branch stays however doubtful, since leaving it out would misplace its impedance."""
    moments, scatter = fit.linear.moments, fit.snapshot_scatter
    model_error = MODEL_ERROR * fit.estimate.phasing.unbalanced
    for repeats_left in range(MAX_REPEATS, -1, -1):
        tree, estimate = fit.tree_fit(), fit.estimate
        placement = place_channels(estimate, moments, fit.prior)
        confidence = branch_confidence(with_model_error(tree, model_error, scatter), placement)
        doubtful = (confidence < LEAST_CONFIDENCE) & (tree.evidence < CLEAR_Z**2)
        doubtful &= ~estimate.is_source & ~fit.prior.recorded.has(estimate.feeds)
        if not (doubtful.any() and repeats_left):
            break
        kept = ~least_sure_apart(estimate, confidence, doubtful)
        rest = estimate.with_branches(estimate.feeds[kept], estimate.impedance[kept])
        rest = prune(rest, moments, replace(fit.prior, main_cost=0, service_cost=0))
        fit = replace(fit, posterior=joint_step(rest, moments, fit.prior, rounds=1))
    wary = fit.linear.beside_unseen_load().moments
    alone, together = (
        moves(estimate, wary, fit.prior).phase_confidence()
        for moves in (place_channels, turn_subtrees)
    )
    return FinishedTree(fit, confidence, np.minimum(alone, together))
