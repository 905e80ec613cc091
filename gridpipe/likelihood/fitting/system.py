"""The normal equations in all the parameters of a fixed tree: impedances, then log gains.

A wire is one phase of one branch. Every entry of an impedance matrix couples the voltages on
one wire to the loads on another, so the normal matrix is built from tables over wires.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from gridpipe.arrays import Floats, Ints
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.estimate import Estimate, gain_loads, gain_parameters
from gridpipe.likelihood.model.jacobian import Moments, Weighted

LARGEST_LOG_GAIN = 10.0  # only keeps a senseless step finite
# An assumed tan(phi) may be fitted to four times its size, a power factor of about 0.6. Left free,
# it can grow without end to stand in for an unmetered neighbour.
LARGEST_LOG_REACTIVE = 1.4


class System:
    """free: (branches, COORDINATES), the coordinates that are parameters, in their order."""

    def __init__(self, estimate: Estimate, moments: Moments, transposed: bool = False) -> None:
        self.estimate, self.moments = estimate, moments.at(estimate.response)
        phasing, loops = estimate.phasing, estimate.loops(estimate.feeds)
        self.free = z.free_coordinates(loops, transposed)
        self.start = np.r_[
            z.to_coordinates(estimate.impedance, loops)[self.free], gain_parameters(estimate)
        ]
        self.gain_loads = sparse.csr_array(gain_loads(estimate.observed))

        members = estimate.observed.by_channel(estimate.feeds)
        branch, row = np.nonzero(members @ phasing.current_share.T)
        members = members[branch]
        self._voltages = phasing.voltage_share[row] * members
        self._loads = (
            np.kron(np.eye(2), phasing.current_share[row] * members) * estimate.gain.ravel()
        )
        # The entries: each pair of a branch's wires, under active and then reactive power.
        first, second = np.nonzero(branch[:, None] == branch)
        self._entry_voltage = np.tile(first, 2)
        self._entry_load = np.r_[second, second + len(branch)]
        unit = estimate.coupling(estimate.feeds, z.basis(loops))
        unit = unit[branch[first], :, row[first], row[second]]
        unit = np.vstack([unit.real, unit.imag])
        entry, coordinate = np.nonzero(unit * self.free[branch[self._entry_voltage]])
        parameter = np.cumsum(self.free).reshape(self.free.shape) - 1
        self._to_parameters = sparse.csr_array(
            (
                unit[entry, coordinate],
                (parameter[branch[self._entry_voltage[entry]], coordinate], entry),
            ),
            shape=(self.free.sum(), len(unit)),
        )

    @property
    def resistances(self) -> Ints:
        """(branches,): the place of each branch's r among the parameters."""
        counts = self.free.sum(axis=1)
        return np.cumsum(counts) - counts

    @property
    def largest_gains(self) -> Floats:
        """Of the `gain_parameters`."""
        is_active = np.arange(self.gain_loads.shape[1]) < len(self.estimate.observed.meter)
        return np.where(is_active, LARGEST_LOG_GAIN, LARGEST_LOG_REACTIVE)

    def estimate_at(self, parameters: Floats) -> Estimate:
        estimate, coordinates = self.estimate, np.zeros(self.free.shape)
        coordinates[self.free], gains = np.split(parameters, [self.free.sum()])
        impedance = z.to_matrices(coordinates, estimate.loops(estimate.feeds))
        log_gain = self.gain_loads @ np.clip(gains, -LARGEST_LOG_GAIN, self.largest_gains)
        return replace(estimate, impedance=impedance, gain=np.exp(log_gain).reshape(2, -1))

    def score(self, cross: Floats) -> Floats:
        """(parameters,), for residuals with these `Moments.cross`."""
        entries = (self._voltages @ cross @ self._loads.T)[self._entry_voltage, self._entry_load]
        gains = (self.moments.response * cross).sum(axis=0) @ self.gain_loads
        return np.r_[self._to_parameters @ entries, gains]

    @cached_property
    def normal(self) -> Floats:
        """(parameters, parameters)."""
        response, u, w = self.moments.response, self._entry_voltage, self._entry_load
        entries, gains = np.zeros((len(u), len(u))), np.zeros(self.moments.gram.shape[1:])
        between = np.zeros((len(u), len(gains)))
        for precision, gram in zip(self.moments.precision, self.moments.gram, strict=True):
            voltages, loads = self._voltages @ precision, self._loads @ gram
            product = (voltages @ self._voltages.T).take(u, axis=1)[u]
            product *= (loads @ self._loads.T).take(w, axis=1)[w]
            entries += product
            between += (voltages @ response)[u] * loads[w]
            gains += response.T @ precision @ response * gram
        own = self._to_parameters @ (self._to_parameters @ entries).T
        between = self._to_parameters @ between @ self.gain_loads
        return np.block([[own, between], [between.T, self.gain_loads.T @ gains @ self.gain_loads]])

    def normal_with(self, other: Weighted) -> Floats:
        """(parameters, other parameters): their block of the normal matrix."""
        response = self.moments.response
        entries = np.zeros((other.loads.shape[1], len(self._entry_voltage)))
        gains = np.zeros(other.loads.shape[1:])
        for voltages, loads in zip(other.voltages, other.loads, strict=True):
            product = (voltages @ self._voltages.T)[:, self._entry_voltage]
            entries += product * (loads @ self._loads.T)[:, self._entry_load]
            gains += voltages @ response * loads
        entries, gains = (other.effects.wires.to_parameters @ each for each in (entries, gains))
        return np.vstack([self._to_parameters @ entries.T, (gains @ self.gain_loads).T])
