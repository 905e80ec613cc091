"""What the sweep knows at the far end of a branch, and the voltage that implies at the near end.

Arrays are (phases, samples). A balanced feeder has one row, which stands for each of its phases.
An unbalanced one has the `ROWS`: the phases in positive sequence; their mean, which is what a
three-phase meter reads if it does not report each phase; and where a meter reads them, the voltages
between phases over sqrt(3). A part of it that is all on one phase has that row alone. Each row's
phasors are taken against its own voltage, and the phases as 120 degrees apart, since meters give no
angles.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridpipe.arrays import Complexes, Floats
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO
from gridpipe.network.phases import (
    ALL_PHASES,
    PHASE_PAIRS,
    PHASORS,
    POWER_SHARES,
    SECONDARY_CONNECTION,
)

# The connection that each row stands for.
ROWS = (0, 1, 2, ALL_PHASES, *PHASE_PAIRS)
# (rows, 3): each row's drop from the phases' drops.
DROP_SHARES = POWER_SHARES[list(ROWS)]
# Loads between phases have no zero sequence, but for about this share that unequal voltages feign.
LEAST_ZERO_SHARE = 0.01
_SERIES = ("voltage_v", "level_v", "flow_va", "current_a", "zero_current_a")


@dataclass(frozen=True)
class Line:
    """A branch whose voltage drop is `z1 * current_a + z0 * zero_current_a`.

    voltage_v: at the far bus, NaN where it is not known.
    level_v: the same with its gaps bridged, which is good enough to turn power into current.
    flow_va: delivered to the far bus.
    zero_current_a: None if the readings cannot show z0, as when the load is balanced, between
        phases, or on one phase.
    one_phase: in the last case. `current_a` then includes z0's part, at the assumed ratio.
    has_reactive: whether the reactive flow was measured, and not mostly assumed.
    wye: the rows that are its far end's phases.
    """

    voltage_v: Floats
    level_v: Floats
    flow_va: Complexes
    current_a: Complexes
    zero_current_a: Complexes | None = None
    one_phase: bool = False
    has_reactive: bool = True
    wye: range = range(3)

    @classmethod
    def on_one_phase(cls, flow_va: Complexes, voltage_v: Floats, level_v: Floats) -> "Line":
        current_a = flow_va.conj() * ((2 + ASSUMED_ZERO_SEQUENCE_RATIO) / 3 / level_v)
        return cls(voltage_v, level_v, flow_va, current_a, one_phase=True)

    @classmethod
    def carrying(cls, flow_va: Complexes, voltage_v: Floats, level_v: Floats) -> "Line":
        current_a = flow_va.conj() * (1 / level_v)
        if (flow_va[1:3] == flow_va[0]).all():
            return cls(voltage_v, level_v, flow_va, current_a)
        zero_a = np.zeros_like(current_a)
        zero_a[:3] = np.outer(PHASORS.conj(), PHASORS @ current_a[:3] / 3)
        current_a[3:] = DROP_SHARES[3 : len(current_a)] @ current_a[:3]
        if flow_va[:3].any(axis=1).sum() == 1:
            current_a += (ASSUMED_ZERO_SEQUENCE_RATIO - 1) * zero_a
            return cls(voltage_v, level_v, flow_va, current_a, one_phase=True)
        if np.nansum(np.abs(zero_a)) < LEAST_ZERO_SHARE * np.nansum(np.abs(current_a)):
            return cls(voltage_v, level_v, flow_va, current_a)
        return cls(voltage_v, level_v, flow_va, current_a - zero_a, zero_a)

    def through_delta(self, clock: int) -> "Line":
        """A delta-wye transformer in its primary's rows, where its phases are between two.

        The primary's own voltages have a zero sequence, of which it shows nothing.
        """
        rows = [ROWS.index(each) for each in SECONDARY_CONNECTION[clock][list(ROWS)]]
        moved = {n: values[rows] for n in _SERIES if (values := getattr(self, n)) is not None}
        moved["voltage_v"][:3] = np.nan
        return replace(self, wye=range(4, 7), **moved)

    def at(self, samples: slice) -> "Line":
        cut = {n: values[:, samples] for n in _SERIES if (values := getattr(self, n)) is not None}
        return replace(self, **cut)

    def resplit(self, z1_ohm: complex, z0_ohm: complex) -> tuple[complex, complex]:
        """The same own impedance, split by the assumed ratio if the line feeds one phase."""
        if not self.one_phase:
            return z1_ohm, z0_ohm
        z1_ohm = (2 * z1_ohm + z0_ohm) / (2 + ASSUMED_ZERO_SEQUENCE_RATIO)
        return z1_ohm, ASSUMED_ZERO_SEQUENCE_RATIO * z1_ohm

    def drop_v(self, z1_ohm: complex, z0_ohm: complex) -> Complexes:
        drop_v = z1_ohm * self.current_a
        return drop_v if self.zero_current_a is None else drop_v + z0_ohm * self.zero_current_a

    def sent_va(self, drop_v: Complexes) -> Complexes:
        """The power that enters the branch: the flow and the losses."""
        sent_va = self.flow_va * (1 + drop_v * (1 / self.level_v))
        if self.wye.start:
            sent_va[:3] = DROP_SHARES[self.wye].T @ sent_va[self.wye]
        return sent_va

    def loading(self, unbalanced: bool, interval_h: float) -> tuple[float, float, float]:
        """`peak_a, phase_a2h, zero_a2h` of a `SweptBranch`, over the samples with a known flow."""
        rows = slice(self.wye.start, self.wye.stop)
        current_a = np.nan_to_num(self.flow_va[rows].conj() * (1 / self.level_v[rows]))
        square = current_a.real**2 + current_a.imag**2
        zero_a = PHASORS[: len(current_a)] @ current_a / 3 * unbalanced
        phases = 1 if unbalanced else 3
        return (
            float(np.sqrt(square.max())),
            float(square.sum() * phases * interval_h),
            float(np.vdot(zero_a, zero_a).real * interval_h),
        )

    def behind_zero_sequence(self, z0_ohm: complex) -> tuple[Floats, Complexes]:
        """The voltage and flow that z1 alone delivers, which obey the balanced branch equation."""
        if self.zero_current_a is None:
            return self.voltage_v, self.voltage_v * self.current_a.conj()
        phasor_v = self.voltage_v + z0_ohm * self.zero_current_a
        return np.abs(phasor_v), phasor_v * self.current_a.conj()
