"""Which phase each channel is on, and what the meters file says about that."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.network.levels import AMERICAN_V, LOW_V, MEDIUM_FROM_V, is_american, split_phases
from gridpipe.network.naming import PHASE_ORDERS
from gridpipe.network.phases import (
    ALL_PHASES,
    LAGGING,
    LEADING,
    PHASE_PAIRS,
    PHASORS,
    SECONDARY_CONNECTION,
    phase_names,
    phase_numbers,
)
from gridpipe.results import MeterSamples

CONNECTIONS = np.array([0, 1, 2, *PHASE_PAIRS, ALL_PHASES])
# By connection: the pair of phases opposite a phase, and the reverse.
OPPOSITE = np.array([4, 5, 3, 2, 0, 1, ALL_PHASES])
# (connections, 3): +1 on the phase from which a load draws its current, and -1 where it returns.
_TERMINALS = np.vstack([np.eye(3), np.eye(3) - np.roll(np.eye(3), 1, axis=1)])
# What each connection becomes when the phases are renamed. The first leaves them as they are.
ORDERS = np.array(
    [[*order, *OPPOSITE[np.take(order, OPPOSITE[3:6])], ALL_PHASES] for order in PHASE_ORDERS]
)
REVERSES = (ORDERS[:, 1] - ORDERS[:, 0]) % 3 != 1  # those that turn the other way
# (2, connections): what each becomes when it is turned by 30 degrees, one way and the other.
TURNED = np.array(list(SECONDARY_CONNECTION.values()))
REVERSED = {"ABC": "ACB", "ACB": "ABC"}


@dataclass(frozen=True)
class Phasing:
    """phase: (channels,), 0 to 5 for the connections named A, B, C, AB, BC, CA, or ALL_PHASES.

    rotation: the names in positive sequence, "ABC" or "ACB".

    The arrays have a row for each connection `in_use`, where a meter on all phases counts on each
    of A, B and C. A balanced feeder is solved as one phase.

    Connections are as the primary sees them. A delta-wye bank shifts its meters by 30 degrees, so
    one that reads to the neutral is on a pair here. A branch that feeds only such meters is
    `shifted` too: its impedance is by the phases of the secondary, named as in a Dyn11.
    """

    phase: Ints
    rotation: str = "ABC"

    @property
    def unbalanced(self) -> bool:
        return bool((self.phase != ALL_PHASES).any())

    @cached_property
    def in_use(self) -> Ints:
        if self.phase.max() in PHASE_PAIRS:
            return CONNECTIONS[:-1]
        if (self.phase == ALL_PHASES).any():
            return np.arange(3 if self.unbalanced else 1)
        return np.unique(self.phase)

    @property
    def several_phases(self) -> bool:
        return len(self.in_use) > 1

    @cached_property
    def current_share(self) -> Floats:
        """(phases, channels): the share of a channel's power that it draws from each phase."""
        used = self.in_use[:, None]
        return np.where(self.phase == ALL_PHASES, (used < 3) / 3, self.phase == used)

    @cached_property
    def voltage_share(self) -> Floats:
        """(phases, channels): each phase's part in a channel's voltage reading."""
        return self.current_share / self.current_share.sum(axis=0)

    @cached_property
    def terminals(self) -> Floats:
        """(2, in use, 3), unshifted and shifted: +1 where the current leaves, -1 on its return."""
        return _TERMINALS[[self.in_use, secondary_connections(self.rotation)[self.in_use]]]

    @cached_property
    def _to_coupling(self) -> list[Complexes]:
        per_volt = self.terminals / (self.terminals @ PHASORS[self.sequence])[:, :, None]
        return [np.kron(each, each.conj()).T for each in per_volt]

    def coupling(self, impedance: Complexes, shifted: Bools | bool = False) -> Complexes:
        """(branches, ..., in use, in use) from (branches, ..., 3, 3): the R of docs/model.md."""
        flat = impedance.reshape(*impedance.shape[:-2], 9)
        coupling = np.tensordot(flat, self._to_coupling[0], 1)
        if np.any(shifted):
            coupling[shifted] = np.tensordot(flat[shifted], self._to_coupling[1], 1)
        return coupling.reshape(*flat.shape[:-1], *[len(self.in_use)] * 2)

    @property
    def sequence(self) -> Ints:
        """(3,): the place of A, B and C in the positive sequence."""
        return phase_numbers("ABC", self.rotation)


def is_shifted(phase: Ints, between_phases: Bools) -> Bools:
    """Whether each channel is behind a delta-wye bank: its pair reads to neutral, or conversely.

    Given that in place of `between_phases`, it tells whether the channel reads between phases.
    """
    return (np.isin(phase, PHASE_PAIRS) != between_phases) & (phase != ALL_PHASES)


def in_sequence(rotation: str) -> Ints:
    """By connection: its number with the phases in positive sequence. This is its own inverse."""
    return phase_numbers(phase_names(CONNECTIONS, "ABC"), rotation)


@cache
def secondary_connections(rotation: str, clock: int = LEADING) -> Ints:
    """By connection: its name on the secondary of a delta-wye bank."""
    numbers = in_sequence(rotation)
    return numbers[SECONDARY_CONNECTION[clock][numbers]]


_EVERY_CONNECTION = {rotation: Phasing(CONNECTIONS, rotation) for rotation in REVERSED}


def connection_coupling(
    impedance: Complexes, rotation: str, shifted: Bools | bool = False
) -> Complexes:
    """(..., CONNECTIONS, CONNECTIONS): the drop on one per ampere on another, from (..., 3, 3)."""
    every = _EVERY_CONNECTION[rotation]
    return every.voltage_share.T @ every.coupling(impedance, shifted) @ every.current_share


@dataclass(frozen=True)
class PhaseRecords:
    """What is given about each channel's phase. All are (channels,).

    recorded: the recorded or labelled phase, or ALL_PHASES for none.
    fixed: the head's labelled channels, which name the phases.
    single: known to be on one phase, or `between` two.
    undeclared: on one phase or on all three, for the readings to decide.
    may_shift: it can be behind a delta-wye bank, on a feeder that has other levels too.
    shifts: it is expected to be, as its primary is of a kind that has no neutral.
    verified: a survey has confirmed its recorded phase.
    turns: the rows of TURNED that the banks may have.
    """

    recorded: Ints
    fixed: Bools
    single: Bools
    undeclared: Bools
    between: Bools
    may_shift: Bools
    shifts: Bools
    verified: Bools
    turns: tuple[int, ...] = (0, 1)

    @classmethod
    def of(cls, samples: MeterSamples) -> "PhaseRecords":
        channels, between = samples.channels, samples.between_phases
        label = channels["channel"].where(channels["channel"] != "", channels["recorded_phase"])
        recorded, head = phase_numbers(label, "ABC"), channels["is_head"].to_numpy(bool)
        phases = channels["phases"].to_numpy()
        recorded[(phases == 3) & (channels["channel"] == "")] = ALL_PHASES
        single = ~head & ((phases == 1) | (recorded != ALL_PHASES))
        recorded[np.isin(recorded, PHASE_PAIRS) != between] = ALL_PHASES
        fixed = head & (recorded != ALL_PHASES)
        single |= between & ~fixed
        undeclared = ~fixed & ~single & (head | (phases == 0))
        base_v = channels["base_v"].to_numpy(float)
        split = split_phases(base_v)
        beside_split_phase = np.isin(base_v, AMERICAN_V) & split.any()
        below_primary = (base_v < MEDIUM_FROM_V) & (base_v.max() > MEDIUM_FROM_V)
        # A meter that is on a pair by its record alone has a single-phase transformer there.
        may_shift = (beside_split_phase | below_primary) & np.isin(base_v, LOW_V) & ~split & ~head
        may_shift &= single | undeclared
        shifts = may_shift & below_primary & (not is_american(base_v.max()))
        verified = channels["verified"].to_numpy(bool) & (channels["channel"] == "").to_numpy()
        return cls(recorded, fixed, single, undeclared, between, may_shift, shifts, verified)

    def pooled(
        self, groups: list[Ints], movable: Bools, phase: Ints, between: Bools
    ) -> "PhaseRecords":
        """Of groups of channels that share a phase. Those not `movable` are fixed on `phase`."""
        first = [group[0] for group in groups]
        # A three-phase meter in a group does not say on which side of a bank the group is.
        groups = [group[self.open[group]] if self.open[group].any() else group for group in groups]
        shifts = np.array([self.shifts[group].all() for group in groups])
        phase_seen = self.expected[self.turns[0]]
        votes = [
            np.bincount((self.recorded if own else phase_seen)[group] + 1, minlength=2)[1:]
            for group, own in zip(groups, shifts, strict=True)
        ]
        recorded = np.array([each.argmax() if each.any() else ALL_PHASES for each in votes])
        single = np.array([self.single[group].any() for group in groups]) & movable
        may_shift = np.array([self.may_shift[group].all() for group in groups]) & movable
        recorded[~may_shift & (np.isin(recorded, PHASE_PAIRS) != between)] = ALL_PHASES
        return PhaseRecords(
            np.where(movable, recorded, phase),
            np.where(movable, self.fixed[first], phase != ALL_PHASES),
            single,
            self.undeclared[first] & movable & ~single,
            between,
            may_shift,
            shifts & movable,
            np.array([len(group) == 1 for group in groups]) & self.verified[first],
            self.turns,
        )

    def best_turn(self, phase: Ints) -> int:
        """Of `turns`, the first under which most records agree with these phases."""
        agree = ((TURNED[:, self.recorded] == phase) & self.may_shift).sum(axis=1)
        return max(self.turns, key=agree.__getitem__)

    def as_wound(self, phasing: Phasing, shifted: Bools) -> tuple[int, Ints]:
        """The banks' clock number, and each channel's connection on its own level.

        Only the records can tell the clock numbers apart. Without them it is the region's usual.
        """
        phase = phasing.phase
        if not shifted.any():
            return 0, phase
        named = {
            clock: np.where(shifted, secondary_connections(phasing.rotation, clock)[phase], phase)
            for clock in (LEADING, LAGGING)[:: 1 if self.shifts.any() else -1]
        }
        return max(named.items(), key=lambda each: np.count_nonzero(each[1] == self.recorded))

    def holding(self, phase: Ints) -> "PhaseRecords":
        """With the single-phase channels fixed on these phases, but those behind a bank."""
        held = self.single & ~self.may_shift
        recorded = np.where(held, phase, self.recorded)
        return replace(self, recorded=recorded, fixed=self.fixed | held, single=self.single & ~held)

    @property
    def on_pair(self) -> Bools:
        """The channels that the primary is expected to see between two phases."""
        return self.between != self.shifts

    @property
    def expected(self) -> Ints:
        """(2, channels): the records as the primary sees them, behind a Dyn11 and a Dyn1."""
        return np.where(self.shifts, TURNED[:, self.recorded], self.recorded)

    def flipped(self, phase: Ints) -> Ints:
        """For the channels `on_pair`, the phase opposite their pair, or the reverse."""
        return np.where(self.on_pair, OPPOSITE[phase], phase)

    @property
    def names_phases(self) -> bool:
        return bool((self.recorded != ALL_PHASES).any())

    @property
    def open(self) -> Bools:
        """The channels whose phase the readings decide."""
        return self.single | self.undeclared
