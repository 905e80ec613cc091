"""The model's unknowns. A branch is known by the set of meters that it feeds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.jacobian import Effects, branch_effects
from gridpipe.likelihood.model.observations import NO_METER, NO_ZONE, Observations
from gridpipe.likelihood.model.phasing import (
    CONNECTIONS,
    OPPOSITE,
    Phasing,
    in_sequence,
    is_shifted,
    secondary_connections,
)
from gridpipe.network import Network
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO
from gridpipe.network.phases import (
    ALL_PHASES,
    LEADING,
    PHASE_PAIRS,
    phase_impedance,
    sequence_impedance,
)

ROOT = -1  # the branch number above the topmost bus
MUCH_RESISTANCE = 0.2


def nest(feeds: Bools) -> tuple[Ints, Ints]:
    """Each branch's parent, and the lowest branch above each meter; ROOT where there is none."""
    parent, lowest = np.full(len(feeds), ROOT), np.full(feeds.shape[1], ROOT)
    for branch in np.argsort(-feeds.sum(axis=1), kind="stable"):
        parent[branch] = lowest[feeds[branch].argmax()]
        lowest[feeds[branch]] = branch
    return parent, lowest


def within(inner: Bools, outer: Bools) -> Bools:
    """(inner, outer): whether the one set of meters lies wholly in the other."""
    return inner.astype(np.float32) @ outer.T.astype(np.float32) == inner.sum(axis=1)[:, None]


def as_bytes(feeds: Bools) -> NDArray[np.void]:
    """(sets,): each set of meters as one value, which sorts far faster than its row."""
    packed = np.ascontiguousarray(np.packbits(feeds, axis=1))
    return packed.view(f"V{packed.shape[1]}").ravel()


@dataclass(frozen=True)
class Estimate:
    """feeds: (branches, meters), any two of them nested or disjoint.

    impedance: (branches, 3, 3) in ohms, by phase A, B, C. On a balanced feeder `[0, 0]` is z1.
    gain: (2, channels), true over reported active and reactive power. The two are the same but
        where reactive power is assumed, so that the second also fits the load's power factor.

    A branch that feeds every meter, the head too, is the source's impedance. It shows only in how
    the phases' voltages differ, and is no part of the reported feeder.
    """

    observed: Observations
    phasing: Phasing
    feeds: Bools
    impedance: Complexes
    gain: Floats

    @classmethod
    def without_branches(cls, observed: Observations, phasing: Phasing) -> "Estimate":
        feeds = np.zeros((0, len(observed.meter_ids)), dtype=bool)
        impedance = np.zeros((0, 3, 3), dtype=complex)
        return cls(observed, phasing, feeds, impedance, np.ones((2, len(observed.meter))))

    def with_branches(self, feeds: Bools, impedance: Complexes) -> "Estimate":
        return replace(self, feeds=feeds, impedance=impedance)

    def with_matrices(self, feeds: Bools, matrices: Complexes) -> "Estimate":
        """From phase impedance matrices, of which a balanced feeder keeps z1."""
        if not self.phasing.unbalanced:
            matrices = sequence_impedance(matrices)[0][:, None, None] * z.ONE_PHASE[0]
        return self.with_branches(feeds, matrices)

    def matrices(self) -> Complexes:
        """(branches, 3, 3), with what the meters cannot show filled in by convention."""
        if not self.phasing.unbalanced:
            return self.impedance[:, :1, :1] * phase_impedance(
                np.array(1), np.array(ASSUMED_ZERO_SEQUENCE_RATIO)
            )
        loops = self.loops(self.feeds)
        return z.to_matrices(z.to_coordinates(self.impedance, loops), loops)

    def tidied(self) -> "Estimate":
        """Without the branches that cannot exist, and with those in series joined."""
        kept = self.admits(self.feeds)
        names = as_bytes(self.feeds[kept])
        _, first, which = np.unique(names, return_index=True, return_inverse=True)
        feeds = self.feeds[kept][first]
        impedance = np.zeros((len(feeds), 3, 3), dtype=complex)
        np.add.at(impedance, which, self.impedance[kept])
        return self.with_branches(feeds, impedance)

    @cached_property
    def branch_sets(self) -> set[bytes]:
        return {row.tobytes() for row in self.feeds}

    @cached_property
    def is_source(self) -> Bools:
        """(branches,)."""
        return np.asarray(self.feeds.all(axis=1))

    @property
    def self_ohm(self) -> Complexes:
        """(branches,): the phases' mean self impedance."""
        return np.asarray(np.einsum("epp->e", self.impedance) / 3)

    @property
    def is_resistive(self) -> Bools:
        """(branches,): the source, and those whose resistance is not negative."""
        return (self.self_ohm.real >= 0) | self.is_source

    @cached_property
    def shows_unbalance(self) -> bool:
        """Whether loads move the phases apart. Only that shows the source and mutual impedances."""
        single = self.phasing.phase != ALL_PHASES
        return self.phasing.several_phases and bool(self.observed.draws_power @ single)

    @cached_property
    def shares_resistance(self) -> Bools:
        """(meters,): whether the last branch that it shares has much resistance beside the usual
        one that feeds one meter. Its own is then a service cable, and holds no transformer.
        """
        r_ohm, alone = self.self_ohm.real, self.feeds.sum(axis=1) == 1
        if not alone.any():
            return np.zeros(self.feeds.shape[1], dtype=bool)
        last_ohm = np.append(r_ohm[~alone], 0)[nest(self.feeds[~alone])[1]]
        return last_ohm > MUCH_RESISTANCE * np.median(r_ohm[alone])

    def admits(self, feeds: Bools) -> Bools:
        """(sets,): whether each can be a branch. Only the source's impedance feeds the head."""
        below_head = feeds.any(axis=1) & ~(feeds[:, -1] & self.observed.has_head)
        possible = below_head & self._in_one_zone(feeds) & self._coupled(feeds)
        return np.where(feeds.all(axis=1), self.shows_unbalance, possible)

    def _coupled(self, feeds: Bools) -> Bools | bool:
        """(sets,). One phase and the pair of the other two have no effect on each other."""
        if self.phasing.phase.max() not in PHASE_PAIRS:
            return True
        used = self.observed.by_channel(feeds) @ (self.phasing.phase[:, None] == CONNECTIONS)
        return np.asarray((used.sum(axis=1) != 2) | (used != used[:, OPPOSITE]).any(axis=1))

    def _in_one_zone(self, feeds: Bools) -> Bools | bool:
        """(sets,). On each phase, a branch can part the meters of only one regulator's zone."""
        zone, phase = self.observed.zone, self.phasing.phase
        if zone.max() <= 0:
            return True
        groups = np.unique(np.c_[phase, zone][zone != NO_ZONE], axis=0)
        members = ((phase[:, None] == groups[:, 0]) & (zone[:, None] == groups[:, 1])).astype(float)
        inside = self.observed.by_channel(feeds) @ members
        parted = ((inside > 0) & (inside < members.sum(axis=0))).astype(float)
        return np.asarray((parted @ (groups[:, :1] == CONNECTIONS) <= 1).all(axis=1))

    def _connections(self, feeds: Bools) -> Bools:
        """(sets, `Phasing.in_use`): those on which each set has a channel."""
        return self.observed.by_channel(feeds) @ self.phasing.current_share.T > 0

    def phases_fed(self, feeds: Bools) -> Bools:
        """(sets, 3): the phases A, B, C of each set's channels. A balanced feeder has only A."""
        plain, shifted = self._connections(feeds) @ np.abs(self.phasing.terminals) > 0
        return np.where(self.shifts(feeds)[:, None], shifted, plain)

    def loops(self, feeds: Bools) -> Floats:
        """(sets, 3): the `Phasing.terminals` of a set's one connection, or 0 if it has several."""
        used = self._connections(feeds)
        plain, shifted = self.phasing.terminals[:, used.argmax(axis=1)]
        return np.where(self.shifts(feeds)[:, None], shifted, plain) * (used.sum(1) < 2)[:, None]

    def loads_neutral(self, feeds: Bools) -> Bools:
        """(sets,): whether any of a set's channels is between a phase and the neutral."""
        members = self.observed.by_channel(feeds) & (self.phasing.phase != ALL_PHASES)
        on_pair = np.isin(self.phasing.phase, PHASE_PAIRS)
        return np.where(self.shifts(feeds), members @ on_pair, members @ ~on_pair)

    @cached_property
    def shifted(self) -> Bools:
        """(channels,): those that show a delta-wye bank above them (see `Phasing`)."""
        return is_shifted(self.phasing.phase, self.observed.between_phases)

    def shifts(self, feeds: Bools) -> Bools:
        """(sets,): those that hold shifted channels, and no others but three-phase ones."""
        if not self.shifted.any():
            return np.zeros(len(feeds), dtype=bool)
        members, single = self.observed.by_channel(feeds), self.phasing.phase != ALL_PHASES
        return (members @ self.shifted) & ~(members @ (single & ~self.shifted))

    def may_be_primary(self, feeds: Bools) -> Bools:
        """(sets,): the shifted mains of several phases that are not plainly behind a bank."""
        if not (mains := self._shifted_mains(feeds)).any():
            return mains
        banks = self._behind_banks
        below = within(feeds, banks) & (feeds.sum(axis=1)[:, None] < banks.sum(axis=1))
        return mains & ~below.any(axis=1)

    def _shifted_mains(self, feeds: Bools) -> Bools:
        shifts = self.shifts(feeds) & ~feeds.all(axis=1)
        return shifts & z.feeds_several(self.loops(feeds)) if shifts.any() else shifts

    @cached_property
    def _behind_banks(self) -> Bools:
        """(sets, meters): the shifted mains whose path from the root has much of a z0."""
        mains = self._shifted_mains(self.feeds)
        feeds, z0_ohm = self.feeds[mains], sequence_impedance(self.impedance[mains])[1]
        usual_ohm = np.median(abs(self.self_ohm @ self.feeds))
        return feeds[abs(within(feeds, feeds) @ z0_ohm) > MUCH_RESISTANCE * usual_ohm]

    @cached_property
    def is_primary(self) -> Bools:
        """(branches,): the shifted mains above the banks.

        No zero-sequence current passes a bank, so their z0 is 0. A bank's own is about its z1, and
        that of a cable below it is several times more.
        """
        z1_ohm, z0_ohm = sequence_impedance(self.impedance)
        return self.may_be_primary(self.feeds) & (abs(z0_ohm.real) < z1_ohm.real / 2)

    def coupling(self, feeds: Bools, impedance: Complexes) -> Complexes:
        return self.phasing.coupling(impedance, self.shifts(feeds))

    def effects(self, feeds: Bools, impedance: Complexes) -> Effects:
        """The effects of any branches on this feeder, under the estimated phases and gains."""
        members, coupling = self.observed.by_channel(feeds), self.coupling(feeds, impedance)
        return branch_effects(self.phasing, members, coupling, self.gain)

    @cached_property
    def response(self) -> Floats:
        """(channels, 2 channels): the drop in log voltage per unit of `Observations.loads`."""
        return self.effects(self.feeds, self.impedance).response(np.ones(len(self.feeds)))

    @property
    def power_va(self) -> Complexes:
        """(samples, channels): the loads, corrected by the gains."""
        power_va = self.observed.power_va
        return power_va.real * self.gain[0] + 1j * (power_va.imag * self.gain[1])

    def network(self) -> Network:
        """The feeder below the source, with its phases in positive sequence."""
        feeds, rotation = self.feeds[~self.is_source], self.phasing.rotation
        (parent, lowest), shifts = nest(feeds), self.shifts(feeds)
        meter, order, phase = self.observed.meter, self.phasing.sequence, self.phasing.phase
        # A shifted channel that hangs on the primary stays a load between its phases.
        behind = self.observed.by_channel(feeds[shifts]).any(axis=0)
        phase = np.where(behind, secondary_connections(rotation)[phase], phase)
        impedance = self.impedance[~self.is_source][:, order][:, :, order]
        return Network(
            buses=tuple(map(str, range(len(parent) + 1))),
            parent=parent + 1,
            impedance_ohm=impedance
            if self.phasing.unbalanced
            else impedance[:, :1, :1] * np.eye(3),
            channel_bus=np.where(meter == NO_METER, 0, lowest[meter] + 1),
            channel_phase=in_sequence(rotation)[phase],
            clock=LEADING * (shifts & ~np.append(shifts, False)[parent]),
        )


def has_service(estimate: Estimate) -> Bools:
    """(meters,): whether each has a branch of its own, or as the head needs none."""
    alone = estimate.feeds[estimate.feeds.sum(axis=1) == 1].any(axis=0)
    return alone | (np.arange(len(alone)) >= estimate.observed.customers)


def gain_parameters(estimate: Estimate) -> Floats:
    """Each channel's log gain, then the further log factor on each assumed reactive power."""
    active, reactive = np.log(estimate.gain)
    return np.r_[active, (reactive - active)[estimate.observed.assumes_reactive]]


def gain_loads(observed: Observations) -> Floats:
    """(2 channels, gain parameters): 1 where a parameter scales a load."""
    one = np.eye(len(observed.meter))
    return np.block(
        [[one, 0 * one[:, observed.assumes_reactive]], [one, one[:, observed.assumes_reactive]]]
    )
