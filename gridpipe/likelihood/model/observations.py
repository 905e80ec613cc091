"""The samples as the likelihood method sees them: complete arrays, and masks of what was read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.likelihood.model.numerics import invert
from gridpipe.likelihood.model.spectrum import ROUNDING, LoadSpan, LoadSpectrum, Weighting, to_rows
from gridpipe.network.loads import POWER_LAGS, lagged
from gridpipe.results import MeterSamples

NO_METER = -1  # the meter number of a head that has no voltage, and so says nothing
NO_ZONE = -1
# One block in sixteen is kept for validation. Blocks, because neighbouring samples are alike; and a
# prime number of them, so that they do not all fall on one time of day.
HELD_OUT_BLOCKS = 11
HELD_OUT_EVERY = 16


def held_out_samples(count: int) -> Bools:
    block = np.arange(count) * (HELD_OUT_BLOCKS * HELD_OUT_EVERY) // count
    return block % HELD_OUT_EVERY == HELD_OUT_EVERY // 2


@dataclass(frozen=True)
class WeightedLoads:
    """The loads under the weighting for noise of one colour.

    gram, inverse: (2 channels, 2 channels). rank: how many independent regressors they make.
    """

    weighting: Weighting
    gram: Floats
    inverse: Floats
    rank: int

    @classmethod
    def of(cls, load_rows: Floats, weighting: Weighting) -> "WeightedLoads":
        weighted = weighting.whiten(load_rows)
        gram = weighted.T @ weighted
        live = np.ix_(*[np.diag(gram) > ROUNDING * np.diag(gram).max()] * 2)
        inverse = np.zeros(gram.shape)
        inverse[live] = invert(gram[live], 10 * ROUNDING)
        return cls(weighting, gram, inverse, round(float((inverse * gram).sum())))


@dataclass(frozen=True)
class Observations:
    """Arrays are (samples, channels), over the samples in `rows`.

    meter_ids: the customers, and last the head if `has_head`.
    meter: (channels,), each channel's place in `meter_ids`, or NO_METER.
    voltage_v: as if from phase to neutral, with gaps filled; `seen` marks the real readings.
    read_power_va, steps: over all samples, the loads with gaps filled, and `MeterSamples.steps`.
    power_gap: where a load was filled.
    has_reactive: (channels,), whether the reactive power is measured and not assumed.
    between_phases: (channels,), as in `MeterSamples`.
    lag_weights: for each of POWER_LAGS, the weight of that interval's power in a voltage reading.
    zone: (channels,), the same number for those that the same regulators feed, or NO_ZONE.
    """

    meter_ids: tuple[str, ...]
    meter: Ints
    has_head: bool
    rows: Ints
    voltage_v: Floats
    seen: Bools
    read_power_va: Complexes
    steps: Ints
    power_gap: Bools
    has_reactive: Bools
    between_phases: Bools
    lag_weights: Floats
    zone: Ints

    @property
    def customers(self) -> int:
        """How many of `meter_ids` are."""
        return len(self.meter_ids) - self.has_head

    @property
    def is_customer(self) -> Bools:
        """(channels,)."""
        return (self.meter != NO_METER) & (self.meter < self.customers)

    def of_customers(self, chosen: Bools) -> "Observations":
        """Of these alone, (meters,), as a feeder without a head."""
        kept = self.by_channel(chosen[None])[0]
        by_channel = (
            "voltage_v",
            "seen",
            "read_power_va",
            "power_gap",
            "has_reactive",
            "between_phases",
            "zone",
        )
        return replace(
            self,
            meter_ids=tuple(compress(self.meter_ids, chosen)),
            meter=(np.cumsum(chosen) - 1)[self.meter[kept]],
            has_head=False,
            **{name: getattr(self, name)[..., kept] for name in by_channel},
        )

    def _of_customers_with(self, channels: int) -> Bools:
        return self.is_customer & (np.bincount(self.meter + 1)[self.meter + 1] == channels)

    @cached_property
    def is_whole_meter(self) -> Bools:
        """(channels,): those that are a customer's only one, and so can move alone."""
        return self._of_customers_with(channels=1)

    @cached_property
    def triples(self) -> Ints:
        """(meters, 3): the channels of the customers that report each of three phases."""
        channels = np.flatnonzero(self._of_customers_with(channels=3))
        return channels[np.argsort(self.meter[channels], kind="stable")].reshape(-1, 3)

    @cached_property
    def has_voltage(self) -> Bools:
        """(channels,)."""
        return np.asarray(self.seen.any(axis=0))

    @cached_property
    def all_power_va(self) -> Complexes:
        """The power that each voltage reading responds to, over all samples."""
        return lagged(self.read_power_va, self.steps, self.lag_weights)

    @cached_property
    def power_va(self) -> Complexes:
        return self.all_power_va[self.rows]

    @cached_property
    def draws_power(self) -> Bools:
        """(channels,)."""
        return np.asarray(self.power_va.any(axis=0))

    @cached_property
    def log_voltage(self) -> Floats:
        return np.log(self.voltage_v)

    def as_loads(self, power_va: Complexes) -> Floats:
        """(samples, 2 channels) in siemens: each channel's P / V^2, then its Q / V^2.

        Times an impedance these give a relative voltage drop. V is the feeder's level, scaled to
        the channel's mean, so that a channel's own noise does not enter its regressor.
        """
        level = self.voltage_v.mean(axis=1, keepdims=True)
        loads = power_va / (level * (self.voltage_v.mean(axis=0) / level.mean())) ** 2
        return np.hstack([loads.real, loads.imag])

    @cached_property
    def loads(self) -> Floats:
        return self.as_loads(self.power_va)

    @cached_property
    def load_variance(self) -> Floats:
        """(channels,), of the active power. That of a constant load is exactly zero."""
        variance, mean = self.power_va.real.var(axis=0), self.power_va.real.mean(axis=0)
        return np.where(variance > ROUNDING * mean**2, variance, 0)

    @property
    def assumes_reactive(self) -> Bools:
        """(channels,): those with a load whose reactive power is not measured."""
        return ~self.has_reactive & (self.load_variance > 0)

    @cached_property
    def spectrum(self) -> LoadSpectrum:
        return LoadSpectrum.of(self.load_rows[:, : len(self.meter)])

    @cached_property
    def load_rows(self) -> Floats:
        """(rows, 2 channels): the loads by frequency."""
        return to_rows(self.loads)

    @cached_property
    def load_span(self) -> LoadSpan:
        return LoadSpan.of(self.load_rows, self.spectrum.power)

    @cached_property
    def weighted_loads(self) -> Callable[..., WeightedLoads]:
        """For noise of a given colour and drift."""
        rows, spectrum = self.load_rows, self.spectrum
        return cache(lambda *colour: WeightedLoads.of(rows, spectrum.weighting(*colour)))

    @cached_property
    def unexplained(self) -> Floats:
        """(rows, channels), whitened: the source's unbalance, unseen load and meter noise."""
        rows = self.load_span.remove(to_rows(self.log_voltage))
        return rows / np.sqrt(1 + self.spectrum.power[:, None])

    def whitened(self, series: Floats) -> Floats:
        """As rows, with little weight on what all loads share, the unmetered ones too."""
        return self.spectrum.weighting(1).whiten(to_rows(series))

    def by_channel(self, feeds: Bools) -> Bools:
        """(sets, channels) from sets of meters (sets, meters)."""
        return feeds[:, self.meter] & (self.meter != NO_METER)


def observe(
    samples: MeterSamples,
    wanted: Bools,
    q_over_p: float | None = None,
    lag_weights: tuple[float, ...] = (0.0,) * len(POWER_LAGS),
) -> Observations:
    """The `wanted` samples, less those with too few voltages to compare.

    q_over_p: of the meters without reactive power, if it is not to be that of the others.
    """
    seen = ~np.isnan(samples.voltage_v)
    rows = np.flatnonzero(wanted & (seen.sum(axis=1) >= 2))
    names, is_head = samples.channels["meter_id"], samples.channels["is_head"].to_numpy(bool)
    has_head = bool(seen[np.ix_(rows, is_head)].any())
    meter_ids = (*names[~is_head].unique(), *names[is_head & has_head].unique())
    power_va, assumed = samples.filled_power_va(), ~samples.has_reactive
    if q_over_p is not None:
        power_va.imag[:, assumed] = q_over_p * np.maximum(power_va.real[:, assumed], 0)
    return Observations(
        meter_ids=meter_ids,
        meter=pd.Index(meter_ids).get_indexer(names).astype(np.int64),
        has_head=has_head,
        rows=rows,
        voltage_v=_fill_voltages(samples.voltage_v[rows] / reading_scale(samples.between_phases)),
        seen=seen[rows],
        read_power_va=power_va,
        steps=samples.steps,
        power_gap=np.isnan(samples.p_w[rows]) & samples.has_power,
        has_reactive=samples.has_reactive,
        between_phases=samples.between_phases,
        lag_weights=np.array(lag_weights),
        zone=np.full(len(names), NO_ZONE),
    )


def reading_scale(between_phases: Bools) -> Floats:
    """(channels,): each one's voltage over that from phase to neutral."""
    return np.where(between_phases, np.sqrt(3), 1)


def _fill_voltages(voltage_v: Floats) -> Floats:
    """A first guess for missing voltages: the feeder's level and the channel's usual offset."""
    seen = ~np.isnan(voltage_v)
    if seen.all():
        return voltage_v
    offset = np.zeros(seen.shape[1])
    for _ in range(3):
        level = np.nanmean(voltage_v - offset, axis=1, keepdims=True)
        offset = np.nansum(voltage_v - level, axis=0) / np.maximum(seen.sum(axis=0), 1)
    return np.where(seen, voltage_v, level + offset)
