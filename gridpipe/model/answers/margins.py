"""How far the window's extreme voltages are from a limit, and how much of that a new load takes."""

from dataclasses import dataclass, replace

import numpy as np

from gridpipe.arrays import Complexes, Floats, Ints
from gridpipe.model.answers.limits import Limit
from gridpipe.model.details import Window
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import Channels


def voltage_std(channels: Channels) -> Floats:
    """(channels,): the standard error of an extreme voltage, as measured.

    Noise reaches further into the tail than the voltage does, by about half its size.
    """
    return np.hypot(channels.meter_error_std_v, np.nan_to_num(channels.error_v) / 2)


@dataclass(frozen=True)
class Margins:
    """The extreme voltages, in the order of time. (entries,) each.

    voltage_v, load_va: the channel's, at that time.
    margin_v: how far each is inside the limit. std_v: the standard error of that.
    starts: each sample's first entry. allowed: how many samples may pass the limit.
    """

    channel: Ints
    voltage_v: Floats
    load_va: Complexes
    margin_v: Floats
    std_v: Floats
    starts: Ints
    allowed: int

    @classmethod
    def of(cls, feeder: Feeder, window: Window, limit: Limit) -> "Margins":
        channels, rows = feeder.channels, window.extremes
        rows = rows[(rows.is_high == (limit.sign > 0)) & channels.is_customer[rows.channel]]
        rows = rows[np.argsort(rows.time, kind="stable")]
        return cls(
            rows.channel,
            rows.voltage_v,
            rows.power_va,
            margin_v=limit.sign * (limit.volts[rows.channel] - rows.voltage_v),
            std_v=voltage_std(channels)[rows.channel],
            starts=np.unique(rows.time, return_index=True)[1],
            allowed=int(limit.exceeded_share * window.window_samples),
        )

    def widened(self, stds: float) -> "Margins":
        return replace(self, margin_v=self.margin_v + stds * self.std_v)

    def deciding(self, channels: Ints) -> int:
        """The entry that would decide if only these channels' voltages moved, all alike."""
        own = np.flatnonzero((self.channel[:, None] == channels).any(axis=1))
        return int(own[np.argsort(self.margin_v[own])[min(self.allowed, len(own) - 1)]])

    def already_passed(self) -> bool:
        return bool((np.minimum.reduceat(self.margin_v, self.starts) <= 0).sum() > self.allowed)

    def used(self, moved_v: Floats) -> tuple[Floats, Ints]:
        """(loads,) twice: the share of the margin that each takes up, and the entry that decides.

        moved_v: (loads, channels), towards the limit.
        """
        inside = self.margin_v > 0
        share = moved_v.astype(np.float32)[:, self.channel]
        share *= np.divide(1, self.margin_v, out=np.zeros(len(inside), np.float32), where=inside)
        by_sample = np.maximum.reduceat(share, self.starts, axis=1)
        by_sample[:, ~np.logical_and.reduceat(inside, self.starts)] = np.inf
        sample = np.argpartition(-by_sample, self.allowed, axis=1)[:, self.allowed]
        ends = np.append(self.starts[1:], len(inside))
        entry = [
            self.starts[t] + row[self.starts[t] : ends[t]].argmax()
            for row, t in zip(share, sample, strict=True)
        ]
        used = by_sample[np.arange(len(sample)), sample].astype(float)
        return used.clip(min=0), np.array(entry, np.int64)
