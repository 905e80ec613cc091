"""A first tree for a large feeder, from the leaves up, in about linear time.

Two meters that hang on one bus differ in voltage only by their own loads' drops and their noise.
The pair that comes closest to that is joined, and the bus takes their place as one meter.

Some find no partner, because their voltage also follows a load that has gone into another subtree
or is on another phase. They are hung at the end on the bus whose voltage is nearest to theirs.
"""

import heapq
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.observations import Observations
from gridpipe.likelihood.model.phasing import PhaseRecords, Phasing, connection_coupling
from gridpipe.network.phases import ALL_PHASES, PHASE_PAIRS

Singles = NDArray[np.float32]

NEIGHBOURS = 12  # that each is compared with
NOISE_NEIGHBOURS = 8  # whose readings predict a meter's voltage
SEARCH_SAMPLES = 720  # enough to tell who the neighbours are
RIDGE = 1e-6  # single precision resolves no less
LARGEST_SUBTREE = 4  # times the mean size that is asked for
X_OVER_R_RANGE = (0.05, 5.0)  # one regression can leave a faint branch with any ratio


@dataclass(frozen=True)
class Joined:
    """tree: subtrees that all hang on the root.

    Its phases only tell kinds of meter apart: on one phase, between two, and on all three. A guest,
    which was hung in a subtree of another kind, passes for one of that. So each subtree has one
    phase to be found.
    is_guest: (channels,). recorded: (channels,), its phase on record, or else one of its kind.
    """

    tree: Estimate
    is_guest: Bools
    recorded: Ints

    def with_guests_restored(self, tree: Estimate, judged: Bools) -> Estimate:
        """judged: (channels,), those whose own phase has been found, not just their subtree's."""
        phase = np.where(self.is_guest & ~judged, self.recorded, tree.phasing.phase)
        return replace(tree, phasing=replace(tree.phasing, phase=phase))


def join_neighbours(observed: Observations, records: PhaseRecords, channels: int) -> Joined:
    """Into subtrees that take this many channels in a section."""
    whole, expected = observed.is_whole_meter, records.expected[0]
    guess = np.where(records.on_pair, PHASE_PAIRS[0], np.where(records.open, 0, ALL_PHASES))
    phase = np.where(whole, guess, expected)
    kind = np.full(observed.customers, ALL_PHASES)
    kind[observed.meter[whole]] = phase[whole]

    joiner = _Joiner(*meter_series(observed), kind)
    joiner.join_down_to(channels)
    joiner.split_down_to(LARGEST_SUBTREE / channels)
    # A subtree of three-phase meters takes a channel for each phase, and one for their totals.
    by_phase = 4 if len(observed.triples) else 1
    joiner.hang_all_but(channels, np.where(np.equal(joiner.kind, ALL_PHASES), by_phase, 1))
    joiner.hang_unread()
    feeds, top = joiner.sets_of_meters(len(observed.meter_ids))

    # The further entry is the head's.
    own_kind, host_kind = (
        np.append(each, ALL_PHASES)[observed.meter] for each in (kind, np.take(joiner.kind, top))
    )
    is_guest = observed.is_customer & (host_kind != own_kind)
    start = Estimate.without_branches(observed, Phasing(phase))
    tree = start.with_matrices(feeds, joiner.phase_matrices(start.shifts(feeds))).tidied()
    tree = replace(tree, phasing=Phasing(np.where(is_guest, host_kind, phase)))
    return Joined(tree, is_guest, np.where(expected == ALL_PHASES, phase, expected))


def meter_series(observed: Observations) -> tuple[Singles, Bools]:
    """(customers, 3, samples), centred: log V, P / V^2 and Q / V^2. And where V was read."""
    series = np.zeros((observed.customers, 3, len(observed.rows)), np.float32)
    seen, count = np.ones(series[:, 0].shape, dtype=bool), np.zeros(observed.customers)
    level_v = observed.voltage_v.mean(axis=1)
    for channel in np.flatnonzero(observed.is_customer):
        meter, load = observed.meter[channel], observed.power_va[:, channel] / level_v**2
        series[meter, 1:] += load.real, load.imag
        if observed.has_voltage[channel]:
            series[meter, 0] += np.log(observed.voltage_v[:, channel] / level_v)
            seen[meter] &= observed.seen[:, channel]
            count[meter] += 1
    series[:, 0] /= np.maximum(count, 1)[:, None]
    series -= series.mean(axis=2, keepdims=True)
    return series, seen & (count > 0)[:, None]


def solve_each(normal: Floats, score: Floats) -> Floats:
    """(..., n) from (..., n, n) and (..., n)."""
    diagonal = np.einsum("...ii->...i", normal)
    ridge = (RIDGE * diagonal + np.sqrt(TINY))[..., None] * np.eye(score.shape[-1])
    return np.linalg.solve(normal + ridge, score[..., None])[..., 0]


class _Joiner:
    """Nodes are the meters, and then the buses in the order of their making.

    parent: each node's, or itself. impedance: of the branch above it, as its own kind sees that.
    A node's series, their Gram matrix and its noise are in the `slot` of its first meter.
    """

    def __init__(self, series: Singles, seen: Bools, kind: Ints) -> None:
        self.series, self.kind = series, kind.tolist()
        self.step = series.shape[2] // SEARCH_SAMPLES + 1
        self.parent, self.slot = list(range(len(series))), list(range(len(series)))
        self.impedance, self.meters = [0j] * len(series), [1] * len(series)
        self.gram = (series @ series.mT).astype(float)
        self.noise = self._fill_and_measure_noise(seen)
        self.read, self.unread = (
            np.flatnonzero(seen.any(axis=1) == each) for each in (True, False)
        )
        self.steps = np.diff(series if len(self.unread) else series[:0], axis=2)
        self.gram = (series @ series.mT).astype(float)
        self.voltages = list(series[:, 0, :: self.step].copy())
        self.near: dict[int, list[int]] = {}
        self.queue: list[tuple[float, int, int, complex, complex]] = []

    def _nearest(self, slots: Ints, kind: Ints) -> Ints:
        """(slots, NEIGHBOURS), as places in `slots`: by a quick form of `_compare`, for all pairs.

        Each one's two loads count as one regressor l here, in the mix that its voltage follows.
        The distance is |v_a - v_b|^2 less its projection on l_a and l_b, up to a constant for a.
        """
        series = self.series[slots, :, :: self.step]
        mix = solve_each(self.gram[slots, 1:, 1:], self.gram[slots, 1:, 0]).astype(np.float32)
        voltage, load = series[:, 0], np.einsum("mk,mkt->mt", mix, series[:, 1:])
        load /= np.maximum(np.linalg.norm(load, axis=1, keepdims=True), 1e-30)
        squares, own, nearest = (voltage**2).sum(axis=1), (voltage * load).sum(axis=1), []
        for rows in np.array_split(np.arange(len(slots)), 1 + len(slots) // 200):
            mine, theirs = own[rows, None] - load[rows] @ voltage.T, voltage[rows] @ load.T - own
            alike = load[rows] @ load.T
            explained = mine**2 + (theirs - alike * mine) ** 2 / np.maximum(1 - alike**2, 1e-3)
            distance = squares - 2 * voltage[rows] @ voltage.T - explained
            distance[kind[rows, None] != kind] = 1e30
            distance[np.arange(len(rows)), rows] = np.inf
            count = min(NEIGHBOURS, len(slots) - 1)
            nearest.append(np.argpartition(distance, np.arange(count), axis=1)[:, :count])
        return np.vstack(nearest)

    def _fill_and_measure_noise(self, seen: Bools) -> Floats:
        """(meters,), as sums of squares: what the neighbours' readings leave of each voltage."""
        noise, series = np.zeros(len(self.series)), self.series
        nearest = self._nearest(np.arange(len(series)), np.array(self.kind))
        for meter, others in enumerate(nearest[:, :NOISE_NEIGHBOURS]):
            every = series[np.r_[meter, others]].reshape(-1, series.shape[2])
            read = every if seen[meter].all() else every[:, seen[meter]]
            read = read - read.sum(axis=1, keepdims=True) / max(read.shape[1], 1)
            gram = (read @ read.T).astype(float)
            weights = solve_each(gram[1:, 1:], gram[1:, 0])
            left = max(gram[0, 0] - weights @ gram[1:, 0], RIDGE * gram[0, 0])
            noise[meter] = left / (1 + (weights[2::3] ** 2).sum()) + np.sqrt(TINY)
            if seen[meter].any() and not seen[meter].all():
                error = (every[0] - weights @ every[1:])[~seen[meter]]
                offset = (every[0] - weights @ every[1:])[seen[meter]].mean()
                series[meter, 0, ~seen[meter]] -= error - offset
                series[meter, 0] -= series[meter, 0].mean()
        self.tops = set(np.flatnonzero(seen.any(axis=1)).tolist())
        return noise

    def join_down_to(self, roots: int) -> None:
        """Neighbours are sought afresh whenever half the subtrees have gone."""
        while (count := len(self.tops)) > roots:
            tops, self.queue = np.array(sorted(self.tops)), []
            nearest = tops[self._nearest(np.take(self.slot, tops), np.take(self.kind, tops))]
            for node, others in zip(tops.tolist(), nearest.tolist(), strict=True):
                self._compare(node, others)
            while self.queue and len(self.tops) > max(count // 2, roots):
                excess, a, b, self_a, self_b = heapq.heappop(self.queue)
                if a in self.tops and b in self.tops:
                    self._join(a, b, self_a, self_b, excess)

    def split_down_to(self, share: float) -> None:
        """Undo the joins that put more than that share of one kind's meters in a subtree."""
        of_kind = Counter(self.kind[: len(self.series)])
        pairs = zip(self.meters, self.kind, strict=True)
        too_large = [meters > max(share * of_kind[kind], 1) for meters, kind in pairs]
        for node, bus in enumerate(self.parent):
            if too_large[bus]:
                self.parent[node], self.impedance[node] = node, 0j
                self.tops.add(node)
        self.tops = {top for top in self.tops if not too_large[top]}

    def hang_all_but(self, room: int, width: Ints) -> None:
        """Keep the largest subtrees whose widths, given by node, fit in the room.

        Each other one is hung where its own load leaves least of the voltage difference.
        """
        tops = sorted(self.tops, key=lambda top: (-self.meters[top], top))
        roots = int(np.count_nonzero(width[tops].cumsum() <= room))
        hosts = set(tops[:roots])
        buses = [node for node in range(len(self.parent)) if self._top(node) in hosts]
        voltages = np.array([self.voltages[bus] for bus in buses])
        voltages -= voltages.mean(axis=1, keepdims=True)
        squares = (voltages**2).sum(axis=1)
        for guest in tops[roots:]:
            own = self.series[self.slot[guest], :, :: self.step]
            own = own - own.mean(axis=1, keepdims=True)
            gram, products = (own @ own.T).astype(float), voltages @ own.T
            score = products[:, 1:] - gram[0, 1:]
            drops = solve_each(gram[1:, 1:], score)
            best = (squares - 2 * products[:, 0] - (drops * score).sum(axis=1)).argmin()
            self.parent[guest], self.impedance[guest] = buses[best], complex(*drops[best])

    def hang_unread(self) -> None:
        """A meter without a voltage goes beside the one whose voltage steps most with its load."""
        if not (len(self.unread) and len(self.read)):
            return
        voltage, loads = self.steps[self.read, 0], self.steps[self.read, 1:]
        own = solve_each((loads @ loads.mT).astype(float), np.einsum("mkt,mt->mk", loads, voltage))
        voltage -= np.einsum("mk,mkt->mt", own.astype(np.float32), loads)
        drop = -(voltage @ self.steps[self.unread, 1].T)
        drop = (drop - np.median(drop, axis=0)) / (
            np.linalg.norm(voltage, axis=1)[:, None] + TINY**0.1
        )
        for meter, host in zip(self.unread, self.read[drop.argmax(axis=0)], strict=True):
            self.parent[meter] = self.parent[host]

    def sets_of_meters(self, meters: int) -> tuple[Bools, Ints]:
        """(nodes, meters): those at or below each node. And each customer's topmost node."""
        feeds, parent = np.zeros((len(self.parent), meters), dtype=bool), np.array(self.parent)
        above = customers = np.arange(len(self.series))
        while not feeds[above, customers].all():
            feeds[above, customers], above = True, parent[above]
        return feeds, above

    def phase_matrices(self, shifted: Bools) -> Complexes:
        """(nodes, 3, 3): of the branch above each, with a plausible X/R.

        shifted: (nodes,), those behind a delta-wye bank, whose loop is the secondary's.
        """
        seen_ohm = np.array(self.impedance)
        r = np.maximum(seen_ohm.real, 0)
        x = np.clip(seen_ohm.imag, *np.outer(X_OVER_R_RANGE, r))
        one_ohm = np.repeat(z.ONE_PHASE[:1], len(r), axis=0)
        per_ohm = connection_coupling(one_ohm, "ABC", shifted)[range(len(r)), self.kind, self.kind]
        return ((r + 1j * x) / per_ohm.real)[:, None, None] * one_ohm

    def _compare(self, node: int, others: list[int]) -> None:
        """Queue the pairs by what their own loads leave of their difference, beyond the noise.

        That is the least |(v_a + r_a p_a + x_a q_a) - (v_b + r_b p_b + x_b q_b)|^2 over the four
        impedances, from the Gram matrix of a's three series and of minus b's.
        """
        others = [each for each in others if self.kind[each] == self.kind[node]]
        own, slots = self.slot[node], np.array([self.slot[each] for each in others], np.int64)
        gram = np.empty((len(others), 6, 6))
        gram[:, :3, :3], gram[:, 3:, 3:] = self.gram[own], self.gram[slots]
        gram[:, 3:, :3] = -(self.series[slots] @ self.series[own].T)
        gram[:, :3, 3:] = gram[:, 3:, :3].mT
        loads, weights = [1, 2, 4, 5], np.ones((len(others), 6))
        score = -(gram[:, loads, 0] + gram[:, loads, 3])
        weights[:, loads] = solve_each(gram[:, loads][:, :, loads], score)
        left = np.einsum("ka,kab,kb->k", weights, gram, weights)
        excess = left - self.noise[own] - self.noise[slots]
        best = np.argsort(excess)[:NEIGHBOURS]
        self.near[node] = [others[k] for k in best]
        for k in best:
            w = weights[k]
            heapq.heappush(
                self.queue, (excess[k], node, others[k], complex(*w[1:3]), complex(*w[4:]))
            )

    def _join(self, a: int, b: int, z_a: complex, z_b: complex, excess: float) -> None:
        """Their bus has both loads, and the mean of both voltages with their drops added back."""
        slots, bus = [self.slot[a], self.slot[b]], len(self.parent)
        pair, noise = self.series[slots], self.noise[slots]
        lifted = np.array([[1, z_a.real, z_a.imag], [1, z_b.real, z_b.imag]])
        voltage = np.tensordot(lifted * (noise[::-1] / noise.sum())[:, None], pair, 2)
        joined = self.series[slots[0]]
        joined[0], joined[1:] = voltage, pair[0, 1:] + pair[1, 1:]
        self.gram[slots[0]] = joined @ joined.T
        self.noise[slots[0]] = noise.prod() / noise.sum() + max(excess, 0) / 4
        self.parent[a] = self.parent[b] = bus
        self.impedance[a], self.impedance[b] = z_a, z_b
        self.parent.append(bus)
        self.impedance.append(0j)
        self.meters.append(self.meters[a] + self.meters[b])
        self.voltages.append(voltage[:: self.step].astype(np.float32))
        self.slot.append(slots[0])
        self.kind.append(self.kind[a])
        self.tops ^= {a, b, bus}
        self._compare(bus, sorted({self._top(n) for n in self.near[a] + self.near[b]} - {bus}))

    def _top(self, node: int) -> int:
        while self.parent[node] != node:
            node = self.parent[node]
        return node
