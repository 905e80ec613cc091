"""The linear problem around an estimate.

The residuals come from the exact power flow and only their derivatives from the linear model, so
repeating the linear fit converges to the exact one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.noise import COLOURS, LIKE_LOAD, Noise, estimate_noise
from gridpipe.likelihood.model.observations import Observations, WeightedLoads
from gridpipe.likelihood.model.residuals import OUTLIER_LIMIT, Residuals, residuals
from gridpipe.likelihood.model.spectrum import to_rows

# Added to the matrices of the moments, so that a branch of which the readings say nothing, such as
# one without load, has a huge variance instead of one made of rounding errors.
RIDGE = 1e-12
# On the largest eigenvalue that chance gives, which is a sharp limit only for very many channels.
CHANCE_MARGIN = 1.2


@dataclass(frozen=True)
class Term:
    """One term of the residuals' precision: the directions of one colour.

    whitening: (channels, directions). products: (channels, 2 channels), of residuals and loads.
    """

    whitening: Floats
    loads: WeightedLoads
    products: Floats

    @cached_property
    def explained(self) -> Floats:
        """(directions, directions): the whitened residuals' squares that the loads explain."""
        white = self.whitening.T @ self.products
        return white @ self.loads.inverse @ white.T

    @cached_property
    def by_chance(self) -> float:
        """The most that noise alone puts in any direction of that (Marchenko and Pastur)."""
        root = np.sqrt(self.loads.rank) + np.sqrt(self.whitening.shape[1])
        return float(CHANCE_MARGIN * root**2)

    @cached_property
    def principal_misfits(self) -> tuple[Floats, Floats]:
        """The eigenvalues and vectors of `explained`."""
        return np.linalg.eigh(self.explained)

    def robust_chi_square(self) -> float:
        """Beyond chance, a misfit counts by its logarithm, as an unknown variance would."""
        misfit = self.principal_misfits[0]
        beyond = np.log(np.maximum(misfit / self.by_chance, 1))
        return float(np.sum(np.minimum(misfit, self.by_chance) + self.loads.rank * beyond))

    def allowing_for_lack_of_fit(self, loaded: int) -> "Term":
        """With less precision in any directions in which the loads explain too much.

        Whatever they explain beyond chance is an error in the model that does not average out.
        The part of it that looks like a branch is taken to be as large as the part that does not.
        So, as in the analysis of variance with random effects, it becomes the error term.

        What the typical direction has too much of scales them all, as a quasi-likelihood's
        dispersion does. It comes from unseen loads that each follow some metered one a little.

        loaded: the number of active loads. The reactive ones are far smaller, and are not blamed.
        """
        dispersion = max(float(np.median(np.diag(self.explained))) / max(self.loads.rank, 1), 1)
        misfit, vectors = self.principal_misfits
        misfit = misfit / dispersion
        excess = (misfit - self.loads.rank - len(misfit)) * (misfit > self.by_chance)
        variance = dispersion * (1 + excess / loaded)
        return replace(self, whitening=self.whitening @ vectors / np.sqrt(variance))


@dataclass(frozen=True)
class Linearised:
    """rows: (rows, channels), the residuals by frequency."""

    estimate: Estimate
    residuals: Residuals
    rows: Floats
    noise: Noise
    terms: tuple[Term, ...]

    @cached_property
    def moments(self) -> Moments:
        precision = np.array([term.whitening @ term.whitening.T for term in self.terms])
        return Moments(
            gram=_definite(np.array([term.loads.gram for term in self.terms])),
            precision=_definite(precision),
            cross=(precision @ [term.products for term in self.terms]).sum(axis=0),
            response=self.estimate.response,
            chi_square=float(sum(np.trace(term.explained) for term in self.terms)),
        )

    def chi_square_at(self, response: Floats) -> float:
        """Of another response matrix, allowing for whatever lack of fit that one has."""
        step = response - self.estimate.response
        moved = (replace(t, products=t.products - step @ t.loads.gram) for t in self.terms)
        return sum(term.robust_chi_square() for term in moved)

    @property
    def freedom(self) -> int:
        """The chi-square that noise alone would leave."""
        return sum(term.loads.rank * term.whitening.shape[1] for term in self.terms)

    def misfit(self, estimate: Estimate) -> float:
        """The chi-square beyond that, and at least that chi-square's own scatter."""
        excess = self.moments.chi_square_at(estimate.response) - self.freedom
        return max(excess, np.sqrt(2 * self.freedom))

    @property
    def shows_unseen_load(self) -> bool:
        """The source's unbalance is like load too, in one direction for each further phase."""
        like_load = COLOURS[self.noise.colour] > LIKE_LOAD
        return bool(like_load.sum() >= len(self.estimate.phasing.in_use))

    @property
    def lacks_fit(self) -> bool:
        return any(term.principal_misfits[0][-1] > term.by_chance for term in self.terms)

    def allowing_for_lack_of_fit(self) -> "Linearised":
        loaded = max(int((self.estimate.observed.load_variance > 0).sum()), 1)
        return replace(self, terms=tuple(t.allowing_for_lack_of_fit(loaded) for t in self.terms))

    @property
    def excess(self) -> Floats:
        """(directions,): in each of the noise's, what the loads explain beyond chance."""
        excess = np.empty(len(self.noise.colour))
        by_term = [np.diag(term.explained) - term.loads.rank for term in self.terms]
        excess[np.argsort(self.noise.colour, kind="stable")] = np.concatenate(by_term)
        return excess

    def annealed(self) -> "Linearised":
        """With the present misfit counted as noise that the channels do not share.

        Shared noise cancels only in the right tree, which makes barriers around wrong ones. This
        lowers them while most of the residuals are misfit, and fades as the tree is mended.
        """
        variance = self.noise.variance
        misfit = max(self.excess @ variance, 0)
        share = misfit / (misfit + len(self.rows) * variance.sum())
        return self._under(variance + share * misfit / self.rows.size)

    def as_estimated(self) -> "Linearised":
        """Under the noise alone."""
        return self._under(self.noise.variance)

    def beside_unseen_load(self) -> "Linearised":
        """With little weight on the profiles that all loads share, whether or not any is unseen.

        Other feeders unbalance the source along those profiles. That can be too faint for the
        noise's colour to show it, and still look like a metered phase's own drop.
        """
        observed, least = self.estimate.observed, COLOURS[COLOURS > LIKE_LOAD].min()
        terms = (
            _term(observed, self.rows, term.whitening, (max(colour, least), drift))
            for term, ((colour, drift), _) in zip(self.terms, self.noise.by_colour(), strict=True)
        )
        return replace(self, terms=tuple(terms))

    def _under(self, variance: Floats) -> "Linearised":
        pairs = zip(self.terms, replace(self.noise, variance=variance).by_colour(), strict=True)
        return replace(self, terms=tuple(replace(t, whitening=w) for t, (_, w) in pairs))


def linearise(
    estimate: Estimate, before: Linearised | None, floor: float, limit: float = OUTLIER_LIMIT
) -> Linearised:
    """floor: the least relative voltage noise to assume. limit: where residuals are clipped."""
    observed = estimate.observed
    earlier, earlier_noise = (before.residuals, before.noise) if before else (None, None)
    left = residuals(estimate, earlier, earlier_noise, limit)
    rows = to_rows(left.drop)
    noise = estimate_noise(rows, observed.load_span, observed.has_voltage, floor)
    terms = (_term(observed, rows, whitening, colour) for colour, whitening in noise.by_colour())
    return Linearised(estimate, left, rows, noise, tuple(terms))


def _term(
    observed: Observations, rows: Floats, whitening: Floats, colour: tuple[float, float]
) -> Term:
    loads = observed.weighted_loads(*colour)
    products = loads.weighting.weigh(rows).T @ observed.load_rows
    # A meter's power is missing with its voltage, so its own load counts the gaps already. With
    # its residuals scaled up for them too, the step in its own branch would overshoot.
    column = np.arange(products.shape[1])
    products[column % len(products), column] *= np.tile(observed.seen.mean(axis=0), 2)
    return Term(whitening, loads, products)


def _definite(matrices: Floats) -> Floats:
    mean = np.einsum("tii->t", matrices) / matrices.shape[1]
    return matrices + RIDGE * mean[:, None, None] * np.eye(matrices.shape[1])
