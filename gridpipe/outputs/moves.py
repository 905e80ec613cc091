"""Meters and laterals that two trees put in different places.

A tree makes claims about triples of meters: the paths to i and j share some resistance that the
path to k does not. A group has moved if each tree firmly claims something about its place that
the other does not hold. Merging a short branch only withdraws claims, and a bad joint only adds
them, so neither is a move. Junctions' names play no part, and impedances only weigh the claims.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.outputs.style import SURE
from gridpipe.outputs.wiring import Wiring

# A claim is firm if the branches behind it add up to this chi-square. The tree search keeps
# branches from about 12, and of thousands of claims noise carries none past 6 standard errors.
FIRM = 36.0
# No branch counts for more than this, and one on record counts for as much.
CERTAIN = 1e6
# Nor for less than this, so that a deeper bus always has more evidence above it.
FAINT = 1e-3


@dataclass(frozen=True)
class Place:
    """Where a group joins the rest of a tree, and the nearest meter to that bus."""

    bus: str
    neighbour: str


@dataclass(frozen=True)
class Move:
    """score: the firmness of the less firm tree, in standard errors."""

    meter_ids: tuple[str, ...]
    places: tuple[Place, Place]
    score: float


class _Claims:
    """One tree's claims about the meters that both trees have."""

    def __init__(self, wiring: Wiring, meter_ids: list[str]) -> None:
        self.wiring, self.meter_ids = wiring, meter_ids
        self.buses = wiring.buses(meter_ids)
        self.forks = wiring.forks[np.ix_(self.buses, self.buses)]
        self.resistance = wiring.levels(wiring.branches["r_ohm"])
        # (meters, meters): the evidence for the branches that two meters' paths share.
        self.shared = wiring.levels(_evidence(wiring))[self.forks]
        self.noise = wiring.meters["noise"].loc[meter_ids].to_numpy(float).clip(min=1)

    def laterals(self) -> list[tuple[int, ...]]:
        return [tuple(np.flatnonzero(fed).tolist()) for fed in self.wiring.tree.paths[self.buses].T]

    def together(self, group: Ints, rest: Ints) -> bool:
        """Whether the group joins the rest at one place, as far as the tree is firm."""
        return bool(np.ptp(self.shared[np.ix_(group, rest)], axis=0).max() <= FIRM)

    def about(self, meter: int, rest: Ints) -> Floats:
        """(2, rest, rest): the evidence that the meter shares with j what k does not, and that j
        shares with k what the meter does not. Where the tree does not say so, it is 0 or less.
        """
        own = self.shared[meter, rest]
        claims = [own[:, None] - own, self.shared[np.ix_(rest, rest)] - own[:, None]]
        return np.stack(claims) / self.noise[meter] ** 2

    def place(self, meter: int, rest: Ints) -> Place:
        bus = self.forks[meter, rest[np.argmax(self.shared[meter, rest])]]
        others, level = self.buses[rest], self.resistance
        distance = level[others] - 2 * level[self.wiring.forks[bus, others]]
        nearest = np.lexsort([-self.shared[meter, rest], distance])[0]
        return Place(self.wiring.tree.buses[bus], self.meter_ids[rest[nearest]])


def _evidence(wiring: Wiring) -> Floats:
    """(branches,): the chi-square with which a branch tells on which side of it one meter is."""
    tree, branches = wiring.tree, wiring.branches
    if not wiring.measured:
        return np.where(branches["r_ohm"].eq(0) & ~branches["x_ohm"].gt(0), 0, CERTAIN)
    # A branch's standard error pools all that meets at its ends. One meter has only its share.
    meeting = np.bincount(np.append(wiring.meters["bus"], tree.parent), minlength=len(tree.buses))
    above, below = meeting[tree.parent], meeting[1:]
    pooled = np.maximum(above * below / (above + below), 1)
    chi_square = (branches["r_ohm"] / branches["r_std_ohm"]).fillna(0).to_numpy() ** 2 / pooled
    return np.where(branches["confidence"] < SURE, FAINT, chi_square.clip(FAINT, CERTAIN))


def find_moves(first: Wiring, second: Wiring, meter_ids: list[str]) -> list[Move]:
    """Few groups of these meters whose moves explain the trees' disagreement.

    The group that accounts for the most disputed claims is taken out, until none is left.
    """
    trees = _Claims(first, meter_ids), _Claims(second, meter_ids)
    change = np.abs(np.subtract(*(tree.resistance[tree.forks] for tree in trees)))
    # Of two neighbours that swapped places, the one whose shared resistances changed has moved.
    weight = 1 + change / max(change.max(initial=0), np.finfo(float).tiny)
    heads = {
        i for i, meter in enumerate(meter_ids) if meter in (first.head_meter, second.head_meter)
    }
    groups = {(i,) for i in range(len(meter_ids))}.union(*(tree.laterals() for tree in trees))
    suspects = _suspects(trees)
    # Taking a group out never adds disputes, so each group's last count bounds its next.
    bound = {
        group: np.inf
        for group in sorted(groups, key=lambda group: (len(group), group))
        if suspects[list(group)].any() and heads.isdisjoint(group)
    }
    left, taken = np.ones(len(meter_ids), dtype=bool), []
    while True:
        best: tuple[float, float, Ints] | None = None
        for candidate in sorted(bound, key=lambda group: -bound[group]):
            if best and best[0] >= bound[candidate]:
                break
            group = np.array([meter for meter in candidate if left[meter]], dtype=np.int64)
            rest = np.setdiff1d(np.flatnonzero(left), group)
            if len(group) and len(rest) > 1:
                if not all(tree.together(group, rest) for tree in trees):
                    continue  # it may be, once another group is out
                bound[candidate], score = _disputes(trees, group, rest, weight)
            if not len(group) or len(rest) < 2 or not bound[candidate]:
                del bound[candidate]
            elif not best or bound[candidate] > best[0]:
                best = bound[candidate], score, group
        if not best:
            return _joined(trees, taken, np.flatnonzero(left))
        left[best[2]] = False
        taken.append(best[1:])


def _suspects(trees: tuple[_Claims, _Claims]) -> Bools:
    """(meters,): whether one tree firmly orders the others' forks from a meter's path in a way that
    the other does not. This is quick to find, and every move shows in it.
    """
    suspects = np.zeros(len(trees[0].buses), dtype=bool)
    for claiming, other in (trees, trees[::-1]):
        order = np.lexsort([-claiming.shared, other.shared])
        evidence = np.take_along_axis(claiming.shared, order, axis=1)
        suspects |= (np.maximum.accumulate(evidence, axis=1) - evidence > FIRM).any(axis=1)
    return suspects


def _disputes(
    trees: tuple[_Claims, _Claims], group: Ints, rest: Ints, weight: Floats
) -> tuple[float, float]:
    """The weighted count of disputed claims about a group, 0 unless both trees make some, and the
    move's score.
    """
    meter = int(group[np.argmin(trees[0].noise[group] * trees[1].noise[group])])
    first, second = (tree.about(meter, rest) for tree in trees)
    claimed = [first * (second <= 0), second * (first <= 0)]
    firmness = min(claims.max() for claims in claimed)
    if firmness <= FIRM:
        return 0, 0
    disputed = ((claimed[0] > FIRM) | (claimed[1] > FIRM)).sum(axis=0)
    witnessed = disputed.sum(axis=0) + disputed.sum(axis=1)
    return len(group) * float(witnessed @ weight[meter, rest]), float(np.sqrt(firmness))


def _joined(
    trees: tuple[_Claims, _Claims], taken: list[tuple[float, Ints]], rest: Ints
) -> list[Move]:
    """The moves, as one where groups left one place for the same other place."""
    moves: list[tuple[float, Ints]] = []
    for score, group in taken:
        for i, (other_score, other) in enumerate(moves):
            both = np.union1d(group, other)
            if all(tree.together(both, rest) for tree in trees):
                moves[i] = max(score, other_score), both
                break
        else:
            moves.append((score, group))
    first, second = trees
    return [
        Move(
            tuple(first.meter_ids[meter] for meter in group),
            (first.place(group[0], rest), second.place(group[0], rest)),
            score,
        )
        for score, group in moves
    ]
