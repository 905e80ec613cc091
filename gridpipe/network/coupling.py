"""The linear model of a feeder: how each channel's load and reading meet each conductor.

With K[p, e, c] the part of channel c's load that phase p of branch e carries, and everything taken
against its own phase's voltage V, the loads S give

    I[p, e] = conj(sum_c K[p, e, c] S[c]) / V,    drop[c] = Re sum K[q, e, c] Z[e, q, p] I[p, e]

The drop is per phase: a channel between two phases reads sqrt(3) times as much.
"""

import numpy as np
from scipy import sparse

from gridpipe.arrays import Complexes, Ints
from gridpipe.network.network import Network
from gridpipe.network.phases import PHASORS, READING_PER_VOLT

LOADS_AT_ONCE = 250


def coupling(network: Network) -> sparse.csr_array:
    """(3 branches, channels): K, with all branches' first phase in its first rows."""
    bus = network.channel_bus
    branch, channel = [bus[:0]], [bus[:0]]
    walking, at = np.flatnonzero(bus > 0), bus[bus > 0]
    while len(walking):  # from every channel up to the root
        branch.append(at - 1)
        channel.append(walking)
        at = network.parent[at - 1]
        walking, at = walking[at > 0], at[at > 0]
    rows, columns = np.concatenate(branch), np.concatenate(channel)

    # Above a delta winding a channel is on the primary's phases.
    along = network.no_load_phasors[bus] / PHASORS[:, None]
    primary = np.einsum("cp,cpq->cq", READING_PER_VOLT[network.channel_phase], along)
    primary /= primary.real.sum(axis=1, keepdims=True)
    is_secondary = network.path_sums(network.delta)[rows + 1, None]
    shares = np.where(is_secondary, network.power_shares[columns], primary[columns]).round(9)
    shape = len(network.parent), len(bus)
    parts = [sparse.csr_array((share, (rows, columns)), shape) for share in shares.T]
    matrix = sparse.vstack(parts, format="csr")
    matrix.eliminate_zeros()
    return matrix


def load_drops(
    read: sparse.csr_array, impedance_ohm: Complexes, loaded: sparse.csr_array
) -> Complexes:
    """(loads, read channels): V times the drop, per watt and in `imag` per var.

    read, loaded: columns of `coupling`, or sums of them. impedance_ohm: (branches, 3, 3).
    """
    rotated = impedance_ohm * PHASORS / PHASORS[:, None]
    blocks = [[sparse.diags_array(rotated[:, q, p]) for p in range(3)] for q in range(3)]
    per_load = (sparse.block_array(blocks) @ loaded.conj()).tocsc()
    drops = np.empty((loaded.shape[1], read.shape[1]), np.complex64)
    for first in range(0, len(drops), LOADS_AT_ONCE):
        some = slice(first, first + LOADS_AT_ONCE)
        drops[some] = (read.T @ per_load[:, some].toarray()).T
    return drops


def injection_drops(network: Network, bus: Ints, connection: Ints) -> Complexes:
    """(loads, channels): `load_drops` for further loads at these buses."""
    count = len(network.channel_bus)
    every = coupling(network.with_further_channels(bus, connection))
    return load_drops(every[:, :count], network.impedance_ohm, every[:, count:])
