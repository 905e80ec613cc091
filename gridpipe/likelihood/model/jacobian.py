"""The linearised voltage equation, and the normal equations of any set of branches.

A branch lowers the log voltage of each channel below it by its impedance times the sum of their
loads, so its effect on the response matrix (channels, 2 channels) has rank one per phase. Inner
products between two such effects factor into a part over voltages and a part over loads, and no
step here depends on the number of samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.likelihood.model.phasing import Phasing

TINY = 1e-300  # keeps 0 / 0 at 0


@dataclass(frozen=True)
class Effects:
    """The response to one unit of each of several parameters: the sum over phases of u w^T.

    voltages: (phases, parameters, channels), the u: whose voltage it lowers.
    loads: (phases, parameters, 2 channels), the w: in proportion to which loads.
    """

    voltages: Floats
    loads: Floats

    def __len__(self) -> int:
        return self.voltages.shape[1]

    def response(self, values: Floats) -> Floats:
        """(channels, 2 channels): the drop in log voltage per unit of `Observations.loads`."""
        return np.tensordot(self.voltages * values[:, None], self.loads, axes=([0, 1], [0, 1]))


def branch_effects(phasing: Phasing, members: Bools, coupling: Complexes, gain: Floats) -> Effects:
    """members: (branches, channels). coupling: `Phasing.coupling`. gain: (2, channels).

    The drop on phase p is the sum over q of Re(Z_pq (a_q / a_p) (P_q - j Q_q)), where a are the
    phases' unit phasors, and Re(z (P - jQ)) = Re(z) P + Im(z) Q.
    """
    coupling = coupling.swapaxes(0, 1)
    loads = np.empty((*coupling.shape[:2], *gain.shape))
    for kind, part in enumerate((coupling.real, coupling.imag)):
        np.multiply(part @ (phasing.current_share * gain[kind]), members, out=loads[:, :, kind])
    loads = loads.reshape(*coupling.shape[:2], gain.size)
    return Effects(phasing.voltage_share[:, None, :] * members, loads)


@dataclass(frozen=True)
class Moments:
    """All that a linear fit needs of the samples, around one response matrix.

    The residuals' precision is a sum of terms, each a matrix over the channels times one over
    the frequencies.

    gram: (terms, 2 channels, 2 channels), of the loads under each term's weights.
    precision: (terms, channels, channels).
    cross: (channels, 2 channels), the weighted residuals times the loads.
    chi_square: the weighted sum of squared residuals, as far as the loads could explain them.
    """

    gram: Floats
    precision: Floats
    cross: Floats
    response: Floats
    chi_square: float

    def at(self, response: Floats) -> "Moments":
        """The same data, with the residuals that another response matrix leaves."""
        if response is self.response:
            return self
        step = response - self.response
        cross = self.cross - (self.precision @ step @ self.gram).sum(axis=0)
        chi_square = self.chi_square - float((step * (self.cross + cross)).sum())
        return replace(self, cross=cross, response=response, chi_square=chi_square)

    def chi_square_at(self, response: Floats) -> float:
        return self.at(response).chi_square

    def score(self, effects: Effects) -> Floats:
        """(parameters,): minus half the gradient of the chi-square."""
        return np.einsum("pac,pac->a", effects.voltages @ self.cross, effects.loads)

    def weigh(self, effects: Effects) -> "Weighted":
        return Weighted(
            effects, effects.voltages @ self.precision[:, None], effects.loads @ self.gram[:, None]
        )


@dataclass(frozen=True)
class Weighted:
    """Effects with their factors multiplied into each term's matrices: (terms, phases, ...)."""

    effects: Effects
    voltages: Floats
    loads: Floats

    def pairs(self) -> list[tuple[Floats, Floats]]:
        """The two factors of each term and phase."""
        return [(self.voltages[at], self.loads[at]) for at in np.ndindex(self.loads.shape[:2])]

    def normal(self, other: Effects) -> Floats:
        """(own parameters, other parameters): a block of the normal matrix."""
        total = np.zeros((len(self.effects), len(other)))
        own = [(np.flatnonzero(u.any(axis=1)), u, w) for u, w in self.pairs()]
        own = [(rows, u[rows], w[rows]) for rows, u, w in own]
        for u, w in zip(other.voltages, other.loads, strict=True):
            # Most branches feed one phase, and have no effect on the others.
            columns, channels = np.flatnonzero(u.any(axis=1)), np.flatnonzero(u.any(axis=0))
            u, w = u[np.ix_(columns, channels)].T, w[columns].T
            block = np.zeros((len(total), len(columns)))
            for rows, own_u, own_w in own:
                block[rows] += (own_u[:, channels] @ u) * (own_w @ w)
            total[:, columns] += block
        return total

    @cached_property
    def diagonal(self) -> Floats:
        voltages = np.einsum("bpac,qac->bpqa", self.voltages, self.effects.voltages)
        loads = np.einsum("bpac,qac->bpqa", self.loads, self.effects.loads)
        return (voltages * loads).sum(axis=(0, 1, 2))


def invert(normal: Floats, ridge: float = 1e-11) -> Floats:
    """The inverse of a normal matrix. The relative ridge makes identical columns share a value."""
    scale = 1 / np.sqrt(np.maximum(np.diag(normal), TINY))
    scaled = normal * scale * scale[:, None]
    scaled[np.diag_indices_from(scaled)] = 1 + ridge
    factor, indefinite = lapack.dpotrf(scaled.T)  # as rounding can make it
    if indefinite or not len(scale):
        half = np.linalg.inv(scaled) / 2
    else:
        half = lapack.dpotri(factor, overwrite_c=True)[0]
        half[np.diag_indices_from(half)] /= 2
    return (half + half.T) * scale * scale[:, None]
