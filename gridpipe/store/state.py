"""feeder.json: what a feeder is learned from, and what has been learned. Replacing it commits.

A file's name here is that of a Parquet file in the feeder's inputs/ folder. The name holds a hash
of the content, so equal names mean equal tables.
"""

from datetime import UTC, date, datetime, timedelta
from itertools import chain
from statistics import median
from typing import Any

from pydantic import BaseModel, ConfigDict

from gridpipe.store.files import digest

# A day with less than this share of a usual day's rows has only stray stamps, or has just begun.
MIN_LAST_DAY_SHARE = 0.1


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Inputs(Record):
    """tables: the files that make up each table of the `raw_meter_readings` stage.

    options: the `[learn]` settings that the command line overrode.
    scenario: of a synthetic feeder.
    group: names the feeders that came together. Each may hold another's strays.
    signature: the file by which the others in the group recognise them.
    period: the first and the last day to use, where the files hold more.
    simulated_file: the hash of the file of readings, if `gridpipe simulate` wrote it.
    records_file: where `gridpipe run` found the records.
    """

    tables: dict[str, tuple[str, ...]] = {}
    meter_ids: tuple[str, ...] = ()
    options: dict[str, str] = {}
    scenario: dict[str, Any] | None = None
    group: str = "inbox"
    signature: str | None = None
    period: tuple[date, date] | None = None
    simulated_file: str | None = None
    records_file: str | None = None

    @property
    def version(self) -> str:
        tables = {name: files for name, files in self.tables.items() if files}
        return digest(tables, self.scenario, self.period)

    @property
    def files(self) -> set[str]:
        return {name for name in chain([self.signature], *self.tables.values()) if name}


class Day(Record):
    """meters: how many were read, or 0 until they have been counted.

    premature: the day had not begun anywhere when it was stored, so its stamps are wrong.
    accounting: the rows that the reader set aside from a delivery that ended on this day.
    """

    file: str
    rows: int
    meters: int = 0
    premature: bool = False
    accounting: str | None = None


class Archive(Inputs):
    """What the inbox and the source have delivered. The readings are in `days`, by date in UTC."""

    days: dict[date, Day] = {}

    def last_day(self, length: int) -> date | None:
        """The day that the feeder's readings have reached, whatever a few wrong clocks say.

        A day counts if over half of the feeder's meters were read on it. Fewer carry on only if
        they are several and follow within a window's `length`, as after the feeder was split.
        """
        if not self.days:
            return None
        least_rows = MIN_LAST_DAY_SHARE * median(day.rows for day in self.days.values())
        filled = {when: day for when, day in self.days.items() if day.rows >= least_rows}
        first, *later = sorted([w for w, day in filled.items() if not day.premature] or filled)
        last, recent_meters = first, [filled[first].meters]
        for when in later:
            meters, usual = filled[when].meters, max(recent_meters[-length:])
            if not usual or meters > usual / 2 or (meters > 1 and (when - last).days <= length):
                last = when
                recent_meters.append(meters)
        return last

    def window(self, length: int) -> list[date]:
        """The stored days among the `length` up to the last, and a day that has just begun."""
        last = self.last_day(length)
        return sorted(when for when in self.days if last and -length < (when - last).days <= 1)

    def of_days(self, dates: list[date]) -> Inputs:
        days = [self.days[when] for when in dates]
        tables = self.tables | {
            "raw_meter_readings": tuple(day.file for day in days),
            "raw_accounting": tuple(day.accounting for day in days if day.accounting),
        }
        return self.model_copy(update={"tables": tables})


class Selection(Record):
    """Some of a feeder's readings: of one meter or of all, on the days from `first` to `last`."""

    meter_id: str | None = None
    first: date = date.min
    last: date = date.max

    def overlaps(self, first: date, last: date) -> bool:
        return first <= self.last and self.first <= last


class Attempt(Record):
    """The last run that came to a verdict.

    error: why there is no model, or "".
    compared_with: the group in which some of its meters were looked for, if any were.
    verdict, reason, concern: as `judge` gave them. Format 1 has none.
    alerts: their kinds, the most urgent first.
    limits: the `[headroom]` settings that were given for its answers.
    run_id: Dagster's.
    """

    fingerprint: str
    revision: int
    error: str = ""
    compared_with: str | None = None
    verdict: str | None = None
    reason: str = ""
    concern: float = 0
    voltage_error_v: float | None = None
    alerts: tuple[str, ...] = ()
    limits: dict[str, Any] = {}
    run_id: str | None = None


class KeptModel(Record):
    """version: that of its `grid_model` stage.

    problems: empty for a good model.
    past: it was learned for an earlier window, and did not replace the current model.
    backfilled: it did replace it, but the newest window is another, and has failed.
    checksum: of its file. Formats 1 and 2 have none.
    basis: the checksums of the stages that are kept with it while it is current.
    readings_start: before `window_start`, if readings from before a change were set aside.
    stale: some of its readings were forgotten. Its file holds only its branches and meters.
    """

    number: int
    learned_at: datetime
    window_start: datetime
    window_end: datetime
    settings: dict[str, Any]
    fingerprint: str
    version: str
    problems: tuple[str, ...]
    past: bool = False
    backfilled: bool = False
    checksum: str | None = None
    basis: dict[str, str | None] = {}
    readings_start: datetime | None = None
    stale: bool = False

    def __str__(self) -> str:
        return f"model {self.number} ({self.window_start:%Y-%m-%d} to {self.window_end:%Y-%m-%d})"


class FeederState(Record):
    """given: the inputs of the last `gridpipe run` or `simulate`, until the inbox delivers.

    revision: rises with each change that should not wait for the schedule.
    crash: the unexpected error that has ended a run since the last verdict, or "".
    forgotten: what `gridpipe forget` has deleted, and pulls must not bring back.
    """

    feeder_id: str
    given: Inputs | None = None
    archive: Archive = Archive()
    revision: int = 0
    attempt: Attempt | None = None
    crash: str = ""
    models: tuple[KeptModel, ...] = ()
    retired: bool = False
    forgotten: tuple[Selection, ...] = ()

    @property
    def active(self) -> Inputs:
        """What the feeder is learned from: the last run's files, or else the delivered days."""
        return self.given or self.archive

    @property
    def good_models(self) -> list[KeptModel]:
        return [model for model in self.models if not model.problems]

    @property
    def latest_model(self) -> KeptModel | None:
        """The one behind the verdict, good or not."""
        return next((m for m in reversed(self.models) if not (m.past or m.backfilled)), None)

    @property
    def current_model(self) -> KeptModel | None:
        return next((model for model in reversed(self.good_models) if not model.past), None)

    def model_before(self, kept: KeptModel) -> KeptModel | None:
        """The good model that `kept` follows: the one that it replaced, or a later past one."""
        good = [model for model in self.good_models if model != kept]
        replaced = [m for m in good if not (m.past or kept.past) and m.number < kept.number][-1:]
        earlier = [m for m in good if (m.past or kept.past) and m.window_end < kept.window_end]
        return _newest([*replaced, *earlier])

    def model_as_of(self, moment: datetime) -> KeptModel | None:
        """The good model whose window ended last by then. A time without a zone is in UTC."""
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return _newest([model for model in self.good_models if model.window_end <= moment])

    @property
    def latest_failure(self) -> str:
        """Why the last run gave no good model, or "" if it gave one."""
        error = self.crash or (self.attempt.error if self.attempt else "")
        return error or " ".join(self.latest_model.problems if self.latest_model else ())

    def inputs(self, window_days: int, until: date | None = None) -> Inputs:
        """What a run learns from now, or for the window that ends with the day `until`."""
        if until is None:
            return self.given or self.archive.of_days(self.archive.window(window_days))
        first = until - timedelta(window_days - 1)
        days = sorted(when for when in self.archive.days if first <= when <= until)
        if days or not self.given:
            return self.archive.of_days(days)
        return self.given.model_copy(update={"period": (first, until)})

    @property
    def files(self) -> set[str]:
        """The input files that are in use."""
        of_days = {
            name for day in self.archive.days.values() for name in (day.file, day.accounting)
        }
        return self.active.files | self.archive.files | set(filter(None, of_days))


def _newest(models: list[KeptModel]) -> KeptModel | None:
    return max(models, key=lambda model: (model.window_end, model.number), default=None)
