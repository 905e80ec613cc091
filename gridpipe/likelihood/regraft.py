"""Move a subtree to a distant part of the tree, past the barriers that stop local moves.

Every subtree is first tried at every place with the other impedances held, which has a closed form.
The most promising moves are then judged exactly, with all sizes refitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.candidates import conflicts
from gridpipe.likelihood.estimate import Estimate, nest, within
from gridpipe.likelihood.priors import Penalty
from gridpipe.likelihood.stepwise import TreeFit

# Moves judged exactly: this many, and one more for every few meters.
LEAST_TRIALS = 24
METERS_PER_TRIAL = 5
MOVES_AT_ONCE = 50
LEAST_GAIN = 1.0  # in chi-square


@dataclass(frozen=True)
class _Move:
    """leaving: the branches that go. touched: those and their neighbours.

    impedance: of the new branches. Until the move is judged, only its direction counts.
    """

    leaving: Ints
    touched: Ints
    clades: Bools
    impedance: Complexes


def regraft(fit: TreeFit, penalty: Penalty) -> tuple[Estimate, Bools]:
    """The tree after the regrafts that pay and do not interfere, and the sets of meters changed."""
    clades = fit.estimate.clades
    parent, home = nest(clades)
    above = within(clades, clades)
    alone = np.flatnonzero(~clades[clades.sum(axis=1) == 1].any(axis=0))
    movers = np.vstack([clades, np.eye(clades.shape[1], dtype=bool)[alone]])
    direction = np.vstack([fit.direction, np.tile(fit.estimate.pool.direction, (len(alone), 1))])
    start = np.concatenate([parent, home[alone]])
    moves = [
        _plan(fit, parent, movers[mover], direction[mover], above[target], target, start[mover])
        for mover, target in _promising(fit, movers, direction, start, above)
    ]

    judged = [
        pair
        for first in range(0, len(moves), MOVES_AT_ONCE)
        for pair in _judge(fit, moves[first : first + MOVES_AT_ONCE], penalty)
    ]
    kept, busy = np.ones(len(clades), dtype=bool), np.zeros(len(clades), dtype=bool)
    new_clades, new_impedance = clades[:0], fit.direction[:0]
    for gain, move in sorted(judged, key=lambda pair: -pair[0]):
        if gain <= LEAST_GAIN:
            break
        staying = np.vstack(
            [clades[kept & ~np.isin(np.arange(len(kept)), move.leaving)], new_clades]
        )
        if busy[move.touched].any() or conflicts(move.clades, staying).any():
            continue
        if (move.clades[:, None] == new_clades).all(axis=2).any():
            continue
        busy[move.touched], kept[move.leaving] = True, False
        new_clades = np.vstack([new_clades, move.clades])
        new_impedance = np.vstack([new_impedance, move.impedance])
    impedance = np.vstack([(fit.direction * fit.size[:, None])[kept], new_impedance])
    estimate = fit.with_branches(np.vstack([clades[kept], new_clades]), impedance)
    return estimate, np.vstack([clades[~kept], new_clades])


def _promising(
    fit: TreeFit, movers: Bools, direction: Complexes, start: Ints, above: Bools
) -> list[tuple[int, int]]:
    """Pairs of a mover and the branch to hang it on. above[e, f]: f is e, or lies above it."""
    branches = len(above)
    if not branches:
        return []
    # The places are each branch's end, each branch's middle, and the root.
    places = np.vstack([above, above - np.eye(branches) / 2, np.zeros(branches)]) * fit.size
    pull, cost = _held_move(fit, movers, direction, start, places)
    clades = fit.estimate.clades
    inside = within(clades, movers).T
    here = np.arange(branches) == start[:, None]
    barred = np.hstack([inside | here, inside])
    pull, cost = pull[:, :-1], np.maximum(cost[:, :-1], 1e-300)
    # The best place with sizes held, and the one that the residuals point to most clearly.
    gain = np.where(barred, -np.inf, 2 * pull - cost)
    clarity = np.where(barred, -np.inf, pull / np.sqrt(cost))
    mover = np.tile(np.arange(len(movers)), 2)
    place = np.concatenate([gain.argmax(axis=1), clarity.argmax(axis=1)])
    order = np.argsort(-clarity[mover, place])
    order = order[clarity[mover, place][order] > 0]
    pairs = dict.fromkeys(zip(mover[order], place[order] % branches, strict=True))
    return list(pairs)[: LEAST_TRIALS + movers.shape[1] // METERS_PER_TRIAL]


def _held_move(
    fit: TreeFit, movers: Bools, direction: Complexes, start: Ints, places: Floats
) -> tuple[Floats, Floats]:
    """(movers, places) twice: a move's score and its squared norm, with the mover's stem free.

    A move changes the mover's rows of the response by the difference between the two places'
    loadings, and its columns by the difference between their sights.
    """
    own, tree = fit.moments.weigh(fit.effects(movers, direction)), fit.weighed
    u, w = own.effects.sight, own.effects.loading
    place_u, place_w = places @ tree.effects.sight, places @ tree.effects.loading
    every = np.arange(len(movers))

    def from_start(values: Floats) -> Floats:
        return values - values[every, start][:, None]

    def distance(gram: Floats) -> Floats:
        own_terms = np.diag(gram)
        return own_terms + own_terms[start, None] - gram[start] - gram.T[start]

    cross = fit.moments.cross
    by_phase = u @ cross @ place_w.mT + w @ cross.T @ place_u.mT
    pull = from_start(by_phase.sum(axis=0))
    cost, with_stem = np.zeros(pull.shape), np.zeros(pull.shape)
    for band, p in product(range(len(own.sight)), range(len(u))):
        weighed_u, weighed_w = places @ tree.sight[band, p], places @ tree.loading[band, p]
        for q in range(len(u)):
            uu = np.einsum("mc,mc->m", own.sight[band, p], u[q])[:, None]
            ww = np.einsum("mc,mc->m", own.loading[band, p], w[q])[:, None]
            w_to_place = from_start(w[q] @ weighed_w.T)
            u_to_place = from_start(own.sight[band, p] @ place_u[q].T)
            cost += uu * distance(weighed_w @ place_w[q].T) + 2 * u_to_place * w_to_place
            cost += ww * distance(weighed_u @ place_u[q].T)
            with_stem += uu * w_to_place + ww * u_to_place
    stem = with_stem / (own.diagonal[:, None] + 1e-300)
    return pull - stem * fit.moments.score(own.effects)[:, None], cost - stem * with_stem


def _plan(
    fit: TreeFit,
    parent: Ints,
    mover: Bools,
    stem: Complexes,
    above: Bools,
    target: int,
    start: int,
) -> _Move:
    """The branches that change when the mover hangs, by a stem, from the middle of the target."""
    clades = fit.estimate.clades
    outside = np.count_nonzero(clades & ~mover, axis=1) > 0
    moved = np.where(outside[:, None], (clades & ~mover) | (above[:, None] & mover), clades)
    wanted = np.vstack([moved, clades[target] & ~mover, mover])
    direction = np.vstack([fit.direction, fit.direction[target], stem])
    differs = np.flatnonzero((moved != clades).any(axis=1))
    present = {row.tobytes(): e for e, row in enumerate(clades)}
    fresh = {wanted[e].tobytes(): e for e in [*differs, len(clades), len(clades) + 1]}
    leaving = np.array([e for e in differs if clades[e].tobytes() not in fresh], dtype=np.int64)
    new = [e for key, e in fresh.items() if key not in present]
    if not fit.observed.has_head:
        new = [e for e in new if not wanted[e].all()]
    core = np.concatenate([differs, [target, start]])
    touched = np.isin(parent, core)
    touched[core[core >= 0]] = True
    touched[parent[differs][parent[differs] >= 0]] = True
    return _Move(leaving, np.flatnonzero(touched), wanted[new], direction[new])


def _judge(fit: TreeFit, moves: list[_Move], penalty: Penalty) -> Iterator[tuple[float, _Move]]:
    """Each move's gain, and the move as sized and pruned."""
    clades, direction = (
        np.vstack([m.clades for m in moves]),
        np.vstack([m.impedance for m in moves]),
    )
    new = fit.moments.weigh(fit.effects(clades, direction))
    added, ends = fit.additions(new), np.cumsum([len(move.clades) for move in moves])
    for move, end in zip(moves, ends, strict=True):
        own, count = slice(end - len(move.clades), end), len(move.touched)
        cost = penalty.of(np.vstack([fit.estimate.clades[move.touched], move.clades]))
        steps = fit.stepwise(move.touched, new.take(own), added.take(own), cost)
        for leaving in np.searchsorted(move.touched, move.leaving):
            steps.toggle(leaving)
        for branch in range(count, len(steps.active)):
            if steps.is_novel(branch):
                steps.toggle(branch)
        steps.prune()
        kept = steps.active[count:]
        impedance = (move.impedance * steps.size[count:, None])[kept]
        gone = move.touched[~steps.active[:count]]
        yield steps.gain, _Move(gone, move.touched, move.clades[kept], impedance)
