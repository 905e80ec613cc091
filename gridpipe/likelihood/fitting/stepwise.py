"""Least squares over a tree's branches, and the exact effect of adding or dropping some.

Each branch keeps the direction of its impedance here and has one unknown, its size. The aim is the
least objective with every size positive. A change is judged with all other sizes refitted, which
the sweep operator of stepwise regression gives at the cost of a rank-one update.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas
from scipy.optimize import nnls

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.impedance import ONE_PHASE, SEVERAL_PHASES
from gridpipe.likelihood.model.jacobian import Moments, Weighted
from gridpipe.likelihood.model.numerics import TINY, invert
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.model.recorded import RecordPull

LEAST_FALL = 0.2  # in the objective; less is not worth another round
# A candidate that the tree's branches reproduce to within this share has nothing of its own.
COLLINEAR = 1e-9
NONE = -1
# An impedance is a positive mix of these. A neutral adds to the zero sequence. The grid above a
# delta-wye transformer adds reactance to all but that.
_SELF, _ZERO_SEQUENCE = np.eye(3), np.full((3, 3), 1 / 3)
LINE_PARTS = np.array([_SELF, 1j * _SELF, _ZERO_SEQUENCE, 1j * _ZERO_SEQUENCE])
SOURCE_PARTS = np.array([*LINE_PARTS[:3], 1j * (_SELF - _ZERO_SEQUENCE)])


@dataclass(frozen=True)
class Candidates(Weighted):
    """Branches that a tree lacks. cost: (candidates,), of having each."""

    pull: RecordPull
    cost: Floats


@dataclass(frozen=True)
class Additions:
    """What each of some candidate branches would add to a tree.

    between: (parameters, candidates), their block of the normal matrix.
    transfer: (parameters, candidates), how much each parameter gives up per unit of a candidate.
    information, score: (candidates,), what the readings say of a candidate beyond the tree.
        Alone it would have the size score / information. A record counts as a reading.
    cost: (candidates,), of having each.
    """

    between: Floats
    transfer: Floats
    information: Floats
    score: Floats
    cost: Floats

    def take(self, chosen: Ints | slice) -> "Additions":
        return Additions(*(values[..., chosen] for values in vars(self).values()))

    @staticmethod
    def join(parts: list["Additions"]) -> "Additions":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Additions(*(np.concatenate(values, axis=-1) for values in columns))

    @property
    def fall(self) -> Floats:
        """(candidates,): in the chi-square, if it alone were added."""
        return np.maximum(self.score, 0) ** 2 / self.information


@dataclass(frozen=True)
class TreeFit:
    """A tree's parameters under one linearisation: its branches' sizes, and perhaps more.

    direction: (branches, 3, 3), each branch's impedance per unit of `size`.
    score, covariance: of the parameters, at the response of `moments`.
    variance: (branches,), of the sizes.
    to_sizes: (branches, parameters), the sizes as linear functions of the parameters.
    normal_with: gives the normal matrix between the parameters and other effects.
    pull: that of the records on the sizes, which the score and the covariance include.
    """

    estimate: Estimate
    moments: Moments
    prior: Prior
    direction: Complexes
    size: Floats
    score: Floats
    covariance: Floats
    variance: Floats
    to_sizes: sparse.csr_array
    normal_with: Callable[[Weighted], Floats]
    pull: RecordPull

    @property
    def evidence(self) -> Floats:
        """(branches,): the rise in chi-square if the branch were dropped."""
        return self.size**2 / self.variance

    @cached_property
    def cost(self) -> Floats:
        """(branches,). The source always has an impedance, so that is never worth dropping."""
        cost = self.prior.branch_cost(self.estimate.feeds) + self.pull.cost
        return np.where(self.estimate.is_source, -np.inf, cost)

    def with_variance(self, variance: Floats, before: Floats) -> "TreeFit":
        """A record is part of the `evidence`, and its cost has to cancel that part as before."""
        pull = replace(self.pull, cost=self.pull.cost * np.minimum(before / variance, 1))
        return replace(self, variance=variance, pull=pull)

    def typical(self, feeds: Bools) -> Complexes:
        return self.prior.typical(self.estimate, feeds)

    def weigh(self, feeds: Bools, direction: Complexes) -> Candidates:
        new = self.moments.weigh(self.estimate.effects(feeds, direction))
        pull = self.prior.recorded.pull(self.estimate, feeds, direction)
        cost = self.prior.branch_cost(feeds) + pull.cost
        return Candidates(new.effects, new.voltages, new.loads, pull, cost)

    def additions(self, new: Candidates) -> Additions:
        between = self.normal_with(new)
        transfer = self.covariance @ between
        left = new.diagonal - np.einsum("ec,ec->c", between, transfer)
        information = np.maximum(left, 0) + COLLINEAR * np.abs(new.diagonal) + TINY
        score = self.moments.score(new.effects) - self.score @ transfer
        information += new.pull.precision
        score += new.pull.precision * new.pull.target
        return Additions(between, transfer, information, score, new.cost)

    def exchange_fall(self, added: Additions) -> Floats:
        """(branches, candidates): the fall in chi-square if the candidate replaces the branch."""
        size, variance = self.size[:, None], self.variance[:, None]
        transfer = self.to_sizes @ added.transfer
        return _exchange_fall(size, variance, transfer, added.information, added.score)

    def stepwise(self, branches: Ints, among: Floats, added: Additions) -> "Stepwise":
        """Over these branches and then the candidates, for a fit of the sizes alone.

        among: the candidates' own block of the normal matrix.
        """
        information = among - added.between.T @ added.transfer
        information[np.diag_indices_from(information)] = added.information
        count = len(branches)
        table = np.zeros((count + len(information) + 1,) * 2, order="F")
        table[:count, :count] = -self.covariance[np.ix_(branches, branches)]
        table[:count, count:-1] = added.transfer[branches]
        table[count:-1, :count] = added.transfer[branches].T
        table[count:-1, count:-1] = information
        table[-1, :-1] = table[:-1, -1] = np.concatenate([self.size[branches], added.score])
        least = np.concatenate([np.zeros(count), 2 * (COLLINEAR * np.diag(among) + TINY)])
        return Stepwise(table, count, least, np.concatenate([self.cost[branches], added.cost]))


def sizes_and_directions(estimate: Estimate, prior: Prior) -> tuple[Floats, Complexes]:
    """A branch with a negative resistance gets the size 0 and the typical direction."""
    size = prior.size(estimate) * estimate.is_resistive
    direction = estimate.impedance / np.where(size > 0, size, 1)[:, None, None]
    if not size.all():
        direction[size == 0] = prior.typical(estimate, estimate.feeds[size == 0])
    return size, direction


def fit_sizes(estimate: Estimate, moments: Moments, prior: Prior) -> TreeFit:
    """The sizes that fit best, with the directions held. They may come out negative."""
    size, direction = sizes_and_directions(estimate, prior)
    effects = estimate.effects(estimate.feeds, direction)
    weighted = moments.weigh(effects)
    pull = prior.recorded.pull(estimate, estimate.feeds, direction, size)
    covariance = invert(weighted.normal(effects) + np.diag(pull.precision))

    def score(moments: Moments, size: Floats) -> Floats:
        return moments.score(effects) + pull.precision * (pull.target - size)

    size = size + covariance @ score(moments.at(effects.response(size)), size)
    moments = moments.at(effects.response(size))
    return TreeFit(
        estimate=estimate.with_branches(estimate.feeds, direction * size[:, None, None]),
        moments=moments,
        prior=prior,
        direction=direction,
        size=size,
        score=score(moments, size),  # zero but for rounding, which matters on exact data
        covariance=covariance,
        variance=np.diag(covariance),
        to_sizes=sparse.eye_array(len(size), format="csr"),
        normal_with=lambda new: weighted.normal(new.effects),
        pull=pull,
    )


def with_new_source(
    estimate: Estimate, moments: Moments, prior: Prior, *, naming: bool = False
) -> Estimate:
    """With the sizes refitted, and the source's impedance fitted afresh from its parts.

    The source bends to make up for wrong phases, and would not speak for the right ones as it is.
    naming: to judge the phases' names. A branch that feeds all customers is then renewed too, as it
    bends the other way. Otherwise the mutual reactance stays positive: a negative one would hide
    the wrong rotation from the search.
    """
    feeds, customers = estimate.feeds, estimate.observed.customers
    is_trunk = feeds[:, :customers].all(axis=1)
    renewed = estimate.is_source | (is_trunk & naming & estimate.shows_unbalance)
    source = np.ones((int(estimate.shows_unbalance), feeds.shape[1]), dtype=bool)
    new = np.vstack([feeds[renewed & ~estimate.is_source], source])
    # Only a current in the neutral shows the zero sequence. Without one it follows by convention.
    sources = SOURCE_PARTS if naming else SEVERAL_PHASES[:4]
    parts = [
        (sources if neutral else sources[:2]) if top else (LINE_PARTS if neutral else ONE_PHASE[:2])
        for top, neutral in zip(map(all, new), estimate.loads_neutral(new), strict=True)
    ]
    owner = np.repeat(np.arange(len(new)), list(map(len, parts)))
    start = estimate.with_branches(
        np.vstack([feeds[~renewed], new[owner]]),
        np.vstack([estimate.impedance[~renewed], *(COLLINEAR * own for own in parts)]),
    )
    fit, kept = fit_sizes(start, moments, prior), np.count_nonzero(~renewed)
    size = non_negative(fit.size, fit.covariance, np.arange(kept, len(fit.size)))
    impedance = fit.direction * size[:, None, None]
    summed = np.tensordot(np.arange(len(new))[:, None] == owner, impedance[kept:], 1)
    return estimate.with_branches(
        np.vstack([feeds[~renewed], new]), np.vstack([impedance[:kept], summed])
    )


def non_negative(size: Floats, covariance: Floats, bounded: Ints) -> Floats:
    """The likeliest sizes of which the `bounded` ones are not negative.

    They are `size + covariance @ push`, where the pushes solve the dual problem.
    """
    if not len(bounded):
        return size
    std = np.sqrt(np.diag(covariance)[bounded])
    variance, vectors = np.linalg.eigh(covariance[np.ix_(bounded, bounded)] / np.outer(std, std))
    root = np.sqrt(np.maximum(variance, np.finfo(float).eps))
    target = -(size[bounded] / std) @ vectors / root
    push = nnls((vectors * root).T, target, maxiter=100)[0]
    return size + covariance[:, bounded] @ (push / std)


def _exchange_fall(
    size: Floats,
    variance: Floats,
    transfer: Floats,
    information: Floats | float,
    score: Floats | float,
) -> Floats:
    freed_score = np.maximum(score + transfer * (size / variance), 0)
    return freed_score**2 / (information + transfer**2 / variance) - size**2 / variance * (
        1 + COLLINEAR
    )


def best_moves(exchange: Floats, blocked: Bools, alone: Floats | float) -> tuple[Floats, Ints]:
    """Per candidate, the best fall and the branch that must go for it (or NONE).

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
    """Stepwise regression by the sweep operator. `fall` totals the fall in the objective.

    For branches in the tree the table holds minus their covariance and, in its last column, their
    sizes. For the others it holds their information and their score.
    """

    def __init__(
        self, table: Floats, in_tree: int, least_information: Floats, cost: Floats
    ) -> None:
        self._table, self._least_information, self._cost = table, least_information, cost
        self.active = np.arange(len(table) - 1) < in_tree
        self.fall = 0.0

    @property
    def size(self) -> Floats:
        return self._table[:-1, -1]

    def is_distinct(self, branch: int) -> bool:
        return bool(self._table[branch, branch] > self._least_information[branch])

    def toggle(self, branch: int) -> None:
        """Add the branch, or drop it."""
        column = self._table[:, branch].copy()
        pivot, sign = column[branch], -1 if self.active[branch] else 1
        self._table = blas.dger(-1 / pivot, column, column, a=self._table, overwrite_a=True)
        self._table[:, branch] = self._table[branch] = column * (sign / pivot)
        self._table[branch, branch] = -1 / pivot
        self.active[branch] ^= True
        self.fall += column[-1] ** 2 / pivot * (1 - sign * COLLINEAR) - sign * self._cost[branch]

    def prune(self) -> list[int]:
        """Drop the weakest branch until all are positive and worth their cost."""
        dropped = []
        while len(active := np.flatnonzero(self.active)):
            variance = np.maximum(-self._table[active, active], np.sqrt(TINY))
            evidence = self.size[active] * np.abs(self.size[active]) / variance
            surplus = evidence - self._cost[active]
            if surplus.min() > 0:
                break
            dropped.append(int(active[surplus.argmin()]))
            self.toggle(dropped[-1])
        return dropped

    def offer(self, branch: int, blocked: Bools) -> None:
        """Take the candidate in, alone or in exchange for one branch, if that pays."""
        if not self.is_distinct(branch):
            return
        information, score = self._table[branch, branch], self.size[branch]
        active = np.flatnonzero(self.active)
        variance = -self._table[active, active]
        if (variance <= 0).any():  # rounding has eaten the table, and the next round starts afresh
            return
        exchange = _exchange_fall(
            self.size[active], variance, self._table[active, branch], information, score
        )
        exchange += self._cost[active] - self._cost[branch]
        alone = max(score, 0) ** 2 / information - self._cost[branch]
        fall, leaving = best_moves(exchange[:, None], blocked[active, None], alone)
        if fall[0] <= LEAST_FALL:
            return
        before = self.fall
        toggled = [branch] if leaving[0] == NONE else [int(active[leaving[0]]), branch]
        for each in toggled:
            self.toggle(each)
        toggled += self.prune()
        if self.fall - before <= LEAST_FALL:
            for each in reversed(toggled):
                self.toggle(each)
