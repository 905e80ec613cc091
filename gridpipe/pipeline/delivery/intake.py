"""The one route by which a delivery is stored, whether `run`, the inbox or the source brought it.

A run's files replace the inputs that their feeders are learned from. Any other delivery is merged
into the feeders' archives, and storing it twice changes nothing.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Literal

import pandas as pd

from gridpipe.errors import FeederError, GridpipeError, InputError
from gridpipe.network.conductors import Library
from gridpipe.pipeline.delivery.edits import READINGS, ArchiveEdit, replace_inputs, store_signature
from gridpipe.pipeline.delivery.record_files import RecordFiles
from gridpipe.pipeline.delivery.register import Register
from gridpipe.readings import Delivery
from gridpipe.records.formats import RecordsFile
from gridpipe.store import archive as days
from gridpipe.store.feeder import FeederStore
from gridpipe.store.files import keep_table, kept_table
from gridpipe.store.home import Home
from gridpipe.store.state import FeederState, Inputs, Selection
from gridpipe.store.tables import Tables
from gridpipe.text import some

# "pull" brings the source's newest days, and "backfill" an earlier window.
Route = Literal["run", "inbox", "pull", "backfill"]


@dataclass(frozen=True)
class Contents:
    """What one delivery holds.

    records: their file, and what it holds.
    feeder_id: whose the records are. By default, of each feeder that has none of its own.
    only, days: the feeders and the days whose readings to store. By default, all.
    stem: the file's name, where that is the feeder's name by default.
    given: for a run, what its feeders' inputs have in common.
    """

    delivery: Delivery | None = None
    meters: pd.DataFrame | None = None
    conductors: Library = ()
    records: tuple[Path, RecordsFile] | None = None
    feeder_id: str | None = None
    only: set[str] | None = None
    days: Selection = field(default_factory=Selection)
    stem: str | None = None
    given: Inputs = field(default_factory=Inputs)


class Intake:
    """Stores deliveries. Use it under the home's intake lock.

    changed: the feeders that have been written to.
    """

    def __init__(self, home: Home, route: Route) -> None:
        self.home, self.route, self.changed = home, route, set[str]()
        settings, registers = home.settings(), home.folder / "registers"
        self.window_days = settings.fleet.window_days
        self._register_file = registers / "meters.parquet"
        self._conductors_file = registers / "conductors.parquet"
        self._records = RecordFiles(home)
        self.register = Register(None) if route == "run" else Register.load(self._register_file)

    @cached_property
    def meters_of(self) -> dict[str, set[str]]:
        """By feeder, the meters that it has measured readings of."""
        return {
            state.feeder_id: set(state.archive.meter_ids or state.active.meter_ids)
            for _, state in self.home.feeders()
            if state.active.scenario is None
        }

    @property
    def meter_ids(self) -> set[str]:
        return set().union(*self.meters_of.values())

    def store(
        self, contents: Contents, on_feeder: Callable[[], None] = lambda: None
    ) -> dict[str, str]:
        """Return the reason for each feeder that was refused. After an `InputError`, all were."""
        concerned = set(contents.delivery.feeder_ids if contents.delivery else ())
        if contents.only is not None:
            concerned &= contents.only
        if self.route == "run":
            self.register = Register(contents.meters)
        else:
            if contents.meters is not None:
                concerned |= self._update_register(contents.meters)
            if contents.conductors:
                table = conductor_table(contents.conductors)
                keep_table(self._conductors_file, table)
                concerned |= {f for f in self.meters_of if not self.home.feeder(f).state().given}
        records, faults = self._feeders_records(contents), {}
        for feeder_id in sorted(concerned | records.keys()):
            try:
                write = self._replace if self.route == "run" else self._merge
                write(feeder_id, contents, records.get(feeder_id, {}))
            except GridpipeError as error:
                faults[feeder_id] = str(error)
            on_feeder()
        if contents.records and self.route != "run":
            self._records.keep(contents.records[0], contents.feeder_id)
        return faults

    def _feeders_records(self, contents: Contents) -> dict[str, Tables]:
        """Each feeder's part of the delivered records. Raises `InputError` if any is unusable."""
        if not contents.records:
            return {}
        (path, file), owner = contents.records, contents.feeder_id
        meters_of: dict[str, Collection[str]]
        if contents.delivery:
            meters_of = {f: contents.delivery.meter_ids(f) for f in contents.delivery.feeder_ids}
        else:
            is_new = not self._records.holds(path, owner)
            meters_of = {
                name: meters
                for name, meters in self.meters_of.items()
                if (name == owner if owner else not self._records.has_own(name))
                and (is_new or _has_damaged_table(self.home.feeder(name)))
            }
        found, faults = {}, list[str]()
        for name, meter_ids in meters_of.items():
            try:
                found[name] = self._placed(file, name, meter_ids)
            except InputError as error:
                faults += error.faults
        if found.get(owner or "") == {}:
            faults.append(f"{path.name} places none of the meters of {owner!r}. Check their IDs.")
        if faults:
            raise InputError(*dict.fromkeys(faults))
        return found

    def _placed(self, file: RecordsFile, feeder_id: str, meter_ids: Collection[str]) -> Tables:
        """The feeder's tables of records, or none if the file places none of its meters."""
        rows = self.register.own_rows(feeder_id, meter_ids)
        records = file.for_feeder(feeder_id, sorted(meter_ids), rows)
        return records.tables() if len(records.meters) or self.route == "run" else {}

    def _replace(self, feeder_id: str, contents: Contents, records: Tables) -> None:
        assert contents.delivery
        rows = contents.delivery.readings(feeder_id)
        in_fleet = len(contents.delivery.feeder_ids) > 1
        meter_ids = tuple(sorted(rows["meter_id"].unique()))
        tables = records | {
            READINGS: rows,
            "raw_accounting": contents.delivery.accounting(feeder_id),
            "raw_meters": self.register.own_rows(feeder_id, meter_ids if in_fleet else None),
            "raw_conductors": conductor_table(contents.conductors),
        }
        store = self.home.feeder(feeder_id)
        with store.lock():
            state = store.state_or_new(feeder_id)
            self._require_same_feeder(state, meter_ids, "Name the new one with --feeder")
            simulated = state.active.simulated_file
            given = {
                "meter_ids": meter_ids,
                "signature": store_signature(store, rows) if in_fleet else None,
                "simulated_file": simulated if simulated == contents.given.simulated_file else None,
            }
            replace_inputs(store, state, contents.given.model_copy(update=given), tables)
        self.changed.add(feeder_id)

    def _require_same_feeder(self, state: FeederState, read: Collection[str], remedy: str) -> None:
        """Refuse readings of other meters under a stored feeder's name, such as "readings"."""
        stored = {*state.active.meter_ids, *state.archive.meter_ids}
        rows = self.register.own_rows(state.feeder_id, stored)
        exchanged = rows["meter_id"][rows["valid_to"].notna()] if len(rows) else ()
        if is_measured(state) and not _alike(stored, {*read, *exchanged}):
            raise FeederError(
                f"{self.home.folder} already has a feeder {state.feeder_id!r}, with other meters: "
                f"{some(sorted(stored.difference(read)), 3)}. {remedy}, or delete the stored one's "
                "readings with `gridpipe forget`."
            )

    def _merge(self, feeder_id: str, contents: Contents, records: Tables) -> None:
        delivery = contents.delivery
        if not (delivery and feeder_id in delivery.feeder_ids):
            with self._editing(feeder_id) as edit:
                self._apply_registers(edit, records)
            return
        state, rows = (
            self.home.feeder(feeder_id).state_or_new(feeder_id),
            delivery.readings(feeder_id),
        )
        if self.route == "inbox":
            self._add_from_inbox(state, rows, delivery.accounting(feeder_id), contents.stem)
        else:
            self._add_from_source(state, rows[days.selected(contents.days, rows)])

    def _add_from_inbox(
        self, state: FeederState, rows: pd.DataFrame, accounting: pd.DataFrame, stem: str | None
    ) -> None:
        """Readings that another feeder has, value for value, are a correction: they move here."""
        feeder_id, read = state.feeder_id, set(rows["meter_id"])
        if feeder_id == stem and feeder_id not in self.register.feeder_ids:
            remedy = "Put the file in a subfolder of the inbox that has its feeder's name"
            self._require_same_feeder(state, read, remedy)
        arrived = read - (self.meters_of.get(feeder_id) or read)
        others = [other for other, meter_ids in self.meters_of.items() if arrived & meter_ids]
        self._add_rows(feeder_id, rows, accounting)
        for other in others:
            with self._editing(other) as edit:
                edit.remove_rows(rows[rows["meter_id"].isin(arrived)])

    def _add_from_source(self, state: FeederState, rows: pd.DataFrame) -> None:
        """A pull reads past days again, so it leaves out the readings that were forgotten, and
        those of a moved meter that its earlier feeder has."""
        for selection in state.forgotten:
            rows = rows[~days.selected(selection, rows)]
        read = set(rows["meter_id"])
        shared = {f: read & ids for f, ids in self.meters_of.items() if f != state.feeder_id}
        uses = Counter(chain(*shared.values()))
        for other, meter_ids in shared.items():
            moved = [meter_id for meter_id in meter_ids if uses[meter_id] == 1]
            if moved and len(rows) and not _alike(read, self.meters_of[other]):
                store, since = self.home.feeder(other), rows["timestamp"].min().date()
                theirs = days.rows_of(store, store.state().archive, moved, since)
                rows = rows[~days.among(theirs, rows)]
        if len(rows):
            self._add_rows(state.feeder_id, rows)

    def _add_rows(
        self, feeder_id: str, rows: pd.DataFrame, accounting: pd.DataFrame | None = None
    ) -> None:
        with self._editing(feeder_id) as edit:
            before, records = edit.archive.meter_ids, {}
            # New days from the inbox wait for the schedule. A pull already runs on it.
            edit.add_rows(rows, accounting, can_wait=self.route == "inbox")
            if edit.archive.meter_ids != before:
                with suppress(InputError):  # they were checked against the feeders known then
                    if file := self._records.of(feeder_id):
                        records = self._placed(file, feeder_id, edit.archive.meter_ids)
            self._apply_registers(edit, records)

    def _apply_registers(self, edit: ArchiveEdit, records: Tables) -> None:
        """Give the feeder these records, the conductor library and its rows of the register."""
        feeder_id, tables = edit.state.feeder_id, dict(records)
        if (conductors := kept_table(self._conductors_file)) is not None:
            tables["raw_conductors"] = conductors
        if self.register.table is not None:
            rows = self.register.own_rows(feeder_id, edit.archive.meter_ids)
            files = edit.archive.tables.get("raw_meters")
            if files and feeder_id not in self.register.feeder_ids:  # only some rows are replaced
                kept = edit.store.read_input(*files).assign(feeder_id="")
                kept = kept[~kept["meter_id"].isin(rows["meter_id"])]
                rows = pd.concat([kept, rows.assign(feeder_id="")])
                rows = Register(rows).own_rows(feeder_id, None)
            tables["raw_meters"] = rows
        edit.set_tables(tables)

    def _update_register(self, meters: pd.DataFrame) -> set[str]:
        """Merge the new rows in, move stored readings by their dates, and return their feeders.

        The register is saved last, so that after a crash the same delivery makes the moves again.
        """
        self.register, moves = self.register.updated(meters, self.meters_of, self._read_until)
        for source, rows in moves[moves["feeder_id"].isin(self.meters_of)].groupby("feeder_id"):
            with self._editing(str(source)) as edit:
                readings = days.rows_of(edit.store, edit.archive, set(rows["meter_id"]))
            for target, leaving in readings.groupby(self.register.feeders_at(readings)):
                if target not in ("", source):
                    self._add_rows(str(target), leaving)
                    with self._editing(str(source)) as edit:
                        edit.remove_rows(leaving)
        self.register.save(self._register_file)
        named = set(meters["feeder_id"])
        unassigned = set(meters["meter_id"][meters["feeder_id"] == ""])
        return {f for f, known in self.meters_of.items() if f in named or known & unassigned}

    def _read_until(self, feeder_id: str, meter_id: str) -> pd.Timestamp | None:
        """The time just after the meter's last stored reading on that feeder."""
        if meter_id not in self.meters_of.get(feeder_id, ()):
            return None
        with self._editing(feeder_id) as edit:
            times = days.rows_of(edit.store, edit.archive, [meter_id])["timestamp"]
            times = times[times.dt.date <= edit.archive.window(self.window_days)[-1]]
        return times.max() + pd.Timedelta(seconds=1) if len(times) else None

    @contextmanager
    def _editing(self, feeder_id: str) -> Iterator[ArchiveEdit]:
        store = self.home.feeder(feeder_id)
        with store.lock():
            yield (edit := ArchiveEdit(store, store.state_or_new(feeder_id), self.window_days))
            if edit.commit(keep_given=self.route == "backfill"):
                self.changed.add(feeder_id)
                self.meters_of[feeder_id] = set(edit.archive.meter_ids)


def is_measured(state: FeederState) -> bool:
    """Whether it has readings that `gridpipe simulate` could not make again."""
    given = state.active
    return bool(state.archive.days or (given.tables.get(READINGS) and not given.simulated_file))


def _alike(meter_ids: set[str], others: set[str]) -> bool:
    """Whether half of the smaller set is in the other. One common ID such as "head" is too few."""
    return len(meter_ids & others) >= min(len(meter_ids), len(others)) / 2


def _has_damaged_table(store: FeederStore) -> bool:
    return not all(map(store.has_input, set().union(*store.state().archive.tables.values())))


def conductor_table(library: Library) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, library))
