"""The table that the cleaning steps work on, which keeps account of every input row."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.findings import Findings, Flag, Note, NoteKind

ACCOUNTING_COLUMNS = ["meter_id", "outcome", "reason", "rows"]
HOUR_US = 3_600_000_000
DAY_US = 24 * HOUR_US

# Positions along the first axis of `AlignedReadings.values`.
VOLTAGE = slice(0, 1)
POWER = slice(1, 3)
EVERYTHING = slice(0, 3)

Selection = Bools | Ints | slice | int | np.integer


@dataclass
class AlignedReadings:
    """One feeder's readings on a common clock. The steps change it in place.

    stamps: (samples,) microseconds since 1970, rising, whole intervals apart.
    channels: a row per column, as in `MeterSamples`.
    values: (3, samples, channels): volts, watts and var.
    rows: (samples, channels), how many input rows each cell stands for.
    marks: (samples, channels), the position in `reasons` of the last thing done to the cell.
    closed: rows by (meter, outcome, reason), for those that are no longer in any cell.
    unbalance: (3, samples, channels), where a voltage is the mean of several terminals, how far A,
        B and C lie from it, as a share; and else 0.
    """

    feeder_id: str
    interval_us: int
    stamps: Ints
    channels: pd.DataFrame
    values: Floats
    rows: NDArray[np.int32]
    marks: NDArray[np.uint8]
    reasons: list[str] = field(default_factory=lambda: [""])
    closed: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    findings: Findings = field(default_factory=Findings)
    unbalance: NDArray[np.float32] = field(init=False)

    def __post_init__(self) -> None:
        self.unbalance = np.zeros((3, *self.rows.shape), np.float32)

    @property
    def voltage(self) -> Floats:
        return self.values[0]

    @property
    def power(self) -> Floats:
        return self.values[1]

    @property
    def meter_of(self) -> NDArray[np.object_]:
        """(channels,): the meter IDs."""
        return self.channels["meter_id"].to_numpy()

    @property
    def is_head(self) -> Bools:
        return self.channels["is_head"].to_numpy()

    def quantities_read(self) -> pd.DataFrame:
        """By meter ID, whether it has any `voltage` and any `power`."""
        read = ~np.isnan(self.values[:2]).all(axis=1)
        return pd.DataFrame(read.T, columns=["voltage", "power"]).groupby(self.meter_of).any()

    def samples_in(self, duration_us: int) -> int:
        return max(1, duration_us // self.interval_us)

    @property
    def slots(self) -> Ints:
        """(samples,): intervals since the first sample."""
        return (self.stamps - self.stamps[:1]) // self.interval_us

    def sample_at(self, stamps: Ints) -> Ints:
        """The samples at these times, or -1."""
        sample = np.searchsorted(self.stamps, stamps).clip(max=len(self.stamps) - 1)
        return np.where(self.stamps[sample] == stamps, sample, -1)

    def steps(self, values: Floats) -> Floats:
        """Each sample less the one an interval before it, or NaN if that was not read."""
        steps = np.diff(values, axis=0, prepend=values.dtype.type(np.nan))
        steps[1:][np.diff(self.stamps) != self.interval_us] = np.nan
        return steps

    def when(self, sample: int) -> str:
        return f"{pd.Timestamp(self.stamps[sample], unit='us'):%Y-%m-%d %H:%M} UTC"

    def mark(self, cells: Bools | tuple[Selection, Selection], reason: str) -> None:
        """Record why these cells' values were changed."""
        if reason not in self.reasons:
            self.reasons.append(reason)
        self.marks[cells] = self.reasons.index(reason)

    def blank(
        self, quantities: slice, cells: Bools | tuple[Selection, Selection], reason: str
    ) -> None:
        """Remove values that are not measurements, and record why where there was one."""
        removed = np.zeros(self.rows.shape, dtype=bool)
        removed[cells] = True
        if removed.any():
            removed &= ~np.isnan(self.values[quantities]).all(axis=0)
            np.copyto(self.values[quantities], np.nan, where=removed)
            self.mark(removed, reason)

    def close(self, rows: Ints, reason: str) -> None:
        """Account for (channels,) rows that leave the table."""
        meter_of = self.meter_of
        for channel in np.flatnonzero(rows):
            self.closed[meter_of[channel], "set_aside", reason] += int(rows[channel])

    def drop_samples(self, dropped: Bools, reason: str) -> None:
        if dropped.any():
            self.close(self.rows[dropped].sum(axis=0), reason)
            self.stamps = self.stamps[~dropped]
            self.values = self.values.compress(~dropped, axis=1)
            self.unbalance = self.unbalance.compress(~dropped, axis=1)
            self.rows, self.marks = self.rows[~dropped], self.marks[~dropped]

    def drop_channels(self, dropped: Bools, reason: str | None) -> None:
        """Without a reason, each row keeps the one for which it lost its values."""
        if dropped.any():
            if reason is not None:
                self.mark((slice(None), dropped), reason)
            for mark in np.unique(self.marks[:, dropped]):
                rows = self.rows.sum(axis=0, where=self.marks == mark) * dropped
                self.close(rows, self.reasons[mark] or "no values")
            self.channels = self.channels[~dropped].reset_index(drop=True)
            self.values = self.values.compress(~dropped, axis=2)
            self.unbalance = self.unbalance.compress(~dropped, axis=2)
            self.rows = self.rows.compress(~dropped, axis=1)
            self.marks = self.marks.compress(~dropped, axis=1)

    def flag(self, meter_id: str, name: str, detail: str) -> None:
        """Flag a meter, once for each name."""
        if not any((f.meter_id, f.name) == (meter_id, name) for f in self.findings.flags):
            self.findings += Findings(flags=(Flag(meter_id, name, detail),))

    def note(self, kind: NoteKind, message: str) -> None:
        self.findings += Findings(notes=(Note(kind, message),))

    def accounting(self) -> pd.DataFrame:
        """Every input row once. A marked row is repaired if any value is left, else set aside."""
        counts, empty = self.closed.copy(), np.isnan(self.values).all(axis=0)
        for mark, reason in enumerate(self.reasons):
            for cells, key in (
                (~empty, ("repaired" if mark else "used", reason)),
                (empty, ("set_aside", reason or "no values")),
            ):
                rows = self.rows.sum(axis=0, where=cells & (self.marks == mark))
                for meter, count in zip(self.meter_of, rows.tolist(), strict=True):
                    counts[meter, *key] += count
        return pd.DataFrame(
            [(*key, rows) for key, rows in counts.items() if rows], columns=ACCOUNTING_COLUMNS
        )


def duration(microseconds: int) -> str:
    """In the largest unit that keeps it whole: "15 min", "2 h"."""
    for unit, size in (("h", HOUR_US), ("min", HOUR_US // 60)):
        if microseconds % size == 0:
            return f"{microseconds // size} {unit}"
    return f"{microseconds / 1e6:g} s"
