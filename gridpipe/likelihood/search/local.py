"""Improve the tree under one linearisation: local moves, and larger ones where those are stuck."""

from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.likelihood.fitting.stepwise import (
    COLLINEAR,
    LEAST_FALL,
    Additions,
    TreeFit,
    best_moves,
    fit_sizes,
)
from gridpipe.likelihood.model.estimate import Estimate, nest, within
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.numerics import for_ranking
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.search.cables import freed_totals, joined_cables, split_pairs
from gridpipe.likelihood.search.candidates import conflicts, neighbouring_sets
from gridpipe.likelihood.search.regraft import regraft

MAX_ROUNDS = 60
CABLES_TRIED = 3
CANDIDATES_AT_ONCE = 1000  # bounds the memory of one evaluation


@dataclass(frozen=True)
class Neighbourhood:
    """Candidate branches near a tree, and what each would add."""

    feeds: Bools
    direction: Complexes
    added: Additions


def survey(fit: TreeFit, near: Bools | None = None) -> Neighbourhood:
    """near: (branches + 1,), the buses to look at, with the root last; all by default."""
    near = np.ones(len(fit.size) + 1, dtype=bool) if near is None else near
    feeds, origin = neighbouring_sets(fit.estimate.feeds, *_pair_scores(fit), near)
    possible = fit.estimate.admits(feeds)
    feeds, origin = feeds[possible], origin[possible]
    direction = fit.typical(feeds)
    inherits = np.append(~fit.estimate.is_source, False)[origin]
    direction[inherits] = fit.direction[origin[inherits]]
    around = Neighbourhood(feeds, direction, _additions(fit, feeds, direction))
    return _with_primaries(fit, around) if fit.estimate.shifted.any() else around


def _with_primaries(fit: TreeFit, around: Neighbourhood) -> Neighbourhood:
    """With each candidate above the delta-wye banks that does better there than below them."""
    either = np.flatnonzero(fit.estimate.may_be_primary(around.feeds))
    feeds, chosen = around.feeds[either], np.arange(len(around.feeds))
    direction = fit.prior.typical(fit.estimate, feeds, primary=True)
    added = _additions(fit, feeds, direction)
    better = _best_fall(fit, feeds, added) > _best_fall(fit, feeds, around.added.take(either))
    chosen[either[better]] = len(chosen) + np.flatnonzero(better)
    direction, added = (
        np.vstack([around.direction, direction]),
        Additions.join([around.added, added]),
    )
    return Neighbourhood(around.feeds, direction[chosen], added.take(chosen))


def _additions(fit: TreeFit, feeds: Bools, direction: Complexes) -> Additions:
    parts = np.array_split(np.arange(len(feeds)), 1 + len(feeds) // CANDIDATES_AT_ONCE)
    return Additions.join(
        [fit.additions(fit.weigh(feeds[each], direction[each])) for each in parts]
    )


def _best_fall(fit: TreeFit, feeds: Bools, added: Additions) -> Floats:
    """(candidates,): in the objective, if it is added or takes a branch's place."""
    exchange = fit.exchange_fall(added) + fit.cost[:, None]
    return best_moves(exchange, conflicts(fit.estimate.feeds, feeds), added.fall)[0] - added.cost


def _pair_scores(fit: TreeFit) -> tuple[Floats, Floats]:
    """(meters, meters) twice: the score of impedance shared by two meters, and its variance."""
    estimate, moments = fit.estimate, fit.moments
    meters = np.eye(len(estimate.observed.meter_ids), dtype=bool)
    mains = np.repeat(fit.prior.typical_main(estimate.phasing)[None], len(meters), axis=0)
    single = estimate.effects(meters, mains)
    score = (single.voltages @ moments.cross @ single.loads.transpose(0, 2, 1)).sum(axis=0)
    voltage = single.voltages**2 @ np.einsum("bcc->c", moments.precision)
    variance = voltage.T @ (single.loads**2 @ np.einsum("bcc->c", moments.gram))
    # Where a load's effect on a voltage cancels, as between two phases on the third, what is left
    # of the score is rounding error, and must not be measured against itself.
    variance += COLLINEAR * variance.max(axis=0)
    return score + score.T, variance + variance.T


def prune(estimate: Estimate, moments: Moments, prior: Prior) -> Estimate:
    """The tree refitted, without the branches that are negative or not worth their cost.

    A new branch that may be above delta-wye banks or below one is fitted as a mix of both.
    """
    unsized = ~estimate.impedance.any(axis=(1, 2))
    if len(either := estimate.feeds[unsized & estimate.may_be_primary(estimate.feeds)]):
        as_primary = COLLINEAR * prior.typical(estimate, either, primary=True)
        estimate = estimate.with_branches(
            np.vstack([estimate.feeds, either]), np.vstack([estimate.impedance, as_primary])
        )
    nowhere = np.zeros(len(estimate.feeds) + 1, dtype=bool)
    return _local_round(fit_sizes(estimate, moments, prior), nowhere)[0].tidied()


def improve(estimate: Estimate, moments: Moments, prior: Prior, thorough: bool = False) -> Estimate:
    """A tree whose objective no local move, and no promising larger one, makes lower.

    thorough: whether to judge the regrafts that the residuals point to only faintly.
    """
    near = np.ones(len(estimate.feeds) + 1, dtype=bool)
    refused: set[bytes] = set()
    for rounds_left in range(MAX_ROUNDS, -1, -1):
        fit = fit_sizes(estimate, moments, prior)
        estimate, changed = _local_round(fit, near)
        if not len(changed) and rounds_left:
            estimate, changed = regraft(fit, refused, thorough)
        if not len(changed) and rounds_left:
            estimate, changed = _change_cables(fit)
        if not len(changed):
            break
        near = _buses_near(estimate.feeds, changed)
    return estimate


def _change_cables(fit: TreeFit) -> tuple[Estimate, Bools]:
    """The first of the moves in `cables` that pays, and its new sets of meters."""
    estimate, moments, prior = fit.estimate, fit.moments, fit.prior
    kinds = (joined_cables, split_pairs, freed_totals)
    moves = (islice(each(estimate), CABLES_TRIED) for each in kinds)
    for moved in chain(*moves) if estimate.phasing.several_phases else ():
        pruned = prune(moved, moments, prior)
        if objective(pruned, moments, prior) < objective(estimate, moments, prior) - LEAST_FALL:
            is_new = [row.tobytes() not in estimate.branch_sets for row in pruned.feeds]
            return pruned, pruned.feeds[is_new]
    return estimate, estimate.feeds[:0]


def _local_round(fit: TreeFit, near: Bools) -> tuple[Estimate, Bools]:
    """Offer the promising candidates, best first. Also gives the sets of meters to look at next."""
    around, in_tree = survey(fit, near), len(fit.size)
    fall = _best_fall(fit, around.feeds, around.added)
    order = np.argsort(-for_ranking(fall), kind="stable")
    chosen = order[: min((fall > LEAST_FALL).sum(), 2 * around.feeds.shape[1])]

    offered, direction = around.feeds[chosen], around.direction[chosen]
    feeds = np.vstack([fit.estimate.feeds, offered])
    new = fit.weigh(offered, direction)
    added = around.added.take(chosen)
    steps = fit.stepwise(np.arange(in_tree), new.normal(new.effects), added)
    steps.prune()
    for candidate, in_the_way in enumerate(conflicts(offered, feeds), start=in_tree):
        steps.offer(candidate, in_the_way)

    kept = steps.active
    impedance = np.vstack([fit.direction, direction]) * steps.size[:, None, None]
    changed = feeds[kept != (np.arange(len(feeds)) < in_tree)]
    again = np.vstack([changed, offered]) if len(changed) else changed
    return fit.estimate.with_branches(feeds[kept], impedance[kept]), again


def _buses_near(feeds: Bools, changed: Bools) -> Bools:
    """(branches + 1,): the buses at which the changed sets of meters hang, and their neighbours."""
    parent = nest(feeds)[0]
    holds = np.vstack([feeds, np.ones(feeds.shape[1], dtype=bool)])
    covers = within(changed, holds).T
    near = np.zeros(len(holds), dtype=bool)
    near[np.where(covers, holds.sum(axis=1, keepdims=True), np.inf).argmin(axis=0)] = True
    wider = near.copy()
    wider[:-1] |= near[parent]
    wider[parent[near[:-1]]] = True
    return wider
