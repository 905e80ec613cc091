"""Improve the tree under one linearisation: local moves, and regrafts where those are stuck."""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.likelihood.candidates import conflicts, neighbouring_clades
from gridpipe.likelihood.estimate import Estimate, nest, within
from gridpipe.likelihood.normal import Moments
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.priors import Penalty
from gridpipe.likelihood.regraft import regraft
from gridpipe.likelihood.stepwise import LEAST_GAIN, Additions, TreeFit, best_moves, fit_tree

MAX_ROUNDS = 30
MAX_REGRAFTS = 4
CANDIDATES_AT_ONCE = 1000  # bounds the memory of one evaluation


@dataclass(frozen=True)
class Neighbourhood:
    """Candidate branches near a tree, and what each would add."""

    clades: Bools
    direction: Complexes
    added: Additions


def survey(fit: TreeFit, near: Bools | None = None) -> Neighbourhood:
    """near: (branches + 1,), the buses to look at, with the root last; all by default."""
    near = np.ones(len(fit.size) + 1, dtype=bool) if near is None else near
    clades, origin = neighbouring_clades(fit.estimate.clades, *_pull(fit), near)
    if not fit.observed.has_head:  # nothing shows the impedance above the first junction
        clades, origin = clades[~clades.all(axis=1)], origin[~clades.all(axis=1)]
    direction = np.vstack([fit.direction, fit.estimate.pool.direction])[origin]
    parts = np.array_split(np.arange(len(clades)), 1 + len(clades) // CANDIDATES_AT_ONCE)
    added = [fit.additions(fit.moments.weigh(fit.effects(clades[p], direction[p]))) for p in parts]
    return Neighbourhood(clades, direction, Additions.join(added))


def _pull(fit: TreeFit) -> tuple[Floats, Floats]:
    """(meters, meters) twice: the score of impedance shared by two meters, and its variance."""
    meters, moments = np.eye(len(fit.observed.meter_ids), dtype=bool), fit.moments
    single = fit.effects(meters, np.tile(fit.estimate.pool.direction, (len(meters), 1)))
    pull = (single.sight @ moments.cross @ single.loading.transpose(0, 2, 1)).sum(axis=0)
    voltage = single.sight**2 @ np.einsum("bcc->c", moments.precision)
    noise = voltage.T @ (single.loading**2 @ np.einsum("bcc->c", moments.gram))
    return pull + pull.T, noise + noise.T


def service_sizes(fit: TreeFit) -> tuple[Floats, Floats]:
    """Each meter's own branch and its standard error, as in the tree or as if added to it."""
    single = fit.estimate.clades.sum(axis=1) == 1
    lacking = np.eye(len(fit.observed.meter_ids), dtype=bool)
    lacking = lacking[~fit.estimate.clades[single].any(axis=0)]
    direction = np.tile(fit.estimate.pool.direction, (len(lacking), 1))
    added = fit.additions(fit.moments.weigh(fit.effects(lacking, direction)))
    size = np.concatenate([fit.size[single], added.score / added.novelty])
    return size, np.sqrt(np.concatenate([np.diag(fit.covariance)[single], 1 / added.novelty]))


def prune(
    observed: Observations, moments: Moments, estimate: Estimate, penalty: Penalty
) -> Estimate:
    """The tree refitted, without the branches that are negative or not worth the penalty."""
    nowhere = np.zeros(len(estimate.clades) + 1, dtype=bool)
    return _local_round(fit_tree(observed, moments, estimate), nowhere, penalty)[0]


def improve(
    observed: Observations, moments: Moments, estimate: Estimate, penalty: Penalty
) -> Estimate:
    """A tree that no local move, and no promising regraft, makes better."""
    near = np.ones(len(estimate.clades) + 1, dtype=bool)
    for regrafts_left in range(MAX_REGRAFTS, -1, -1):
        for _ in range(MAX_ROUNDS):
            fit = fit_tree(observed, moments, estimate)
            estimate, changed = _local_round(fit, near, penalty)
            if not len(changed):
                break
            near = _buses_near(estimate.clades, changed)
        if len(changed) or not regrafts_left:
            break
        moved, changed = regraft(fit, penalty)
        if not len(changed):
            break
        estimate, near = moved, _buses_near(moved.clades, changed)
    return estimate


def _local_round(fit: TreeFit, near: Bools, penalty: Penalty) -> tuple[Estimate, Bools]:
    """Offer the promising candidates, best first. Also gives the sets of meters to look at next."""
    around, in_tree = survey(fit, near), len(fit.size)
    blocked = conflicts(fit.estimate.clades, around.clades)
    exchange = fit.exchange_gain(around.added) + penalty.of(fit.estimate.clades)[:, None]
    gain = best_moves(exchange, blocked, around.added.gain)[0] - penalty.of(around.clades)
    chosen = np.argsort(-gain)[: min((gain > LEAST_GAIN).sum(), len(fit.observed.meter) + 20)]

    offered = around.clades[chosen]
    new = fit.moments.weigh(fit.effects(offered, around.direction[chosen]))
    clades = np.vstack([fit.estimate.clades, offered])
    steps = fit.stepwise(np.arange(in_tree), new, around.added.take(chosen), penalty.of(clades))
    steps.prune()
    for candidate, in_the_way in enumerate(conflicts(offered, clades), start=in_tree):
        steps.offer(candidate, in_the_way)

    kept = steps.active
    impedance = np.vstack([fit.direction, around.direction[chosen]]) * steps.size[:, None]
    changed = clades[kept != (np.arange(len(clades)) < in_tree)]
    again = np.vstack([changed, offered]) if len(changed) else changed
    return fit.with_branches(clades[kept], impedance[kept]), again


def _buses_near(clades: Bools, changed: Bools) -> Bools:
    """(branches + 1,): the buses at which the changed sets of meters hang, and their neighbours."""
    parent = nest(clades)[0]
    holds = np.vstack([clades, np.ones(clades.shape[1], dtype=bool)])
    covers = within(changed, holds).T
    near = np.zeros(len(holds), dtype=bool)
    near[np.where(covers, holds.sum(axis=1, keepdims=True), np.inf).argmin(axis=0)] = True
    wider = near.copy()
    wider[:-1] |= near[parent]
    wider[parent[near[:-1]]] = True
    return wider
