"""Changing one feeder's inputs. Hold its lock."""

from functools import partial

import pandas as pd

from gridpipe.store import archive as days
from gridpipe.store.feeder import FeederStore
from gridpipe.store.state import Archive, FeederState, Inputs
from gridpipe.store.tables import Tables

READINGS = "raw_meter_readings"


class ArchiveEdit:
    """A feeder's archive while it is being changed.

    More days from the same meters can wait for the schedule. Any other change is urgent: it raises
    the feeder's revision, in the same commit, and a sensor then relearns the feeder.
    """

    def __init__(self, store: FeederStore, state: FeederState, window_days: int) -> None:
        self.store, self.state, self.window_days = store, state, window_days
        self.archive = _archive(store, state)
        self._urgent = self._has_rows = False

    def add_rows(
        self, rows: pd.DataFrame, accounting: pd.DataFrame | None, *, can_wait: bool
    ) -> None:
        store, before, length = self.store, self.archive, self.window_days
        after, corrected = days.add_rows(store, before, rows)
        if len(rows) and accounting is not None and len(accounting):
            last, noted = rows["timestamp"].max().date(), store.add_input(accounting)
            if after != before:
                after.days[last] = after.days[last].model_copy(update={"accounting": noted})
        self.archive, self._has_rows = after, True
        if can_wait:
            self._urgent |= (
                not self.state.good_models
                or self.state.given is not None
                or after.meter_ids != before.meter_ids
                or self._newest_meters(after) != self._newest_meters(before)
                or bool({*corrected} & {*after.window(length)})
            )
        else:
            self._urgent |= len({a.of_days(a.window(length)).version for a in (before, after)}) > 1

    def _newest_meters(self, archive: Archive) -> set[str]:
        last = archive.last_day(self.window_days)
        return set(days.read_days(self.store, archive, [last] if last else [])["meter_id"])

    def remove_rows(self, rows: pd.DataFrame) -> None:
        """Those that are stored with exactly these values."""
        before, dates = self.archive, set(rows["timestamp"].dt.date)
        self.archive = days.remove_rows(self.store, before, partial(days.among, rows), dates)
        self._urgent |= self.archive != before

    def set_tables(self, tables: Tables) -> None:
        stored = {name: (self.store.add_input(t),) if len(t) else () for name, t in tables.items()}
        if any(files != self.archive.tables.get(name, ()) for name, files in stored.items()):
            self.archive = self.archive.model_copy(update={"tables": self.archive.tables | stored})
            self._urgent = True

    def commit(self, *, keep_given: bool) -> bool:
        """Return whether anything has changed. If so, the feeder is learned from its archive."""
        store, state, signature = self.store, self.state, self.state.archive.signature
        differs = self.archive != state.archive or (signature and not store.has_input(signature))
        if not (self._urgent or (self._has_rows and differs)):
            store.tidy(state)
            return False
        store.commit(
            state,
            given=state.given if keep_given else None,
            archive=signed(store, self.archive, self.window_days),
            revision=state.revision + self._urgent,
        )
        return True


def _archive(store: FeederStore, state: FeederState) -> Archive:
    """The feeder's archive. A first one starts with what `gridpipe run` was given, if anything."""
    if state.archive.days:
        return days.counted(store, state.archive)
    tables = state.active.tables if state.active.scenario is None else {}
    lasting = ("raw_meters", "raw_conductors", "raw_records", "raw_record_meters")
    kept = {name: tables[name] for name in lasting if name in tables}
    archive = Archive(tables=kept, records_file=state.active.records_file)
    if files := tables.get(READINGS):
        return days.add_rows(store, archive, store.read_input(*files))[0]
    return archive


def replace_inputs(store: FeederStore, state: FeederState, inputs: Inputs, tables: Tables) -> None:
    """From now on the feeder is learned from these tables. A retired one returns to service."""
    files = {name: (store.add_input(table),) for name, table in tables.items() if len(table)}
    store.commit(state, given=inputs.model_copy(update={"tables": files}), retired=False)


def signed(store: FeederStore, archive: Archive, window_days: int) -> Archive:
    """With the signature of its present window."""
    window = archive.window(window_days)
    signature = store_signature(store, days.read_days(store, archive, window)) if window else None
    return archive.model_copy(update={"signature": signature})


def store_signature(store: FeederStore, readings: pd.DataFrame) -> str | None:
    from gridpipe.cleaning import feeder_signature

    try:
        signature = feeder_signature(readings)
    except Exception:  # it must not stop the other feeders, and the feeder's own run will report it
        return None
    return store.add_input(signature) if len(signature) else None
