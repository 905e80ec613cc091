"""Where in a feeder a device must be, to move the channels' voltages in the pattern that it does.

A regulator moves all that it feeds alike. A capacitor or a load moves each channel by the reactance
or the resistance that their paths share. What the source could do is left out of every pattern.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.network.coupling import injection_drops
from gridpipe.network.network import Network
from gridpipe.network.phases import ALL_PHASES

# A device is sought on the paths to the channels that it moves most, each way.
MOST_MOVED = 6
ROUNDING = 1e-6


def regulator_patterns(network: Network) -> sparse.csr_array:
    """(phases x branches, channels), by phase first. A balanced feeder has one phase."""
    fed = sparse.csr_array(network.paths[network.channel_bus].T)
    shares = network.phase_shares.T if network.has_phase_channels else np.ones((1, fed.shape[1]))
    return sparse.vstack([fed * share.round(9) for share in shares], format="csr")


@dataclass(frozen=True)
class Known:
    """What is left out of the patterns. weight: (channels,). basis: orthonormal, and weighed."""

    weight: Floats
    basis: Floats

    @classmethod
    def of(cls, network: Network, weight: Floats | Bools, *patterns: Floats) -> "Known":
        every = np.vstack([network.phase_shares.T, *patterns]) * weight
        every /= np.abs(every).max(axis=1, keepdims=True) + np.finfo(float).tiny
        return cls(weight.astype(float), linalg.orth(every.T, ROUNDING))

    def remove(self, patterns: Floats) -> Floats:
        weighed = patterns * self.weight
        return weighed - weighed @ self.basis @ self.basis.T

    def gains(self, patterns: sparse.csr_array, effects: Floats) -> Floats:
        """(patterns, effects): the sum of squares of each effect that each pattern explains."""
        weighed = sparse.csr_array(patterns * self.weight)
        whole = (weighed * weighed).sum(axis=1)
        own = whole - np.square(weighed @ self.basis).sum(axis=1)
        explained = np.square(weighed @ self.remove(effects).T)
        return explained / np.where(own > ROUNDING * whole, own, np.inf)[:, None]


@dataclass(frozen=True)
class Shunt:
    """size: the P / V^2 or Q / V^2 that it draws. pattern: (channels,), the drop per unit of that.

    missed: the share of the effect's sum of squares that it leaves.
    """

    bus: int
    connection: int
    size: float
    pattern: Floats
    missed: float


def best_shunts(
    network: Network, effect: Floats, known: Known, buses: Ints | None = None
) -> tuple[Shunt, Shunt]:
    """The active and the reactive load that best explain an effect on the log voltages."""
    left = known.remove(effect)
    if buses is None:
        order = np.argsort(left)
        most = network.channel_bus[np.r_[order[:MOST_MOVED], order[-MOST_MOVED:]]]
        buses = np.flatnonzero(network.count_fed(most))
    possible = np.c_[network.phases_fed[buses], network.phases_fed[buses].all(axis=1)]
    possible[:, :3] &= network.has_phase_channels
    place, column = np.nonzero(possible[:, ::-1])  # of equals, the one on all phases is first
    bus, connection = buses[place], np.array([ALL_PHASES, 2, 1, 0])[column]
    drops, found = injection_drops(network, bus, connection), []
    for patterns in (drops.real.astype(float), drops.imag.astype(float)):
        own = known.remove(patterns)
        squares = np.square(own).sum(axis=1)
        shows = squares > ROUNDING * np.square(patterns * known.weight).sum(axis=1)
        size = -(own @ left) / np.where(shows, squares, np.inf)
        missed = 1 - size**2 * squares / (left @ left + np.finfo(float).tiny)
        k = int(missed.round(6).argmin())
        found.append(Shunt(int(bus[k]), int(connection[k]), size[k], patterns[k], missed[k]))
    return found[0], found[1]
