"""feeder.json: what a feeder is learned from, and what has been learned. Replacing it commits.

A file's name here is that of a Parquet file in the feeder's inputs/ folder. The name holds a hash
of the content, so equal names mean equal tables.
"""

from datetime import date, datetime, timedelta
from statistics import median
from typing import Any

from pydantic import BaseModel, ConfigDict

# A day with less than this share of a usual day's rows cannot end the window. One stray stamp
# from the future would otherwise push every real reading out of it.
MIN_LAST_DAY_SHARE = 0.1


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Inputs(Record):
    """tables: the files that make up each table of the `raw_meter_readings` stage.

    options: the `[learn]` settings that the command line overrode.
    scenario: of a synthetic feeder.
    group: names the feeders that came together. Each may hold another's strays.
    signature: the file by which the others in the group recognise them.
    """

    tables: dict[str, tuple[str, ...]] = {}
    meter_ids: tuple[str, ...] = ()
    options: dict[str, str] = {}
    scenario: dict[str, Any] | None = None
    group: str = "inbox"
    signature: str | None = None


class Day(Record):
    """accounting: the rows that the reader set aside from a delivery that ended on this day."""

    file: str
    rows: int
    accounting: str | None = None


class Archive(Inputs):
    """What the inbox has delivered. The readings are in `days`, by date in UTC."""

    days: dict[date, Day] = {}

    def window(self, length: int) -> list[date]:
        """The stored days among the `length` up to the newest, and a day that has just begun."""
        if not self.days:
            return []
        least = MIN_LAST_DAY_SHARE * median(day.rows for day in self.days.values())
        last = max(when for when, day in self.days.items() if day.rows >= least)
        return sorted(
            when for when in self.days if -timedelta(length) < when - last <= timedelta(1)
        )


class Attempt(Record):
    """The last run that came to a verdict.

    error: why there is no model, or "".
    compared_with: the group in which some of its meters were looked for, if any were.
    """

    fingerprint: str
    revision: int
    error: str = ""
    compared_with: str | None = None


class KeptModel(Record):
    """version: a hash of the model's tables. problems: empty for a good model."""

    number: int
    learned_at: datetime
    window_start: datetime
    window_end: datetime
    settings: dict[str, Any]
    fingerprint: str
    version: str
    problems: tuple[str, ...]


class FeederState(Record):
    """given: the inputs of the last `gridpipe run` or `simulate`, until the inbox delivers.

    revision: rises with each change that should not wait for the schedule.
    """

    feeder_id: str
    given: Inputs | None = None
    archive: Archive = Archive()
    revision: int = 0
    attempt: Attempt | None = None
    models: tuple[KeptModel, ...] = ()

    @property
    def source(self) -> Inputs:
        return self.given or self.archive

    @property
    def good_models(self) -> list[KeptModel]:
        return [model for model in self.models if not model.problems]

    @property
    def latest_failure(self) -> str:
        """Why the last attempt gave no good model, or "" if it gave one."""
        if self.attempt and self.attempt.error:
            return self.attempt.error
        return " ".join(self.models[-1].problems) if self.models else ""

    def inputs(self, window_days: int) -> Inputs:
        """What a run learns from now."""
        if self.given:
            return self.given
        days = [self.archive.days[when] for when in self.archive.window(window_days)]
        tables = self.archive.tables | {
            "raw_meter_readings": tuple(day.file for day in days),
            "raw_accounting": tuple(day.accounting for day in days if day.accounting),
        }
        return self.archive.model_copy(update={"tables": tables})

    @property
    def files(self) -> set[str]:
        """The input files that are in use."""
        names: set[str | None] = set()
        for inputs in (self.source, self.archive):
            names |= {inputs.signature}.union(*inputs.tables.values())
        for day in self.archive.days.values():
            names |= {day.file, day.accounting}
        return {name for name in names if name}
