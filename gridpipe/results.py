"""What passes from each stage to the next. Inside the stages, units are volts, watts and ohms.

All voltages and impedances are referred to one voltage level, as if every transformer's ratio were
1. The model puts them back on their own levels.

Each result holds only its own stage's findings; the model gathers them all.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.findings import Findings, UnmeteredLoad
from gridpipe.network.feeder import Feeder
from gridpipe.network.loads import POWER_LAGS, fill_gaps, time_steps
from gridpipe.network.parts import Branches, Channels, Supply
from gridpipe.network.prediction import Prediction
from gridpipe.records import Records
from gridpipe.records.tree import no_supply

SAMPLE_ARRAYS = ("voltage_v", "p_w", "q_var")


@dataclass(frozen=True)
class MeterSamples:
    """One feeder's cleaned readings, aligned in time. Every estimator reads these.

    A channel is one series of readings: a whole meter, or one phase of a meter that reports each.
    The arrays are (samples, channels), NaN where nothing trustworthy was measured. A channel may
    lack voltage or power altogether. The head's power is always NaN, since it is no load.

    times: UTC, rising, multiples of one interval apart; times at which nothing was read are absent.
    channels: a row per array column, sorted by `meter_id` and `channel`, with
        meter_id
        channel: "A", "B" or "C" as the readings label it, or "" for a whole meter
        is_head: at most one meter is the head
        phases: 1 or 3, the phases whose power this channel totals, or 0 if not given
        recorded_phase: the phase on record, which may be wrong, or ""
        recorded_transformer: the service transformer on record, or ""
        verified: a survey has confirmed those two
        x, y: its coordinates in the meters file, or NaN
        fuse_a: the service fuse on each phase, or NaN
        power_labels: the phases, such as "B", with which the readings label its whole power
        base_v: the nominal voltage of its own level, from phase to neutral; 240 for a split phase
        voltage_factor: `voltage_v` over the volts on its own level
        zero_reactive: its reactive power was always read as 0, and is NaN here
        between_phases: it is connected from phase to phase, and reads about sqrt(3) times the rest
    p_w, q_var: positive when consumed.
    meter_ids: every meter of the input, those that were set aside too.
    accounting: `meter_id, outcome, reason, rows`; each row of readings counts once, with the
        outcome "used", "repaired" or "set_aside".
    unbalance: `timestamp, meter_id, a, b, c`, for the meters whose voltage here is the mean of
        several terminals: how far each lies from it, as a share.
    head_excess: `timestamp, p_w`, the head's power less the customers', where it is measured.
    earlier: `timestamp, meter_id, channel, voltage_v, p_w, q_var` for every channel at each time
        before the network last changed. No model is learned from these, but they show what changed.
    """

    feeder_id: str
    times: pd.DatetimeIndex
    channels: pd.DataFrame
    voltage_v: Floats
    p_w: Floats
    q_var: Floats
    meter_ids: tuple[str, ...]
    accounting: pd.DataFrame
    findings: Findings
    unbalance: pd.DataFrame = field(
        default_factory=lambda: _timed(meter_id=object, a=float, b=float, c=float)
    )
    head_excess: pd.DataFrame = field(default_factory=lambda: _timed(p_w=float))
    earlier: pd.DataFrame = field(default_factory=lambda: _nothing_earlier())

    @property
    def reference_v(self) -> float:
        """The nominal voltage that all is referred to."""
        return round(float((self.channels["base_v"] * self.channels["voltage_factor"]).median()), 6)

    @property
    def interval_h(self) -> float:
        return (self.times[-1] - self.times[0]) / pd.Timedelta(hours=1) / max(self.steps[-1], 1)

    @property
    def steps(self) -> Ints:
        """(samples,): intervals since the first sample. Shift and difference by these, not rows."""
        return time_steps(self.times)

    @property
    def has_voltage(self) -> Bools:
        """(channels,): whether it measures voltage."""
        return np.asarray(~np.isnan(self.voltage_v).all(axis=0))

    @property
    def has_power(self) -> Bools:
        """(channels,): whether it measures active power."""
        return np.asarray(~np.isnan(self.p_w).all(axis=0))

    @property
    def has_reactive(self) -> Bools:
        """(channels,): whether it measures reactive power."""
        return np.asarray(~np.isnan(self.q_var).all(axis=0))

    @property
    def between_phases(self) -> Bools:
        """(channels,)."""
        return self.channels["between_phases"].to_numpy(bool)

    def with_phases_of(self, records: Records | None, feeder: Feeder) -> "MeterSamples":
        """With the records' phase for the feeder's single-phase meters that have none on record."""
        if not records:
            return self
        own, others = self.channels["recorded_phase"], records.phases_of(self.channels["meter_id"])
        lacks = (own == "") & (self.channels["channel"] == "") & (feeder.channels.phase != "")
        return replace(self, channels=self.channels.assign(recorded_phase=own.mask(lacks, others)))

    def with_zero_reactive(self) -> "MeterSamples":
        """With reactive power that was always read as 0 taken at its word."""
        zero = self.channels["zero_reactive"].to_numpy(bool)
        return replace(self, q_var=np.where(zero, 0 * self.p_w, self.q_var)) if zero.any() else self

    def at(self, rows: Bools) -> "MeterSamples":
        """Only the chosen samples."""
        series = ("times", *SAMPLE_ARRAYS)
        return replace(self, **{name: getattr(self, name)[rows] for name in series})

    def with_a_voltage(self) -> "MeterSamples":
        """Only the samples at which some voltage was read."""
        return self.at(np.asarray(np.isfinite(self.voltage_v).any(axis=1)))

    def with_earlier(self) -> "MeterSamples":
        """The whole window."""
        if self.earlier.empty:
            return self
        count = len(self.channels)
        arrays: dict[str, Any] = {
            name: np.vstack([self.earlier[name].to_numpy().reshape(-1, count), getattr(self, name)])
            for name in SAMPLE_ARRAYS
        }
        times = pd.DatetimeIndex(self.earlier["timestamp"][::count]).append(self.times)
        return replace(self, times=times, earlier=_nothing_earlier(), **arrays)

    def filled_power_va(self, channels: Ints | slice = slice(None)) -> Complexes:
        """(samples, channels): the loads, with what was not measured estimated by `fill_gaps`."""
        return fill_gaps(self.times, self.p_w, self.q_var, channels)

    def without_steps(self, feeder: Feeder) -> "MeterSamples":
        """The voltages as they would be if each regulator and capacitor stayed at its mean."""
        if feeder.taps.empty and feeder.switchings.empty:
            return self
        return replace(self, voltage_v=self.voltage_v / feeder.step_factors(self.times))

    def on_tree(
        self, root_bus: str, from_bus: ArrayLike, to_bus: ArrayLike, bus: ArrayLike
    ) -> Feeder:
        """A feeder of one level and without impedances. bus: each channel's."""
        kept = ["meter_id", "channel", "is_head", "voltage_factor", "fuse_a", "power_labels"]
        return Feeder(
            self.feeder_id,
            root_bus,
            self.reference_v,
            Supply(self.reference_v),
            Branches.of(from_bus=from_bus, to_bus=to_bus, base_v=self.reference_v),
            Channels.of(bus=bus, **self.channels[kept]),
        )


def _nothing_earlier() -> pd.DataFrame:
    return _timed(meter_id=object, channel=object, **dict.fromkeys(SAMPLE_ARRAYS, float))


def _timed(**types: type) -> pd.DataFrame:
    return pd.DataFrame(columns=["timestamp", *types]).astype(
        {"timestamp": "datetime64[ns, UTC]", **types}
    )


@dataclass(frozen=True)
class Laplacian:
    """The published method's first estimate: the weighted Laplacian.

    siemens: symmetric, (meters, meters) over `meter_ids`, which leave out the head.
    """

    meter_ids: tuple[str, ...]
    siemens: Floats
    findings: Findings


@dataclass(frozen=True)
class SharedResistance:
    """The resistance that each two customers' paths share, which is the Laplacian's inverse.

    ohm, std_ohm: symmetric, (meters, meters) over `meter_ids`, and the entries' standard errors.
    """

    meter_ids: tuple[str, ...]
    ohm: Floats
    std_ohm: Floats


@dataclass(frozen=True)
class Switching:
    """The steps of regulators and capacitors.

    states: (samples, devices), less their means. A state may be the difference between two
        regulators' taps. Together they span the true ones.
    effects: (devices, channels), the change in log voltage per step.
    """

    states: Floats
    effects: Floats

    @property
    def on_or_off(self) -> Bools:
        """(devices,): those with two states, as a capacitor has."""
        low, high = np.quantile(self.states, [0.005, 0.995], axis=0)
        return np.asarray(high - low < 1.5)

    def removed_from(self, samples: MeterSamples) -> MeterSamples:
        if not len(self.effects):
            return samples
        return replace(samples, voltage_v=samples.voltage_v / np.exp(self.states @ self.effects))


@dataclass(frozen=True)
class FirstTree:
    """The likelihood method's first estimate.

    feeder: the phases, and the tree from which the search starts.
    shared: over no meters if the feeder is large.
    agreement: for each channel, the chance that the other ways to form phases leave it as it is.
    """

    feeder: Feeder
    shared: SharedResistance
    switching: Switching
    findings: Findings
    agreement: tuple[float, ...] = ()


FirstEstimate = Laplacian | FirstTree


@dataclass(frozen=True)
class Topology:
    """feeder: the tree and the phases, with the search's impedances. The published method has none.

    power_lag_weights: for each of POWER_LAGS, the weight of that interval's power in a voltage
        reading. The reading's own interval has the rest of 1.
    power_gain_spread: the standard deviation of the meters' power gains.
    records: the utility's, if they were used. They are aligned, and have `expected_ohm`.
    biased: load without a meter, or snapshots at different moments, bend the fit.
    supply: `Records.supply`, even if the records were not used otherwise. Its ohms are as recorded.
    """

    feeder: Feeder
    findings: Findings
    power_lag_weights: tuple[float, ...] = (0.0,) * len(POWER_LAGS)
    power_gain_spread: float = 0.0
    records: Records | None = None
    biased: bool = False
    supply: pd.DataFrame = field(default_factory=no_supply)


class Flow(NamedTuple):
    """(samples,) each: the power that leaves a bus on a phase, with the losses, and its voltage."""

    power_va: Complexes
    voltage_v: Floats


@dataclass(frozen=True)
class LayerResult:
    """One layer of the bottom-up sweep.

    branches: a row for each, with the fields of `sweep.layers.SweptBranch`.
    flows: what the next layer up needs, by `from_bus` of this layer and phase ("" if balanced).
    history: `to_bus, phase, timestamp, r_ohm, r_std_ohm, peak_a` for each conductor and day. The
        phase is "N" for the neutral, and "" for all three of a balanced branch. A branch that feeds
        one phase has the resistance of its loop. What a day does not show is NaN.
    """

    branches: pd.DataFrame
    flows: dict[tuple[str, str], Flow]
    history: pd.DataFrame


@dataclass(frozen=True)
class FinalFit:
    """What either method's last stage gives, and the model is assembled from.

    feeder: with the final impedances and their errors.
    assumed_x_over_r: what the fit took X/R to be, if the readings did not give the reactances.
    converged: whether the fit met its stopping rule, and not its limit of iterations.
    used: (samples,), those that the method used, if not all. The prediction's rows count these.
    borne_out, ridge_error_v: as in `Details`.
    history: every layer's, with the number of each row's branch as `run`.
    """

    feeder: Feeder
    prediction: Prediction
    findings: Findings
    assumed_x_over_r: float | None = None
    converged: bool = True
    used: Bools | None = None
    unmetered: tuple[UnmeteredLoad, ...] = ()
    switching: Switching | None = None
    borne_out: float = np.nan
    ridge_error_v: float = np.nan
    history: pd.DataFrame = field(
        default_factory=lambda: _timed(
            run=int, phase=object, r_ohm=float, r_std_ohm=float, peak_a=float
        )
    )
