"""What a conductor library adds: each branch's x/r is probably one of a few values."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from gridpipe.arrays import Floats, Ints
from gridpipe.likelihood.fitting.joint import Posterior
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.priors import MUTUAL_RESISTANCE
from gridpipe.network.conductors import Conductor, Library

# A listed ratio is rounded, and varies with temperature. A tighter tolerance than the first is used
# only where it makes the readings likelier by this logarithm.
RATIO_TOLERANCES = (0.02, 1e-3, 1e-5)
TIGHTER_EVIDENCE = 3.0
# A branch may be several conductors in series, or one that is not listed. Before the readings,
# that is as likely as any one conductor.
PRIOR_COUNT = 0.3
# Lines are sized to their load, so branches that feed about as many meters, to within this
# difference of logarithms, tend to share a conductor.
ALIKE_LOG_METERS = 0.8
SHARE_ROUNDS = 30
NAMING_CONFIDENCE = 0.7  # below this, a branch's conductor is left empty


@dataclass(frozen=True)
class ConductorChoice:
    """probability: (branches, conductors + 1), the last column for none of them.

    x_over_r: (2, branches), the mean and the spread of the prior that the library makes.
    """

    probability: Floats
    x_over_r: Floats

    def conductors(self, library: Library) -> list[Conductor | None]:
        """Each branch's conductor, where the readings single one out."""
        best, sure = self.probability.argmax(axis=1), self.probability.max(axis=1)
        return [
            library[k] if k < len(library) and p >= NAMING_CONFIDENCE else None
            for k, p in zip(best, sure, strict=True)
        ]


def choose_conductors(fit: Posterior, library: Library) -> ConductorChoice:
    """Weigh each conductor by the readings and by how common it is on like branches.

    The prior of a branch's x/r is a mixture with a normal component for each conductor, and a wide
    one for none of them. The result has the normal prior that gives the same posterior moments.
    """
    listed = np.array([1 / conductor.rx_ratio for conductor in library])
    centre = np.append(listed, listed.mean())
    # Where several phases are fed, the fit's ratio is x1 over the self resistance, not over r1.
    several = z.feeds_several(fit.estimate.loops(fit.estimate.feeds))
    r1_share = np.where(several, 1 - fit.prior.ratios[MUTUAL_RESISTANCE], 1)
    shown, variance = fit.x_over_r / [r1_share, r1_share**2]
    distance = shown[:, None] - centre  # (branches, components), as are the next three

    spread = _component_spreads(listed, distance, variance)
    probability = _component_chances(
        _log_evidence(distance, variance, spread), fit.estimate.feeds.sum(axis=1)
    )
    trust = spread**2 / (spread**2 + variance[:, None])  # in the readings, given the component
    given = centre + trust * distance

    mean = (probability * given).sum(axis=1)
    doubt = (probability * (trust * variance[:, None] + (given - mean[:, None]) ** 2)).sum(axis=1)
    # Between two conductors the mixture can widen the doubt, which no normal prior does.
    prior_variance = 1 / np.maximum(1 / doubt - 1 / variance, 0.1 / variance)
    prior_mean = mean + prior_variance / variance * (mean - shown)
    return ConductorChoice(probability, np.array([prior_mean, np.sqrt(prior_variance)]) * r1_share)


def _log_evidence(distance: Floats, variance: Floats, spread: Floats) -> Floats:
    """(branches, components): the log density of each branch's measured ratio under each."""
    total = variance[:, None] + spread**2
    return -(distance**2 / total + np.log(total)) / 2


def _component_spreads(listed: Floats, distance: Floats, variance: Floats) -> Floats:
    """(components,), under the one of RATIO_TOLERANCES that the readings prefer."""
    unlisted = np.hypot(listed.std(), listed.mean() / 2)
    spreads = [np.append(tolerance * listed, unlisted) for tolerance in RATIO_TOLERANCES]
    merit = [logsumexp(_log_evidence(distance, variance, each), axis=1).sum() for each in spreads]
    return spreads[np.argmax(merit - TIGHTER_EVIDENCE * np.arange(len(spreads)))]


def _component_chances(log_evidence: Floats, meters: Ints) -> Floats:
    """(branches, components), each as common beforehand as it is on branches of like `meters`."""
    alike = np.exp(-((np.log(meters / meters[:, None]) / ALIKE_LOG_METERS) ** 2) / 2)
    np.fill_diagonal(alike, 0)
    counts = np.ones(log_evidence.shape)
    for _ in range(SHARE_ROUNDS):
        probability = softmax(log_evidence + np.log(counts), axis=1)
        counts = alike @ probability + PRIOR_COUNT
    return probability
