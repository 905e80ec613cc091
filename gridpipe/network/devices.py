"""Regulators and capacitors, and the rules by which their controls act.

A device's setting is a regulator's log ratio, or the vars that a capacitor gives at its nominal
voltage. A control raises the setting by a step while its signal is under `low`, and lowers it while
the signal is over `high`. The signals are

    voltage     V / V_nominal - (R P + X Q) / V_nominal^2 - `echo` (the head's last step, per unit)
    reactive    -Q
    time        -cos(2 pi (hour - `hour`) / 24),   in UTC

where P + jQ arrives at its bus, on its phase or as the mean of the three. R + jX is a
regulator's line drop compensator. A capacitor raises the head's voltage too, so some of a step that
was measured there came only after it had acted.
"""
# ruff: noqa: RUF009 (`column` is `dataclasses.field`)

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats, Texts
from gridpipe.network.columns import Columns, column

CAPACITOR = "capacitor"
VOLTAGE, REACTIVE, TIME = "voltage", "reactive", "time"


@dataclass(frozen=True, eq=False)
class Devices(Columns):
    """A row for each single-phase unit, or each that works on all phases. The upstream ones first.

    name: a capacitor's own, or else the bus. bus: where it is; for a regulator, behind it.
    step, mean, std, lowest, highest: of its setting over the window. A fixed capacitor has no step.
    signal: "" if its rule is not known.
    blur: how far the signal may be from a threshold when it acts, as the scale of a logistic curve.
    """

    name: Texts = column(str, ())
    kind: Texts = column(str, ())
    bus: Texts = column(str, ())
    phase: Texts = column(str, "")
    step: Floats = column(float, 0)
    mean: Floats = column(float, 0)
    std: Floats = column(float, 0)
    lowest: Floats = column(float, 0)
    highest: Floats = column(float, 0)
    signal: Texts = column(str, "")
    low: Floats = column(float, np.nan)
    high: Floats = column(float, np.nan)
    blur: Floats = column(float, 0)
    compensator_ohm: Complexes = column(complex, 0)
    echo: Floats = column(float, 0)
    hour: Floats = column(float, 0)

    @property
    def is_capacitor(self) -> Bools:
        return np.asarray(self.kind == CAPACITOR)

    @property
    def label(self) -> Texts:
        """For people: a capacitor's name, or a regulator's bus and phase."""
        on_phase = np.where(self.phase != "", " on phase " + self.phase, "")
        return np.where(self.is_capacitor, self.name, "the regulator to " + self.bus + on_phase)

    def over(self, settings: Floats) -> Self:
        """With the figures of these (times, devices) settings."""
        return self.assign(
            mean=settings.mean(axis=0),
            std=settings.std(axis=0),
            lowest=settings.min(axis=0),
            highest=settings.max(axis=0),
        )

    @property
    def switching_hours(self) -> Floats:
        """(2, devices): when a time control switches on, and off."""
        on, off = np.arccos(-np.nan_to_num([self.low, self.high]).clip(-1, 1)) * 12 / np.pi
        return np.array([self.hour - on, self.hour + off]) % 24


def no_taps() -> pd.DataFrame:
    return _changes(to_bus=object, phase=object, ratio=float)


def no_switchings() -> pd.DataFrame:
    return _changes(name=object, q_var=float)


def _changes(**types: type) -> pd.DataFrame:
    return pd.DataFrame(columns=["timestamp", *types]).astype(
        {"timestamp": "datetime64[ns, UTC]", **types}
    )


def changes(times: pd.DatetimeIndex, column: str, series: Floats, **keys: str) -> pd.DataFrame:
    """A row for each time at which the series takes a new value."""
    table = pd.DataFrame({"timestamp": times, **keys, column: series})
    return table[table[column].diff() != 0]


def value_at(rows: pd.DataFrame, column: str, times: pd.DatetimeIndex) -> Floats:
    """The inverse of `changes`."""
    latest = pd.DatetimeIndex(rows["timestamp"]).searchsorted(times, side="right") - 1
    return rows[column].to_numpy()[latest.clip(min=0)]
