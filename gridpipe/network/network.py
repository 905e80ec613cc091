"""A radial feeder: its shape, its impedances, and where its meters connect."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.network.phases import (
    ALL_PHASES,
    PHASE_PAIRS,
    PHASORS,
    POWER_SHARES,
    READING_PER_VOLT,
    phase_numbers,
    winding_matrices,
)

LINE, TRANSFORMER, REGULATOR = "line", "transformer", "regulator"
# Phases whose impedances differ by less than this share differ by rounding alone.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Network:
    """Bus 0 is the root. Branch `e` starts at bus `parent[e]` and ends at bus `e + 1`.

    A branch is an ideal transformer followed by an impedance. On each phase,

        V_end = n V_start - Z I_end,    I_start = n I_end,    n = ratio base_v[end] / base_v[start].

    impedance_ohm: (branches, 3, 3), Z by phase with the neutral reduced, at the end's voltage.
    base_v: (buses,), phase to neutral. Only its ratios matter to the power flow.
    ratio: (branches, 3), the tap position: 1 at the nominal ratio.
    kind: (branches,), LINE, TRANSFORMER or REGULATOR.
    clock: (branches,), nonzero for a delta-wye transformer, whose n has its `winding_matrices` too.
    channel_bus, channel_phase: (channels,), each channel's bus and connection (see `phases`).

    All but `channel_bus` broadcast, so one value serves for all buses or branches.
    """

    buses: tuple[str, ...]
    parent: Ints
    impedance_ohm: Complexes = field(default_factory=lambda: np.array(0j))
    base_v: Floats = field(default_factory=lambda: np.array(1.0))
    ratio: Floats = field(default_factory=lambda: np.array(1.0))
    kind: NDArray[np.str_] = field(default_factory=lambda: np.array(LINE))
    channel_bus: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    channel_phase: Ints = field(default_factory=lambda: np.array(ALL_PHASES))
    clock: Ints = field(default_factory=lambda: np.array(0))

    def __post_init__(self) -> None:
        branches = len(self.parent)
        shapes = {
            "impedance_ohm": (branches, 3, 3),
            "base_v": (branches + 1,),
            "ratio": (branches, 3),
            "kind": (branches,),
            "clock": (branches,),
            "channel_phase": (len(self.channel_bus),),
        }
        for name, shape in shapes.items():
            object.__setattr__(self, name, np.broadcast_to(getattr(self, name), shape))

    @classmethod
    def from_ends(cls, root_bus: str, from_bus: Iterable[str], to_bus: Iterable[str]) -> Self:
        """The tree alone, with the branches in the order given."""
        buses, starts = (root_bus, *to_bus), list(from_bus)
        index = {bus: i for i, bus in enumerate(buses)}
        if len(index) < len(buses):
            raise ValueError("not radial: a bus is fed twice")
        if unfed := set(starts) - set(index):
            raise ValueError(f"not radial: nothing feeds bus {min(unfed)!r}")
        tree = cls(buses, np.array([index[bus] for bus in starts], dtype=np.int64))
        if len(tree.downward) < len(starts):
            raise ValueError("not radial: some branches form a loop")
        return tree

    @classmethod
    def from_branches(cls, root_bus: str, branches: pd.DataFrame) -> Self:
        """The same from a table with `from_bus` and `to_bus`."""
        return cls.from_ends(root_bus, branches["from_bus"], branches["to_bus"])

    def with_channels(self, channels: pd.DataFrame, rotation: str) -> Self:
        """The network with the channels of a table that names their `bus` and `phase`."""
        phase = phase_numbers(channels["phase"], rotation)
        return replace(self, channel_bus=self.index(channels["bus"]), channel_phase=phase)

    def with_further_channels(self, bus: Ints, connection: Ints) -> Self:
        """They come last."""
        return replace(
            self,
            channel_bus=np.r_[self.channel_bus, bus],
            channel_phase=np.r_[self.channel_phase, connection],
        )

    def index(self, buses: Iterable[str]) -> Ints:
        """The numbers of the named buses."""
        number = {bus: i for i, bus in enumerate(self.buses)}
        return np.array([number[bus] for bus in buses], dtype=np.int64)

    @cached_property
    def downward(self) -> list[int]:
        """The branches in breadth-first order from the root."""
        leaving: list[list[int]] = [[] for _ in self.buses]
        for branch, bus in enumerate(self.parent.tolist()):
            leaving[bus].append(branch)
        order = list(leaving[0])
        for branch in order:
            order.extend(leaving[branch + 1])
        return order

    def path_sums(self, by_branch: np.ndarray) -> np.ndarray:
        """(buses, ...) from (branches, ...): the sum along the path from the root to each bus."""
        sums = np.zeros((len(self.buses), *by_branch.shape[1:]), by_branch.dtype)
        for branch in self.downward:
            sums[branch + 1] = sums[self.parent[branch]] + by_branch[branch]
        return sums

    def beyond(self, branch: int) -> Bools:
        """(buses,): those that the branch feeds."""
        return self.path_sums(np.arange(len(self.parent)) == branch)

    def subtree_sums(self, by_bus: np.ndarray) -> np.ndarray:
        """(buses, ...) from the same: the sum over each bus and all the buses that it feeds."""
        sums = by_bus.copy()
        for branch in reversed(self.downward):
            sums[self.parent[branch]] += sums[branch + 1]
        return sums

    def count_fed(self, buses: Ints) -> Ints:
        """(buses,): how many of the things on these buses are at or below each."""
        return self.subtree_sums(np.bincount(buses, minlength=len(self.buses)))

    @cached_property
    def depth_first(self) -> Ints:
        """(buses,): each one's rank in a walk that finishes each lateral before the run goes on."""
        size = self.subtree_sums(np.ones(len(self.buses), np.int64))
        free = np.ones(len(self.buses), np.int64)  # the next rank below each bus, from its own
        steps = np.zeros(len(self.parent), np.int64)
        for branch in np.lexsort((-np.arange(len(steps)), size[1:])):
            steps[branch] = free[self.parent[branch]]
            free[self.parent[branch]] += size[branch + 1]
        return self.path_sums(steps)

    @cached_property
    def _least_parent_ranks(self) -> Ints:
        """(k, rank): the least `depth_first` rank among the parents of 2^k buses from a rank on."""
        rank = self.depth_first
        table = [np.r_[0, rank[self.parent]][self._by_rank]]
        while 2 ** len(table) <= len(rank):
            table.append(np.minimum(table[-1], np.roll(table[-1], -(2 ** (len(table) - 1)))))
        return np.array(table)

    @cached_property
    def _by_rank(self) -> Ints:
        return np.argsort(self.depth_first)

    def common_ancestor(self, first: Ints | int, second: Ints | int) -> Ints:
        """The last bus that the paths to two buses share. The arguments broadcast."""
        rank, table = self.depth_first, self._least_parent_ranks
        low, high = np.minimum(rank[first], rank[second]), np.maximum(rank[first], rank[second])
        k = np.log2(np.maximum(high - low, 1)).astype(np.int64)
        least = np.minimum(table[k, np.minimum(low + 1, high)], table[k, high + 1 - 2**k])
        return self._by_rank[np.where(low == high, low, least)]

    @cached_property
    def paths(self) -> Bools:
        """(buses, branches): whether the branch lies between the root and the bus. Quadratic."""
        return self.path_sums(np.eye(len(self.parent), dtype=bool))

    @property
    def layers(self) -> Ints:
        """(branches,): 1 next to the root, 2 below those, and so on."""
        return self.path_sums(np.ones(len(self.parent), np.int64))[1:]

    @property
    def delta(self) -> Bools:
        """(branches,): the delta-wye transformers."""
        return self.clock != 0

    @cached_property
    def phases_fed(self) -> Bools:
        """(buses, 3): whether a channel at the bus, or below it, draws from the phase."""
        used = np.zeros((len(self.buses), 3), dtype=bool)
        np.logical_or.at(used, self.channel_bus, READING_PER_VOLT[self.channel_phase] != 0)
        if self.delta.any():
            used[self.parent[self.delta & self.subtree_sums(used)[1:].any(axis=1)]] = True
        return self.subtree_sums(used)

    @cached_property
    def turns_ratio(self) -> Floats:
        """(branches, 3): the voltage at the end over that at the start, without load."""
        return self.ratio * (self.base_v[1:] / self.base_v[self.parent])[:, None]

    @cached_property
    def no_load_ratio(self) -> Floats:
        """(buses, 3): the bus's voltage over the root's, without load."""
        return np.exp(self.path_sums(np.log(self.turns_ratio)))

    @cached_property
    def no_load_phasors(self) -> Complexes:
        """(buses, 3, 3): each phase's voltage without load, per volt on each of the root's."""
        phasors = (self.no_load_ratio * PHASORS)[:, :, None] * np.eye(3)
        if self.delta.any():
            for e in np.array(self.downward)[self.path_sums(self.delta)[1:][self.downward]]:
                start = phasors[self.parent[e]]
                start = winding_matrices(self.clock[e]) @ start if self.delta[e] else start
                phasors[e + 1] = self.turns_ratio[e, :, None] * start
        return phasors

    @cached_property
    def source_response(self) -> Floats:
        """(channels, 3): the change in each reading per volt on each of the root's phases.

        It has one column if every channel is on all three phases, since none then tells them apart.
        """
        along = self.no_load_phasors[self.channel_bus] / PHASORS[:, None]
        response = np.einsum("cp,cpq->cq", READING_PER_VOLT[self.channel_phase], along).real
        return response if self.has_phase_channels else response.sum(axis=1, keepdims=True)

    @cached_property
    def phase_shares(self) -> Floats:
        """(channels, 3): the part of each one's reading that follows each of the root's phases."""
        response = np.broadcast_to(self.source_response, (len(self.channel_bus), 3))
        return response / response.sum(axis=1, keepdims=True)

    @cached_property
    def power_shares(self) -> Complexes:
        """(channels, 3): the part of each one's load that it draws from each phase."""
        return POWER_SHARES[self.channel_phase]

    @property
    def has_phase_channels(self) -> bool:
        """Whether any channel is on one phase, or between two."""
        return bool((self.channel_phase != ALL_PHASES).any())

    @property
    def between_phases(self) -> Bools:
        """(channels,): those connected from phase to phase."""
        return self.channel_phase >= PHASE_PAIRS[0]

    @cached_property
    def balanced(self) -> bool:
        """Whether loads, ratios and impedances treat the three phases alike."""
        if self.has_phase_channels or np.ptp(self.ratio, axis=1).any():
            return False
        drop = self.impedance_ohm @ PHASORS / PHASORS
        size = np.abs(self.impedance_ohm).max(axis=2)
        return not (np.abs(drop - drop[:, :1]) > ROUNDING * size).any()
