"""How sure each branch is: the chance that a branch with exactly that set of meters exists.

It can be wrong in three ways. There may be no branch, a neighbouring set of meters may be the one
that has it, or any one meter may really be on its other side. Such a neighbouring set is a rival.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb, erfcx, expit, logit, softmax

from gridpipe.arrays import Bools, Floats
from gridpipe.likelihood.fitting.stepwise import TreeFit
from gridpipe.likelihood.model.estimate import (
    ROOT,
    Estimate,
    has_service,
    nest,
    within,
)
from gridpipe.likelihood.model.timing import snapshot_variance
from gridpipe.likelihood.search.candidates import conflicts
from gridpipe.likelihood.search.local import survey
from gridpipe.likelihood.search.placement import DISPERSION, PlacementCosts, items_on_buses
from gridpipe.likelihood.search.regraft import lateral_rises

# Before the readings, two forks of a feeder are distinct buses with this chance.
DISTINCT_BUSES = 0.7
# Records that lack a branch leave it this share of its chance.
UNRECORDED = 0.1
# Of two nested sets that explain the same drop, both are real this often between simple buses.
BOTH_REAL = 0.85
LEAST_TAKEOVER = 3.5  # a rival that takes over less of a branch's chi-square is just its absence
# Only trees one move away are weighed, and a main has many more rivals than those. Its odds are
# raised to this power, which brings them near the shares found true on simulated feeders.
TEMPERING = 0.6
CLEAR_Z = 6.0  # past this many standard errors a branch is real, whatever the prior
SHARE_ROUNDS = 200
# Where the neutral is earthed at many points, its current does not keep to the tree. That moves a
# resistance by about this share, which no amount of readings would show.
MODEL_ERROR = 0.025


def bayes_factor(size: Floats, std: Floats, scale: Floats | float) -> tuple[Floats, Floats]:
    """For measured sizes: the factor for a real branch over none, and its expected square if real.

    Real sizes are taken as half-normal with this scale.
    """
    shrunk = (std**-2 + scale**-2.0) ** -0.5
    z = np.clip(size * shrunk / std**2, -30, 30)
    mills = np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2))  # Phi(z) / phi(z)
    factor = np.sqrt(2 / np.pi) * shrunk / scale * mills
    return factor, shrunk**2 * np.maximum(1 + z**2 + z / mills, 0)


def chance_after(prior: float | Floats, factor: Floats) -> Floats:
    """Bayes' rule, from the chance beforehand and the Bayes factor."""
    return prior * factor / (prior * factor + 1 - prior)


def grouping_chance(feeds: Bools) -> Floats:
    """(branches,): the chance of each one's grouping in a random (Yule) tree.

    Without the branch, its two buses are one. The more hangs there, the more ways there are to
    group it. Of three things, any two are together a third of the time.
    """
    parent, lowest = nest(feeds)
    items = items_on_buses(parent, lowest)
    below = items[:-1]
    total = below + items[parent] - 1 - feeds.all(axis=1)
    return np.minimum(2 * total / (below * (below + 1)) / np.maximum(comb(total, below), 1), 1)


@dataclass(frozen=True)
class ServicePrior:
    """The meters' own branches. On some feeders every customer has one, and on others few do.

    The faint evidence of all meters together tells which (empirical Bayes).
    share: of the meters whose own branch is not clear, those that have one. scale: its size.
    """

    share: float
    scale: float

    @classmethod
    def of(cls, fit: TreeFit) -> "ServicePrior":
        single = (fit.estimate.feeds.sum(axis=1) == 1) & ~fit.prior.recorded.has(fit.estimate.feeds)
        lacking = np.eye(fit.estimate.feeds.shape[1], dtype=bool)[~has_service(fit.estimate)]
        added = fit.additions(fit.weigh(lacking, fit.typical(lacking)))
        size = np.r_[fit.size[single], added.score / added.information]
        std = np.sqrt(np.r_[fit.variance[single], 1 / added.information])
        if not len(size):  # every meter has its own on record
            return cls(UNRECORDED, main_scale(fit))
        # Sizes are never taken to be so small that a real branch would look like none.
        faint, scale, share = size < CLEAR_Z * std, float(np.median(std) * CLEAR_Z / 2), 0.5
        factor = bayes_factor(size[faint], std[faint], scale)[0]
        for _ in range(SHARE_ROUNDS):
            share = (chance_after(share, factor).sum() + 0.5) / (faint.sum() + 1.5)
        return cls(float(share), scale)


def main_scale(fit: TreeFit) -> float:
    """The typical size of a branch that feeds several meters, or else of any."""
    mains = (fit.estimate.feeds.sum(axis=1) > 1) & ~fit.estimate.is_source
    sizes = np.sqrt(fit.size**2 + fit.variance)
    return float(np.median(sizes[mains] if mains.any() else sizes))


def with_model_error(fit: TreeFit, share: float, scatter: float) -> TreeFit:
    """A split that is a small `share` of the branches beside it may only mend their model's error.

    scatter: `Fit.snapshot_scatter`.
    """
    parent, size = nest(fit.estimate.feeds)[0], np.append(fit.size * ~fit.estimate.is_source, 0)
    beside = np.append(size[parent], 0)
    np.maximum.at(beside, parent, size[:-1])
    further = (share * beside[:-1]) ** 2 + snapshot_variance(fit.estimate, fit.size, scatter)
    return fit.with_variance(fit.variance + further, fit.variance)


def branch_confidence(fit: TreeFit, placement: PlacementCosts) -> Floats:
    """(branches,): P(nothing crosses it) / (1 + the odds of no branch + the odds of a rival)."""
    feeds, recorded = fit.estimate.feeds, fit.prior.recorded
    if not len(feeds):
        return np.zeros(0)
    is_service, services = feeds.sum(axis=1) == 1, ServicePrior.of(fit)
    grouping = grouping_chance(feeds)
    chance = np.where(is_service, services.share, DISTINCT_BUSES * grouping)
    if len(recorded.keys):  # records that show no service at all say nothing of them
        chance = chance * np.where(is_service & (services.share > 1 / 2), 1, UNRECORDED)
    scale = np.hypot(np.where(is_service, services.scale, main_scale(fit)), fit.size / 2)
    absent = (1 - chance) / chance / bayes_factor(fit.size, np.sqrt(fit.variance), scale)[0]
    rivals = _rival_odds(fit, np.where(is_service, services.share, 3 * grouping))

    holds = 1 / (1 + absent + rivals)
    main_holds = np.minimum(holds * _nobody_crosses(placement), 1)
    confidence = np.where(is_service, holds, expit(TEMPERING * logit(main_holds)))
    if not (on_record := recorded.has(feeds)).any():
        return confidence

    # A record gives the branch's cost in the objective, and holds its meters and laterals in place.
    absent = np.exp(np.minimum(fit.cost - fit.evidence, 0) / 2)
    stays = recorded.stays(np.eye(feeds.shape[1], dtype=bool))
    in_place = _nobody_crosses(placement, stays) * _no_lateral_crosses(fit)
    return np.where(on_record, in_place / (1 + absent + rivals), confidence)


def _rival_odds(fit: TreeFit, chance: Floats) -> Floats:
    """(branches,): the odds that a rival has the branch instead, summed over the rivals.

    A rival's odds are exp(fall / 2), and at most 1, with the fall in the objective if it replaces
    the branch. The arrays are (branches, candidates).

    chance: (branches,), that each is real too if a rival is that could stand in one tree with it.
    """
    feeds, prior, around = fit.estimate.feeds, fit.prior, survey(fit)
    blocked = conflicts(feeds, around.feeds)
    # The records' parts in the costs, which are 0 for what is not on record.
    own_record = (prior.branch_cost(feeds) + fit.pull.cost - prior.usual_cost(feeds))[:, None]
    rival_record = around.added.cost - prior.usual_cost(around.feeds)
    fall_instead = fit.exchange_fall(around.added) + own_record - rival_record
    # What a candidate would add beside the branch is no evidence against the branch.
    fall_beside = np.where(blocked, 0, around.added.fall - rival_record)
    fall = fall_instead - np.maximum(fall_beside - prior.main_cost, 0)
    odds = np.exp(np.minimum(fall, 0) / 2)

    taken_over = fall_instead - fall_beside + fit.evidence[:, None] - own_record
    fits_the_rest = blocked.sum(axis=0) - blocked == 0
    excludes_it = np.where(blocked, 1, 1 - BOTH_REAL * np.minimum(chance, 1)[:, None])
    return (odds * excludes_it * (taken_over > LEAST_TAKEOVER) * fits_the_rest).sum(axis=1)


def _nobody_crosses(placement: PlacementCosts, stays: Floats | None = None) -> Floats:
    """(branches,): the chance that every meter is on the side of it on which the tree has it.

    A meter in the middle of a branch makes two of it, and leaves its set of meters true.
    """
    estimate = placement.estimate
    movable = estimate.observed.is_whole_meter
    at = placement.probability(stays).sum(axis=2)[movable]
    inside = estimate.observed.by_channel(estimate.feeds).T[movable]
    return np.where(inside, at @ (placement.paths > 0), at @ (placement.paths < 1)).prod(axis=0)


def _no_lateral_crosses(fit: TreeFit) -> Floats:
    """(branches,): the same for whole laterals, whose meters hold each other in place."""
    feeds = fit.estimate.feeds
    meters, parent = feeds.sum(axis=1), nest(feeds)[0]
    beside = np.append(meters, feeds.shape[1])[parent] - meters
    laterals = np.flatnonzero((meters > 1) & (meters <= beside))
    if not len(laterals):
        return np.ones(len(feeds))
    stays = fit.prior.recorded.stays(feeds[laterals])[:, None]
    here = parent[laterals, None] % (len(feeds) + 1) == np.arange(len(feeds) + 1)
    prior = (1 - stays) / (len(feeds) + 1) + stays * here
    at = softmax(np.log(prior) - lateral_rises(fit, laterals) / (2 * DISPERSION), axis=1)
    under = at[:, :-1] @ within(feeds, feeds)
    kept = np.where(within(feeds[laterals], feeds), under, 1 - under)
    return np.where(within(feeds, feeds[laterals]).T, 1, kept).prod(axis=0)


def least_sure_apart(estimate: Estimate, confidence: Floats, doubtful: Bools) -> Bools:
    """Of doubtful neighbours only the weaker, since merging it away may settle the other."""
    parent, chosen = nest(estimate.feeds)[0], doubtful.copy()
    lower = np.flatnonzero(doubtful & doubtful[parent] & (parent != ROOT))
    upper = parent[lower]
    chosen[np.where(confidence[lower] > confidence[upper], lower, upper)] = False
    return chosen
