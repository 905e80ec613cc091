"""What a model keeps beside its feeder: its checks, and enough of its readings to answer."""

# ruff: noqa: RUF009 (`column` is `dataclasses.field`)

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.errors import FeederError
from gridpipe.findings import Findings
from gridpipe.model.alerts.table import alert_table
from gridpipe.network.columns import Columns, column
from gridpipe.records.corrections import no_corrections
from gridpipe.records.edits import no_edits


@dataclass(frozen=True, eq=False)
class Extremes(Columns):
    """Each channel's highest and lowest voltages on any phase that it reads.

    channel: its row in `Feeder.channels`. time: in UTC.
    voltage_v: referred, and without the meter's own error. power_va: its load at that time.
    """

    channel: Ints = column(int, ())
    is_high: Bools = column(bool, ())
    time: NDArray[np.datetime64] = column("datetime64[ns]", ())
    voltage_v: Floats = column(float, ())
    power_va: Complexes = column(complex, ())


@dataclass(frozen=True)
class Window:
    """Empty in a model that failed, and in one of the first release.

    window_samples: how many samples the extremes are of.
    metered_kwh: the customers' net energy.
    unmetered_kwh: what the head delivered beyond that and the losses, if it measures power.
    """

    extremes: Extremes = field(default_factory=Extremes)
    window_samples: int = 0
    metered_kwh: float = np.nan
    unmetered_kwh: float = np.nan


@dataclass(frozen=True)
class Details:
    """meter_ids: every meter of the input, also those that the feeder has no place for.

    start, end: the first and the last sample that the model was learned from.
    snapshot_time: a heavily loaded sample, which exports take as their operating point.
    findings: those of every stage.
    predictions: `timestamp, meter_id, channel, measured_v, predicted_v, source_v`, as output: in
        volts on each channel's own level, for a bounded number of the samples behind the
        `voltage_residual` check. `predicted_v` has the offset.
    nominal_v: the median voltage, referred.
    samples, held_out_samples: how many there were, and on how many of those left out of the fit
        the voltage error was found. That is 0 if the error is the fit's own.
    voltage_error_v, voltage_error_share: the RMS error of the predicted voltages, referred, and the
        same over the RMS of the varying voltage differences between meters.
    borne_out: the share of sure branches and phases that neither half of the window contradicts.
    ridge_error_v: the `voltage_error_v` of a ridge regression on the loads.
    converged: as in `FinalFit`.
    corrections: the rows of corrections.csv. edits: what the sure ones change, as `Edit` rows.
    crs: the system of their coordinates, if the records name it.
    alerts: those that no setting decides, which are all but the voltage limits'.
    """

    meter_ids: tuple[str, ...]
    start: pd.Timestamp
    end: pd.Timestamp
    snapshot_time: pd.Timestamp
    findings: Findings
    predictions: pd.DataFrame
    nominal_v: float
    samples: int
    held_out_samples: int
    voltage_error_v: float
    voltage_error_share: float
    borne_out: float = np.nan
    ridge_error_v: float = np.nan
    converged: bool = True
    window: Window = field(default_factory=Window)
    corrections: pd.DataFrame = field(default_factory=no_corrections)
    edits: pd.DataFrame = field(default_factory=no_edits)
    crs: str = ""
    alerts: pd.DataFrame = field(default_factory=alert_table)

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(check.message for check in self.findings.failures)

    def require_answers(self, feeder_id: str) -> None:
        """Raises `FeederError` for a model that cannot answer questions."""
        if self.problems:
            raise FeederError(
                f"The model of {feeder_id!r} failed its checks, and answers nothing. "
                + " ".join(self.problems)
            )
        if not self.window.window_samples:
            raise FeederError(
                f"The model of {feeder_id!r} is from an earlier release, which kept too little of "
                "its readings for this. Learn the feeder again."
            )
