"""The parts of a `Feeder`, in its units: the branches, the channels and the supply.

Every field is always there. One that no stage has filled in has its default: "" for text, and NaN
for a fact that is not known. What a power flow needs is never NaN.
"""

# ruff: noqa: RUF009 (`column` is `dataclasses.field`)

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints, Texts
from gridpipe.network.columns import Columns, column
from gridpipe.network.network import LINE
from gridpipe.network.source import SourceImpedance

# A fit's covariance is kept as this many draws, which give any standard error to about 13%.
ERROR_DRAWS = 32


@dataclass(frozen=True, eq=False)
class Branches(Columns):
    """A row for each line, transformer or regulator. `from_bus` is upstream.

    base_v: the nominal voltage at `to_bus`, from phase to neutral or across a split phase.
    z1_ohm, z0_ohm: the sequence impedances. What the readings do not show has its assumed value.
    ratio: by phase in positive sequence, the mean tap position; 1 at the nominal ratio.
    clock: 1 or 11 for a delta-wye transformer, and else 0. Until the transformers are found, every
        branch that could be that one has it, and the first on a path counts.

    confidence: that the branch exists; NaN from a method that has no measure of it.
    r_std_ohm, x_std_ohm: the standard errors of z1's parts; NaN from a method that gives none.
    x_known: false if the reactance is only assumed. Its error is then wide, and outputs omit it.
    errors_ohm: (ERROR_DRAWS, 2), draws of the errors in z1 and z0, jointly over all branches.
    measured: the share of what is known of the resistance that is not from its record.

    peak_a, loss_wh: over the window, the largest current on any phase, and the losses.
    transformer_id, transformer_confidence: a transformer's name, and the chance that it is one.
    peak_va, loading: its largest load, and the largest share of its rating on any phase.

    From a conductor library or the records: conductor, length_m. From the records alone: status
    (confirmed, corrected or recorded), line_id, the ratings, and the coordinates of both ends.
    shared: it lies above the root, and also carries the load of other feeders.
    """

    from_bus: Texts = column(str)
    to_bus: Texts = column(str)
    base_v: Floats = column(float)
    z1_ohm: Complexes = column(complex, 0)
    z0_ohm: Complexes = column(complex, 0)
    kind: Texts = column(str, LINE)
    ratio: Floats = column(float, 1, (3,))
    clock: Ints = column(int, 0)

    confidence: Floats = column(float, np.nan)
    r_std_ohm: Floats = column(float, np.nan)
    x_std_ohm: Floats = column(float, np.nan)
    x_known: Bools = column(bool, True)
    errors_ohm: Complexes = column(complex, 0, (ERROR_DRAWS, 2))
    measured: Floats = column(float, 1)

    peak_a: Floats = column(float, np.nan)
    loss_wh: Floats = column(float, np.nan)
    transformer_id: Texts = column(str, "")
    transformer_confidence: Floats = column(float, np.nan)
    peak_va: Floats = column(float, np.nan)
    loading: Floats = column(float, np.nan)

    conductor: Texts = column(str, "")
    length_m: Floats = column(float, np.nan)
    status: Texts = column(str, "")
    line_id: Texts = column(str, "")
    rating_a: Floats = column(float, np.nan)
    rating_va: Floats = column(float, np.nan)
    from_x: Floats = column(float, np.nan)
    from_y: Floats = column(float, np.nan)
    to_x: Floats = column(float, np.nan)
    to_y: Floats = column(float, np.nan)
    shared: Bools = column(bool, False)

    @property
    def name(self) -> Texts:
        """Each one's `line_id`, or else the bus at its end."""
        return np.where(self.line_id != "", self.line_id, self.to_bus)

    @property
    def is_rated(self) -> Bools:
        return (self.rating_a > 0) | (self.rating_va > 0)

    def as_loops(self, where: Bools) -> Self:
        """With z1 and z0 of those branches both the impedance of one phase's loop, (2 z1 + z0) / 3.

        That is all that the readings show of a branch that feeds one phase.
        """
        z1_ohm = np.where(where, (2 * self.z1_ohm + self.z0_ohm) / 3, self.z1_ohm)
        return self.with_z1(z1_ohm).assign(z0_ohm=np.where(where, z1_ohm, self.z0_ohm))

    def with_z1(self, z1_ohm: Complexes) -> Self:
        """With standard errors that are the same shares of its parts as before."""
        r_factor, x_factor = (
            np.divide(new, old, out=np.ones(len(self)), where=old > 0)
            for new, old in ((z1_ohm.real, self.z1_ohm.real), (z1_ohm.imag, self.z1_ohm.imag))
        )
        return self.assign(
            z1_ohm=z1_ohm, r_std_ohm=self.r_std_ohm * r_factor, x_std_ohm=self.x_std_ohm * x_factor
        )


@dataclass(frozen=True, eq=False)
class Channels(Columns):
    """A row for each channel of the samples: a whole meter, or one phase of a meter.

    phase: "A", "B", "C", "AB", "BC" or "CA", or "" for a channel that stands for all three.
    phase_order: of a meter with three voltages, the phases on its terminals A, B and C, if sure.
    verified_transformer: the one on which a survey found it. The outputs name that one.
    voltage_factor: referred volts per volt on its own level.
    fuse_a: its service fuse on each phase.
    power_labels: the phases, such as "B", with which the readings label its whole power.
    power_gain: its true power over its reading.
    noise_v: the noise of its voltage readings, as the tree search found it.
    path_r_std_ohm: the standard error of the resistance from the root.

    offset_v: how much higher than the model it reads on average.
    meter_error_v, meter_error_std_v: the part of that which is the meter's own error.
    error_v: the RMS error of its predicted voltage, with the source fitted to all meters.
    error_from_head_v: the same, with the source taken from the head alone.

    power_va, voltage_v: its load and its reading at the snapshot, a heavily loaded sample.
    mean_power_va: its mean load. The head draws nothing.
    lowest_w, highest_w, unseen_response: the range of its load, and how load without a meter moves
        its voltage. See `model/answers/unseen.py`.
    rated_room_w, rated_by: for export and import, the room within the ratings on its path and its
        fuse, and in words which of those sets it.
    """

    meter_id: Texts = column(str)
    bus: Texts = column(str)
    channel: Texts = column(str, "")
    is_head: Bools = column(bool, False)
    phase: Texts = column(str, "")
    phase_confidence: Floats = column(float, np.nan)
    phase_order: Texts = column(str, "")
    verified_transformer: Texts = column(str, "")
    voltage_factor: Floats = column(float, 1)
    fuse_a: Floats = column(float, np.nan)
    power_labels: Texts = column(str, "")
    power_gain: Floats = column(float, 1)
    noise_v: Floats = column(float, np.nan)
    path_r_std_ohm: Floats = column(float, np.nan)

    offset_v: Floats = column(float, 0)
    meter_error_v: Floats = column(float, 0)
    meter_error_std_v: Floats = column(float, 0)
    error_v: Floats = column(float, np.nan)
    error_from_head_v: Floats = column(float, 0)

    power_va: Complexes = column(complex, 0)
    voltage_v: Floats = column(float, np.nan)
    mean_power_va: Complexes = column(complex, 0)
    lowest_w: Floats = column(float, 0)
    highest_w: Floats = column(float, 0)
    unseen_response: Floats = column(float, 0, (9,))
    rated_room_w: Floats = column(float, np.inf, (2,))
    rated_by: Texts = column(str, "", (2,))

    @property
    def is_customer(self) -> Bools:
        return ~self.is_head


@dataclass(frozen=True)
class Supply:
    """What lies above the root. Voltages are from phase to neutral, in positive sequence.

    base_v: the root's nominal voltage.
    voltage_v, mean_v: the root's voltages at the snapshot, and their means over the window.
    spread_v, unbalance_v: how much the mean of the three varies, and each around that mean.
    impedance: above the root as the readings show it, unless they are too few to tell.
    branches: as recorded, from the supply transformer down. An impedance not on record is NaN.
    """

    base_v: float
    voltage_v: tuple[float, ...] = (np.nan,) * 3
    mean_v: tuple[float, ...] = (np.nan,) * 3
    spread_v: float = 0.0
    unbalance_v: float = 0.0
    impedance: SourceImpedance | None = None
    branches: Branches = field(
        default_factory=lambda: Branches.of(from_bus=[], to_bus=[], base_v=0)
    )
