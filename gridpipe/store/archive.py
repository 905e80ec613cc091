"""A feeder's readings by day. Each function writes new day files, and the caller commits them."""

from collections.abc import Collection, Iterator
from datetime import date

import pandas as pd

from gridpipe.store.feeder import FeederStore
from gridpipe.store.state import Archive, Day

KEY = ["timestamp", "meter_id", "phase"]


def read_days(store: FeederStore, archive: Archive, days: Collection[date]) -> pd.DataFrame:
    return store.read_input(*(archive.days[when].file for when in days))


def add_rows(
    store: FeederStore, archive: Archive, rows: pd.DataFrame
) -> tuple[Archive, list[date]]:
    """Merge the rows in. A later value replaces an earlier one, and an empty one replaces nothing.

    Also return the days whose past has changed: by a corrected value, or by a gap filled.
    """
    days, corrected = dict(archive.days), []
    for when, new in _by_day(rows):
        merged = new.sort_values(KEY)
        if when in days:
            old = store.read_input(days[when].file)
            merged = pd.concat([old, new]).groupby(KEY, as_index=False).last()
            past = merged[merged["timestamp"] <= old["timestamp"].max()]
            changed = not past.reset_index(drop=True).equals(old)
        else:
            changed = when < max(archive.days, default=when)
        corrected += [when] * changed
        days[when] = _day(store, merged, days.get(when))
    meter_ids = tuple(sorted({*archive.meter_ids, *rows["meter_id"].unique()}))
    return archive.model_copy(update={"days": days, "meter_ids": meter_ids}), corrected


def remove_rows(store: FeederStore, archive: Archive, rows: pd.DataFrame) -> Archive:
    """Take out the rows that are stored with exactly these values."""
    days = dict(archive.days)
    for when, leaving in _by_day(rows):
        if when in days:
            old = store.read_input(days[when].file)
            kept = old[old.merge(leaving, how="left", indicator=True)["_merge"] == "left_only"]
            days[when] = _day(store, kept, days[when])
    if days == archive.days:
        return archive
    days = {when: day for when, day in days.items() if day.rows}
    meter_ids = set().union(*(store.read_input(day.file)["meter_id"] for day in days.values()))
    return archive.model_copy(update={"days": days, "meter_ids": tuple(sorted(meter_ids))})


def rows_of(store: FeederStore, archive: Archive, meter_ids: Collection[str]) -> pd.DataFrame:
    days = (store.read_input(day.file) for day in archive.days.values())
    return pd.concat(day[day["meter_id"].isin(meter_ids)] for day in days)


def _by_day(rows: pd.DataFrame) -> Iterator[tuple[date, pd.DataFrame]]:
    rows = rows.astype({"timestamp": "datetime64[ns, UTC]", "meter_id": object, "phase": object})
    for start, day in rows.groupby(rows["timestamp"].dt.floor("D")):
        yield start.date(), day


def _day(store: FeederStore, rows: pd.DataFrame, earlier: Day | None) -> Day:
    accounting = earlier.accounting if earlier else None
    return Day(file=store.add_input(rows), rows=len(rows), accounting=accounting)
