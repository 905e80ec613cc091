"""How sure each branch is, and how far its impedance may be off.

Least squares on the chosen tree knows only the noise that was modelled. Two things are added: what
the scatter between stretches of time, or between slow and fast changes, shows beyond that, and the
branches that may be there but were too short to see, whose impedance is now on their neighbours.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from gridpipe.arrays import Floats
from gridpipe.likelihood.candidates import conflicts
from gridpipe.likelihood.estimate import ROOT, Estimate, nest
from gridpipe.likelihood.joint import Fit
from gridpipe.likelihood.linearise import Linearised
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.priors import (
    LONG_BRANCH,
    POSITIVE,
    chance_odds,
    faint_branch,
    grouping_prior,
    learn_services,
    posterior,
)
from gridpipe.likelihood.search import prune, service_sizes, survey
from gridpipe.likelihood.stepwise import TreeFit, fit_tree
from gridpipe.likelihood.system import System

# The chi-square at which a branch between two simple buses is as likely real as picked by chance.
EVEN_ODDS = 7.0
# Of two nested sets of meters that explain the same drop, both are real this often between simple
# buses: meters along a street seldom share one point.
BOTH_REAL = 0.85
# A branch is merged away under this confidence, unless it is a long one.
LEAST_CONFIDENCE = 0.75
# Before the readings, a candidate next to the tree is real at these odds on a usual feeder, at
# higher ones where many faint branches were found, and never with less than this chance.
UNSEEN_ODDS = 1.0
LEAST_UNSEEN_CHANCE = 0.3
TIME_BLOCKS = 24


def branch_confidence(fit: TreeFit, chance: float) -> Floats:
    """(branches,): each one's share of the likelihood against no branch and against its rivals.

    chance: the feeder's `chance_odds`.
    """
    around, clades = survey(fit), fit.estimate.clades
    rival = np.minimum(fit.exchange_gain(around.added), 0)
    # A candidate that takes over little of a branch's evidence is no rival, just the bare drop.
    takes_over = rival + fit.evidence[:, None] > EVEN_ODDS / 2
    blocked = conflicts(clades, around.clades)
    possible = blocked.sum(axis=0) - blocked == 0
    prior = grouping_prior(clades)
    weight = np.where(blocked, 1, 1 - BOTH_REAL * prior[:, None]) * takes_over * possible
    rivals = (weight * np.exp(rival / 2)).sum(axis=1)
    against = np.exp((EVEN_ODDS - fit.evidence) / 2) / prior + rivals
    against *= chance

    services, std = learn_services(*service_sizes(fit)), np.sqrt(np.diag(fit.covariance))
    absent = 1 / services.confidence(fit.size / std, std) - 1
    against_service = absent + rivals * min(1 / services.share - 1, 1)
    return 1 / (1 + np.where(clades.sum(axis=1) == 1, against_service, against))


def merge_doubtful(fit: TreeFit) -> tuple[Estimate, Floats]:
    """The tree without its short branches of doubtful membership, and the others' confidence.

    A long branch stays however doubtful, since leaving it out would misplace its impedance.
    """
    chance = chance_odds(fit.estimate.clades, fit.evidence)
    confidence = branch_confidence(fit, chance)
    doubtful = (confidence < LEAST_CONFIDENCE) & (fit.evidence < LONG_BRANCH)
    # Of neighbours in doubt only the weaker goes, which may settle the other.
    parent = nest(fit.estimate.clades)[0]
    lower = np.flatnonzero(doubtful & doubtful[parent] & (parent != ROOT))
    upper = parent[lower]
    doubtful[np.where(confidence[lower] > confidence[upper], lower, upper)] = False
    if not doubtful.any():
        return fit.estimate, confidence
    rest = fit.with_branches(fit.estimate.clades[~doubtful], fit.estimate.impedance[~doubtful])
    rest = prune(fit.observed, fit.moments, rest, POSITIVE)
    return rest, branch_confidence(fit_tree(fit.observed, fit.moments, rest), chance)


@dataclass(frozen=True)
class Errors:
    """Standard errors in ohms: r, x (branches,) and path_r (meters,)."""

    r: Floats
    x: Floats
    path_r: Floats


def standard_errors(
    observed: Observations, linear: Linearised, system: System, fit: Fit, readouts: Floats
) -> Errors:
    """readouts: (2, branches, kinds), the reported r and x in terms of a branch's values."""
    estimate = fit.estimate
    branches, kinds = estimate.values.shape
    paths = estimate.clades.T.astype(float)

    def quantities(values: Floats) -> Floats:
        """(2 branches + meters, ...) from (branches * kinds, ...)."""
        r, x = np.einsum("qek,ekn->qen", readouts, values.reshape(branches, kinds, -1))
        return np.vstack([r, x, paths @ r])

    size = branches * kinds
    influence = quantities(fit.covariance[:size])
    variance = np.einsum("ii->i", quantities(influence[:, :size].T))
    from_noise = np.einsum("qa,qa->q", influence @ system.normal, influence)
    scatter = ((influence @ _block_scores(linear, system)) ** 2).sum(axis=1)
    if linear.lacks_fit:
        scatter = np.maximum(scatter, ((influence @ _band_scores(linear, system)) ** 2).sum(axis=1))
    # One quantity's scatter is itself noisy, so it is averaged with the feeder's usual excess.
    excess = scatter / np.maximum(from_noise, 1e-300)
    variance = variance + from_noise * np.maximum((excess + np.median(excess)) / 2 - 1, 0)

    tree = fit_tree(observed, linear.moments, estimate)
    around = survey(tree)
    fits = ~conflicts(estimate.clades, around.clades).any(axis=0)
    added = around.added.take(np.flatnonzero(fits))
    direction = np.ascontiguousarray(tree.direction).view(float)[:, :kinds]
    bias = quantities((direction[:, :, None] * added.lean[:, None, :]).reshape(size, -1))
    bias[2 * branches :] -= around.clades[fits].T * around.direction[fits, 0].real
    std = added.novelty**-0.5
    factor, square = faint_branch(added.score * std, std, float(np.median(tree.size)))
    single = around.clades[fits].sum(axis=1) == 1
    main = UNSEEN_ODDS / (UNSEEN_ODDS + chance_odds(estimate.clades, tree.evidence))
    service = max(learn_services(*service_sizes(tree)).share, LEAST_UNSEEN_CHANCE)
    prior = np.where(single, service, max(main, LEAST_UNSEEN_CHANCE))
    variance += bias**2 @ (posterior(prior, factor) * square)
    return Errors(*np.split(np.sqrt(variance), [branches, 2 * branches]))


def _block_scores(linear: Linearised, system: System) -> Floats:
    """(parameters, blocks): each stretch of time's part of the score, less the mean part."""
    residual, loads = (
        fft.idct(np.pad(values, ((1, 0), (0, 0))), axis=0, norm="ortho")
        for values in (linear.times_precision(linear.spectrum), linear.loads)
    )
    blocks = np.array_split(np.arange(len(loads)), TIME_BLOCKS)
    scores = [system.score(residual[rows].T @ loads[rows]) for rows in blocks]
    centred = np.array(scores) - np.mean(scores, axis=0)
    return centred.T * np.sqrt(TIME_BLOCKS / (TIME_BLOCKS - 1))


def _band_scores(linear: Linearised, system: System) -> Floats:
    """(parameters, bands), scaled to give the spread of the answers of each band alone.

    Unseen load misleads the slow bands, and snapshots taken at different moments the fast ones.
    Such errors do not average out over the bands.
    """
    pairs = zip(linear.moments.precision, linear.products, strict=True)
    scores = np.array([system.score(precision @ products) for precision, products in pairs])
    return (scores - scores.mean(axis=0)).T * np.sqrt(len(scores))
