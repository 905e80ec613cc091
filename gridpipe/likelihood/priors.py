"""How much evidence a branch needs, and how likely a faint one is to be real.

On some feeders every customer has a service cable, and on others most meters sit on the main. The
faint evidence of all meters together tells which (empirical Bayes), and so how readily one meter's
own branch should be believed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import comb, erfcx, expit

from gridpipe.arrays import Bools, Floats
from gridpipe.likelihood.estimate import nest

# The chi-square that a branch must earn. By chance, one in a thousand that are not there earns it.
PENALTY = 10.0
MOST_SERVICE_PENALTY = 14.0  # where service branches are rare, every meter is such a chance
# A meter's own branch is kept from this chance of being real, but never on less than this
# chi-square: below it the readings say nothing of its size.
SERVICE_CONFIDENCE = 0.93
LEAST_PENALTY = 2.5
LONG_BRANCH = 36.0  # the chi-square from which a branch is no longer faint
USUAL_FAINT_SHARE = 0.18  # faint branches per long one
LEAST_CHANCE_ODDS = 0.07  # however rich a feeder, some of its faint branches are chance
CLEAR_Z = 6.0  # past this a branch is real whatever the prior
SHARE_ROUNDS = 200


@dataclass(frozen=True)
class Penalty:
    """In chi-square, for a branch that feeds several meters and for one that feeds one."""

    main: float
    service: float

    def of(self, clades: Bools) -> Floats:
        return np.where(clades.sum(axis=1) == 1, self.service, self.main)


POSITIVE = Penalty(1e-6, 1e-6)  # asks only that a branch be there at all


def grouping_prior(clades: Bools) -> Floats:
    """(branches,): how likely each one's grouping is by chance, relative to a choice of three.

    Without the branch, its two buses are one. The more hangs there, the more ways there are to
    group it, and the less likely is any one of them in a random (Yule) tree.
    """
    parent, home = nest(clades)
    items = np.bincount(np.concatenate([parent, home]) + 1, minlength=len(clades) + 1)
    below = items[1:]
    total = below + items[parent + 1] - 1
    return np.minimum(3 * 2 * total / (below * (below + 1)) / comb(total, below), 1)


def chance_odds(clades: Bools, evidence: Floats) -> float:
    """The factor on the odds that a faint branch is mere chance, relative to a usual feeder.

    Chance yields about as many faint branches on any feeder. Where far more are found, most
    are real, and so are more of those still fainter, which is why the share counts twice.
    """
    evidence = evidence[clades.sum(axis=1) > 1]
    long = (evidence >= LONG_BRANCH).sum()
    faint = (evidence >= PENALTY).sum() - long
    return max(float((USUAL_FAINT_SHARE * (long + 3) / (faint + 1)) ** 2), LEAST_CHANCE_ODDS)


def faint_branch(z: Floats, std: Floats | float, scale: float) -> tuple[Floats, Floats]:
    """For sizes measured as z standard errors: the Bayes factor for a real branch over none, and
    its expected squared size if real. Real sizes are taken as half-normal with this scale."""
    shrunk = (std**-2 + scale**-2) ** -0.5
    z = np.clip(z * shrunk / std, -30, 8)
    mills = np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2))  # Phi(z) / phi(z)
    factor = np.sqrt(2 / np.pi) * shrunk / scale * mills
    return factor, shrunk**2 * np.maximum(1 + z**2 + z / mills, 0)


def posterior(prior: float | Floats, bayes_factor: Floats) -> Floats:
    return expit(np.log(prior / (1 - prior) * bayes_factor + 1e-300))


@dataclass(frozen=True)
class Services:
    """share: of the meters whose own branch is in doubt, those that have one. scale: its size."""

    share: float
    scale: float

    def confidence(self, z: Floats, std: Floats | float) -> Floats:
        return posterior(self.share, faint_branch(z, std, self.scale)[0])

    def penalty(self, std: Floats) -> float:
        chi_square = np.linspace(LEAST_PENALTY, MOST_SERVICE_PENALTY, 24)
        sure = self.confidence(np.sqrt(chi_square), np.median(std)) >= SERVICE_CONFIDENCE
        return float(chi_square[sure.argmax() if sure.any() else -1])


def learn_services(size: Floats, std: Floats) -> Services:
    """size, std: (meters,), each meter's own branch, whether or not the tree has it."""
    z = size / std
    faint = z < CLEAR_Z
    # Sizes are never taken to be so small that a real branch would look like none.
    scale = float(np.median(std) * CLEAR_Z / 2)
    factor, share = faint_branch(z[faint], std[faint], scale)[0], 0.5
    for _ in range(SHARE_ROUNDS):
        share = (posterior(share, factor).sum() + 0.5) / (faint.sum() + 1.5)
    return Services(float(share), scale)
