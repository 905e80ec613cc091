"""Least squares over a tree's branches, and the exact effect of adding or dropping some.

Each branch keeps the direction of its impedance here and has one unknown, its size. The aim is the
least weighted squared error plus a penalty per branch, with every size positive. A change is judged
with all other sizes refitted, which the sweep operator gives at the cost of a rank-one update.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.estimate import Estimate
from gridpipe.likelihood.normal import Effects, Moments, Weighed, invert
from gridpipe.likelihood.observations import Observations

LEAST_GAIN = 0.2  # in chi-square; smaller gains are not worth another round
# A candidate that the tree's branches reproduce to within this share has nothing of its own.
COLLINEAR = 1e-9
NONE = -1


@dataclass(frozen=True)
class Additions:
    """What each of some candidate branches would add to a tree.

    between: (branches, candidates), their block of the normal matrix.
    lean: (branches, candidates), how much each branch gives up per unit of a candidate.
    novelty, score: (candidates,), the information in a candidate that the tree lacks, and the
        residuals' pull on it. Alone it would lower the squared error by score^2 / novelty.
    """

    between: Floats
    lean: Floats
    novelty: Floats
    score: Floats

    def take(self, chosen: Ints | slice) -> "Additions":
        return Additions(*(values[..., chosen] for values in vars(self).values()))

    @staticmethod
    def join(parts: list["Additions"]) -> "Additions":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Additions(*(np.concatenate(values, axis=-1) for values in columns))

    @property
    def gain(self) -> Floats:
        return np.maximum(self.score, 0) ** 2 / self.novelty


@dataclass(frozen=True)
class TreeFit:
    """direction: (branches, 2). size, covariance: in units of it, so sizes are about r1."""

    observed: Observations
    moments: Moments
    estimate: Estimate
    direction: Complexes
    size: Floats
    covariance: Floats
    weighed: Weighed

    @property
    def evidence(self) -> Floats:
        """(branches,): the rise in squared error if the branch were dropped."""
        return self.size**2 / np.diag(self.covariance)

    @cached_property
    def _own_score(self) -> Floats:
        """Zero but for rounding, which matters on exact data."""
        return self.moments.score(self.weighed.effects)

    def effects(self, clades: Bools, direction: Complexes) -> Effects:
        return self.estimate.effects(self.observed, clades, direction)

    def additions(self, new: Weighed) -> Additions:
        between = self.weighed.normal(new.effects)
        lean = self.covariance @ between
        left = new.diagonal - np.einsum("ec,ec->c", between, lean)
        novelty = np.maximum(left, 0) + COLLINEAR * np.abs(new.diagonal) + 1e-300
        score = self.moments.score(new.effects) - self._own_score @ lean
        return Additions(between, lean, novelty, score)

    def exchange_gain(self, added: Additions) -> Floats:
        """(branches, candidates): the fall in squared error if the one replaces the other."""
        variance = np.diag(self.covariance)[:, None]
        return _exchange_gain(self.size[:, None], variance, added.lean, added.novelty, added.score)

    def stepwise(
        self, branches: Ints, new: Weighed, added: Additions, penalty: Floats
    ) -> "Stepwise":
        """Over these branches and then the candidates. The others stay, and are refitted."""
        novelty = new.normal(new.effects) - added.between.T @ added.lean
        novelty[np.diag_indices_from(novelty)] = added.novelty
        count = len(branches)
        table = np.zeros((count + len(novelty) + 1,) * 2, order="F")
        table[:count, :count] = -self.covariance[np.ix_(branches, branches)]
        table[:count, count:-1] = added.lean[branches]
        table[count:-1, :count] = added.lean[branches].T
        table[count:-1, count:-1] = novelty
        table[-1, :-1] = table[:-1, -1] = np.concatenate([self.size[branches], added.score])
        least_novelty = np.concatenate([np.zeros(count), 2 * COLLINEAR * new.diagonal + 1e-290])
        return Stepwise(table, count, least_novelty, penalty)

    def with_branches(self, clades: Bools, impedance: Complexes) -> Estimate:
        return replace(self.estimate, clades=clades, impedance=impedance)


def fit_tree(observed: Observations, moments: Moments, estimate: Estimate) -> TreeFit:
    typical = estimate.pool.direction
    size = np.linalg.norm(estimate.impedance, axis=1) / np.linalg.norm(typical)
    direction = estimate.impedance / np.where(size > 0, size, 1)[:, None]
    direction[size == 0] = typical
    effects = estimate.effects(observed, estimate.clades, direction)
    weighed = moments.weigh(effects)
    covariance = invert(weighed.normal(effects))
    size = size + covariance @ moments.at(effects.response(size)).score(effects)
    moments = moments.at(effects.response(size))
    return TreeFit(observed, moments, estimate, direction, size, covariance, weighed)


def _exchange_gain(
    size: Floats, variance: Floats, lean: Floats, novelty: Floats | float, score: Floats | float
) -> Floats:
    freed_score = np.maximum(score + lean * (size / variance), 0)
    return freed_score**2 / (novelty + lean**2 / variance) - size**2 / variance * (1 + COLLINEAR)


def best_moves(exchange: Floats, blocked: Bools, alone: Floats | float) -> tuple[Floats, Ints]:
    """Per candidate, the best gain and the branch that must go for it (or NONE).

    exchange, blocked: (branches, candidates), the latter where the two cannot be in one tree.
    """
    in_the_way = blocked.sum(axis=0)
    allowed = (in_the_way == 0) | (blocked & (in_the_way == 1))
    options = np.vstack(
        [np.where(allowed, exchange, -np.inf), np.where(in_the_way, -np.inf, alone)]
    )
    best = options.argmax(axis=0)
    return options.max(axis=0), np.where(best == len(exchange), NONE, best)


class Stepwise:
    """Stepwise regression by the sweep operator. `gain` totals the fall in the penalised error.

    For branches in the tree the table holds minus their covariance and, in its last column, their
    sizes. For the others it holds their novelty and their score.
    """

    def __init__(self, table: Floats, in_tree: int, least_novelty: Floats, penalty: Floats) -> None:
        self._table, self._least_novelty, self._penalty = table, least_novelty, penalty
        self.active = np.arange(len(table) - 1) < in_tree
        self.gain = 0.0

    @property
    def size(self) -> Floats:
        return self._table[:-1, -1]

    def is_novel(self, branch: int) -> bool:
        return bool(self._table[branch, branch] > self._least_novelty[branch])

    def toggle(self, branch: int) -> None:
        """Add the branch, or drop it."""
        column = self._table[:, branch].copy()
        pivot, sign = column[branch], -1 if self.active[branch] else 1
        self._table = blas.dger(-1 / pivot, column, column, a=self._table, overwrite_a=True)
        self._table[:, branch] = self._table[branch] = column * (sign / pivot)
        self._table[branch, branch] = -1 / pivot
        self.active[branch] ^= True
        self.gain += column[-1] ** 2 / pivot * (1 - sign * COLLINEAR) - sign * self._penalty[branch]

    def prune(self) -> list[int]:
        """Drop the weakest branch until all are positive and worth their penalty."""
        dropped = []
        while len(active := np.flatnonzero(self.active)):
            variance = np.maximum(-self._table[active, active], 1e-200)
            evidence = self.size[active] * np.abs(self.size[active]) / variance
            surplus = evidence - self._penalty[active]
            if surplus.min() > 0:
                break
            dropped.append(int(active[surplus.argmin()]))
            self.toggle(dropped[-1])
        return dropped

    def offer(self, branch: int, blocked: Bools) -> None:
        """Take the candidate in, alone or in exchange for one branch, if that pays."""
        if not self.is_novel(branch):
            return
        novelty, score = self._table[branch, branch], self.size[branch]
        active = np.flatnonzero(self.active)
        variance = -self._table[active, active]
        if (variance <= 0).any():  # rounding has eaten the table, and the next round starts afresh
            return
        exchange = _exchange_gain(
            self.size[active], variance, self._table[active, branch], novelty, score
        )
        exchange += self._penalty[active] - self._penalty[branch]
        alone = max(score, 0) ** 2 / novelty - self._penalty[branch]
        gain, leaving = best_moves(exchange[:, None], blocked[active, None], alone)
        if gain[0] <= LEAST_GAIN:
            return
        before = self.gain
        toggled = [branch] if leaving[0] == NONE else [int(active[leaving[0]]), branch]
        for each in toggled:
            self.toggle(each)
        toggled += self.prune()
        if self.gain - before <= LEAST_GAIN:
            for each in reversed(toggled):
                self.toggle(each)
