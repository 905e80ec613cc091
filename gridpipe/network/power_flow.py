"""The power flow of a radial feeder under constant-power loads, for many samples at once.

It is the backward/forward sweep: the loads' currents are summed up the tree, and the voltage drops
down it, until the voltages settle. Time and memory are linear in buses times samples.

A node is one phase of a bus, and only phases that lead to a channel have nodes. A terminal is one
load, from a node to the neutral or to another node. Arrays over them have the samples last.
Nodes are numbered by their distance from the root, so that a sweep takes a whole layer in one step.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.network.network import Network
from gridpipe.network.phases import ALL_PHASES, PHASORS, winding_matrices
from gridpipe.network.source import FittedSource

# Each sweep shrinks the error by about the relative voltage drop, so these reach rounding error
# for any load that a feeder can carry.
MAX_SWEEPS = 100
# No feeder runs at half or twice its voltage. A sample that gets there has collapsed.
VOLTAGE_RANGE = 2.0
# From this tolerance up, the sweeps run in single precision, which is faster and enough.
SINGLE_PRECISION_TOLERANCE = 1e-5
# Nodes times samples that are solved together. So few stay in the processor's cache. There are
# more on a deep feeder, so that each layer's step is worth its overhead.
BLOCK_VALUES = 2**17
MIN_LAYER_VALUES = 2**12


class _Nodes:
    """A network's nodes and terminals. As a `single_phase`, phase 0 stands for all three."""

    def __init__(self, network: Network, single_phase: bool, dtype: np.dtype) -> None:
        self.network, self.single_phase, self.dtype = network, single_phase, dtype
        self.real = np.finfo(dtype).dtype
        self.present = network.phases_fed & [True, not single_phase, not single_phase]
        self._bus, self._phase = np.nonzero(self.present)
        layer = np.append(0, network.layers)[self._bus]
        order = np.argsort(layer, kind="stable")
        self._bus, self._phase, self.count = self._bus[order], self._phase[order], len(order)
        node = np.full(self.present.shape, -1)
        node[self._bus, self._phase] = np.arange(self.count)

        three_phase = network.channel_phase == ALL_PHASES
        counts = np.where(three_phase & (not single_phase), 3, 1)
        self.channel = np.repeat(np.arange(len(counts)), counts)
        self.power_share = np.where(three_phase, 1 / 3, 1)[self.channel, None].astype(self.real)
        terminal = np.arange(len(self.channel))
        place = terminal - (np.cumsum(counts) - counts)[self.channel]
        phase = np.maximum(network.channel_phase, 0)[self.channel] % 3 + place
        bus, pair = network.channel_bus[self.channel], network.between_phases[self.channel]
        signs = np.r_[np.ones(len(terminal)), -np.ones(pair.sum())].astype(self.real)
        ends = np.r_[node[bus, phase], node[bus, (phase + 1) % 3][pair]]
        self._across = sparse.csr_array(
            (signs, (np.r_[terminal, terminal[pair]], ends)), (len(terminal), self.count)
        )
        self._mean = sparse.csr_array(
            ((1 / counts[self.channel]).astype(self.real), (self.channel, terminal)),
            (len(counts), len(terminal)),
        )
        self._unloaded = (self._across @ network.no_load_phasors[self._bus, self._phase]).astype(
            dtype
        )
        self._gather = self._across.T.tocsr()

        impedance = network.impedance_ohm
        turns: np.ndarray = network.turns_ratio[:, :, None] * np.eye(3)
        if single_phase:
            impedance = (impedance @ PHASORS)[:, :1, None] * np.eye(3)  # z1
        elif network.delta.any():
            turns = turns @ winding_matrices(network.clock)
        self._impedance = self._matrix(impedance, node[1:], node[1:])
        down = self._matrix(turns, node[1:], node[network.parent])
        up, edges = down.conj().T.tocsr(), np.cumsum(np.append(0, np.bincount(layer))).tolist()
        layers = [slice(*ends) for ends in pairwise(edges)]
        self._down = [(rows, _rows(down, rows)) for rows in layers[1:]]
        self._up = [(rows, _rows(up, rows)) for rows in layers[-2::-1]]
        self._root = layers[0]
        self.block = max(BLOCK_VALUES, MIN_LAYER_VALUES * len(layers)) // self.count + 1

    def _matrix(self, blocks: np.ndarray, rows: Ints, columns: Ints) -> sparse.csr_array:
        """(nodes, nodes) from each branch's (3, 3) block, and the (branches, 3) nodes of that."""
        e, i, j = np.nonzero((blocks != 0) & (rows >= 0)[:, :, None] & (columns >= 0)[:, None])
        values = blocks[e, i, j].astype(self.dtype if np.iscomplexobj(blocks) else self.real)
        return sparse.csr_array((values, (rows[e, i], columns[e, j])), (self.count, self.count))

    def drawn_va(self, power_va: Complexes) -> Complexes:
        """(terminals, samples) from (samples, channels)."""
        return np.ascontiguousarray(power_va.T, self.dtype)[self.channel] * self.power_share

    def unloaded_v(self, source_v: Floats) -> Complexes:
        """(terminals, samples) from (samples, 1 or 3)."""
        if source_v.shape[1] == 1:
            return self._unloaded.sum(axis=1, keepdims=True) * source_v.T.astype(self.real)
        return self._unloaded @ source_v.T.astype(self.dtype)

    def currents(self, terminal_a: Complexes) -> Complexes:
        """The backward sweep. (nodes, samples): the current that arrives at each node."""
        node_a = _product(self._gather, terminal_a)
        for rows, turns in self._up:
            node_a[rows] += _product(turns, node_a)
        return node_a

    def voltages(self, node_a: Complexes, source_v: Floats) -> Complexes:
        """The forward sweep. (nodes, samples)."""
        node_v = _product(self._impedance, node_a)  # the drops, until they are replaced
        node_v[self._root] = (source_v * PHASORS).T[self.present[0]]
        for rows, turns in self._down:
            np.subtract(_product(turns, node_v), node_v[rows], out=node_v[rows])
        return node_v

    def terminal_v(self, node_v: Complexes) -> Complexes:
        return _product(self._across, node_v)

    def read(self, terminal_v: Complexes) -> Floats:
        """(channels, samples): what the meters would read."""
        magnitude = np.abs(terminal_v)
        return magnitude if len(magnitude) == self._mean.shape[0] else self._mean @ magnitude

    def by_bus(self, by_node: Complexes, absent: float) -> Complexes:
        """(samples, buses, 3) from (nodes, samples)."""
        values = np.full((by_node.shape[1], *self.present.shape), absent, complex)
        values[:, self._bus, self._phase] = by_node.T
        return values[:, :, :1] * PHASORS if self.single_phase else values


def _product(matrix: sparse.csr_array, values: Complexes) -> Complexes:
    """A real matrix takes the real and imaginary parts as columns, which is faster."""
    return (matrix @ values.view(matrix.dtype)).view(values.dtype)


def _rows(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    """`matrix[rows]`, without a copy."""
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    own = slice(pointers[0], pointers[-1])
    parts = (matrix.data[own], matrix.indices[own], pointers - pointers[0])
    return sparse.csr_array(parts, (len(pointers) - 1, matrix.shape[1]))


@dataclass(frozen=True)
class PowerFlow:
    """channel_v: (samples, channels), what each channel would read.

    source_v: (samples, 1 or 3), the root's phase-to-neutral voltages, given or fitted.
    converged: (samples,). The other samples' voltages are bounded, but solve nothing.
    sweeps: the most that any sample took.
    """

    channel_v: Floats
    source_v: Floats
    converged: Bools
    sweeps: int
    _nodes: _Nodes = field(repr=False)
    _terminal_v: Complexes = field(repr=False)
    _power_va: Complexes = field(repr=False)

    def _node_currents(self) -> Complexes:
        terminal_a = np.conj(self._nodes.drawn_va(self._power_va) / self._terminal_v)
        return self._nodes.currents(np.ascontiguousarray(terminal_a))

    def bus_voltages(self) -> Complexes:
        """(samples, buses, 3) in volts. NaN on a phase that leads to no channel."""
        node_v = self._nodes.voltages(self._node_currents(), self.source_v)
        return self._nodes.by_bus(node_v, np.nan)

    def bus_currents(self) -> Complexes:
        """(samples, buses, 3) in amperes: from the source at bus 0, then at each branch's end."""
        return self._nodes.by_bus(self._node_currents(), 0)


def solve_power_flow(
    network: Network,
    power_va: Complexes,
    source: float | Floats | FittedSource,
    *,
    tolerance: float = 1e-14,
    start: PowerFlow | None = None,
) -> PowerFlow:
    """The voltages under the loads `power_va`, which are (samples, channels) and consumed.

    source: the root's phase-to-neutral voltages, 120 degrees apart. They are given, as anything
        that broadcasts to (samples, 1) or (samples, 3), or are fitted anew after each sweep.
    tolerance: on the relative change of the channels' voltages in a sweep.
    start: a flow of the same samples and channels to start from. Its tree and impedances may
        differ. It is of no use, and ignored, if the channels' phases do.
    """
    fitted = source if isinstance(source, FittedSource) else None
    if start and not np.array_equal(start._nodes.network.channel_phase, network.channel_phase):
        start = None
    if isinstance(source, FittedSource):
        source_v = start.source_v.copy() if start else source.without_load()
    else:
        source_v = source * np.ones((len(power_va), 1))
    dtype: np.dtype = np.dtype(np.complex64 if tolerance >= SINGLE_PRECISION_TOLERANCE else complex)
    nodes = _Nodes(network, network.balanced and source_v.shape[1] == 1, dtype)
    nominal_v = network.source_response.sum(axis=1, keepdims=True) * np.median(source_v)
    warm_v = (
        start._terminal_v if start and start._nodes.single_phase == nodes.single_phase else None
    )
    terminal_v = np.empty((len(nodes.channel), len(power_va)), dtype)
    channel_v, converged = np.empty(power_va.shape), np.empty(len(power_va), bool)
    most = 0
    for first in range(0, len(power_va), nodes.block):
        rows = slice(first, first + nodes.block)
        guess_v = nodes.unloaded_v(source_v[rows]) if warm_v is None else warm_v[:, rows]
        terminal_v[:, rows], channel_v[rows], converged[rows], sweeps = _settle(
            nodes,
            power_va[rows],
            guess_v,
            source_v[rows],
            fitted and fitted.at(rows),
            nominal_v,
            tolerance,
        )
        most = max(most, sweeps)
    return PowerFlow(channel_v, source_v, converged, most, nodes, terminal_v, power_va)


def _settle(
    nodes: _Nodes,
    power_va: Complexes,
    guess_v: Complexes,
    source_v: Floats,
    fitted: FittedSource | None,
    nominal_v: Floats,
    tolerance: float,
) -> tuple[Complexes, Floats, Bools, int]:
    """The terminals' and the channels' voltages, which samples converged, and the sweeps made.

    A fitted `source_v` is changed in place.
    """
    drawn_va, terminal_v = nodes.drawn_va(power_va), guess_v.astype(nodes.dtype, order="C")
    if fitted:
        measured_v = np.ascontiguousarray(fitted.measured_v.T, nodes.real)
        response = fitted.fit.response.astype(nodes.real)
    channel_v = nodes.read(terminal_v)
    shares = (1 / VOLTAGE_RANGE, VOLTAGE_RANGE, tolerance)
    lowest_v, highest_v, allowed_v = ((share * nominal_v).astype(nodes.real) for share in shares)

    collapsed: Bools = np.zeros(len(power_va), dtype=bool)
    for sweeps in range(1, MAX_SWEEPS + 1):  # noqa: B007
        terminal_a = np.conj(np.divide(drawn_va, terminal_v, out=terminal_v), out=terminal_v)
        terminal_v = nodes.terminal_v(nodes.voltages(nodes.currents(terminal_a), source_v))
        change_v, channel_v = channel_v, nodes.read(terminal_v)
        change_v -= channel_v
        moving = np.any(np.abs(change_v, out=change_v) > allowed_v, axis=0)
        collapsed = collapsed | _outside(channel_v, lowest_v, highest_v)
        if collapsed.any():
            channel_v[:, collapsed] = np.clip(channel_v[:, collapsed], lowest_v, highest_v)
            terminal_v[:, collapsed] = nodes.unloaded_v(source_v[collapsed])
        if fitted:
            step_v = fitted.fit(np.subtract(measured_v, channel_v, out=change_v).T)
            step_v[collapsed] = 0
            source_v += step_v
            terminal_v += nodes.unloaded_v(step_v)
            channel_v += np.dot(response, step_v.T.astype(nodes.real))
        if not (moving & ~collapsed).any():
            break
    return terminal_v, channel_v.T, ~(moving | collapsed), sweeps


def _outside(channel_v: Floats, lowest_v: Floats, highest_v: Floats) -> Bools:
    """(samples,): those with a voltage that is out of range, or not a number."""
    return ~np.all((channel_v >= lowest_v) & (channel_v <= highest_v), axis=0)
