"""One feeder while it is being learned: its inputs, its stored results, and its verdict."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from gridpipe.errors import GridpipeError, InputError
from gridpipe.model.alerts.table import alert_table
from gridpipe.model.answers.limits import voltage_limits
from gridpipe.model.grid_model import GridModel
from gridpipe.model.result import FeederResult
from gridpipe.network.conductors import Conductor, Library
from gridpipe.options import HeadroomOptions
from gridpipe.pipeline.chain.code_version import code_version
from gridpipe.records import Records
from gridpipe.results import FirstEstimate, MeterSamples, Topology
from gridpipe.settings import Settings
from gridpipe.store import codec
from gridpipe.store.feeder import FeederStore, Provenance
from gridpipe.store.files import digest, inherit_permissions, make_folder
from gridpipe.store.home import Home
from gridpipe.store.index import verdict_fields
from gridpipe.store.migrations import migrate_records
from gridpipe.store.state import Attempt, KeptModel
from gridpipe.store.tables import TABLES, Stage
from gridpipe.store.verify import derived_damage

if TYPE_CHECKING:
    from gridpipe.simulation import Scenario, Simulation, TrueFeeder

RESULT_STAGES: tuple[Stage, ...] = ("meter_samples", "laplacian_estimate", "grid_model", "alerts")
DIED = "Its process died, perhaps for lack of memory. Learn it again."


def fingerprint(inputs_version: str, overrides: dict[str, str], settings: Settings) -> str:
    """A hash of all that decides a feeder's model: its inputs, the options and the code."""
    return digest(inputs_version, vars(settings.learn) | overrides, code_version())


def _limits(settings: Settings) -> dict[str, Any]:
    return settings.headroom.model_dump(mode="json", exclude_defaults=True)


def is_settled(attempt: Attempt | None, fingerprint: str, group: str, settings: Settings) -> bool:
    """Whether the attempt came to its verdict on these very inputs, settings and neighbours."""
    return bool(
        attempt
        and attempt.fingerprint == fingerprint
        and attempt.compared_with in (None, group)
        and attempt.limits == _limits(settings)
    )


class Learning:
    """Make and use it under the feeder's lock.

    until: the last day of the window, if that is not to be the newest.
    run_id: of the Dagster run that does the work.
    standing_failure: for a past window, why the newest one has failed. This run cannot change that.
    """

    def __init__(
        self,
        home: Home,
        store: FeederStore,
        settings: Settings,
        until: date | None = None,
        run_id: str | None = None,
    ) -> None:
        self.home, self.store, self.settings = home, store, settings
        self.state, self.until, self.run_id = store.state(), until, run_id
        self.newest_inputs = self.state.inputs(settings.fleet.window_days)
        self.inputs = self.newest_inputs
        if until:
            self.inputs = self.state.inputs(settings.fleet.window_days, until)
        self.is_past = bool(until) and self.inputs.version != self.newest_inputs.version
        was_tried = self.state.attempt or self.state.crash  # not since `forget` made it stale
        self.standing_failure = self.state.latest_failure if self.is_past and was_tried else ""
        self.options = settings.learn.model_copy(update=self.inputs.options)
        self.fingerprint = fingerprint(self.inputs.version, self.inputs.options, settings)
        self.report_file = home.report_file(store)

    @property
    def up_to_date(self) -> bool:
        """Whether these inputs have their verdict, and all that it stored is still whole."""
        attempt = None if self.state.crash else self.state.attempt
        return (
            is_settled(attempt, self.fingerprint, self.inputs.group, self.settings)
            and bool((attempt and attempt.error) or all(map(self.provenance, RESULT_STAGES)))
            and not derived_damage(self.home, self.store)
        )

    def provenance(self, stage: str) -> Provenance | None:
        """The stage's, if it is whole and comes from these inputs."""
        made = self.store.provenance(stage)
        if made is None or made.fingerprint != self.fingerprint:
            return None
        if stage == "current_model":  # what it stores is the model's file in the history
            return made if self.kept else None
        if stage == "meter_samples":
            compared_with = self.store.properties(stage).get("compared_with")
            return made if compared_with in (None, self.inputs.group) else None
        return made

    def _properties(self, stage: str) -> dict[str, Any]:
        return self.store.properties(stage) if self.provenance(stage) else {}

    @property
    def model_version(self) -> str:
        made = self.provenance("grid_model")
        return made.version if made else ""

    @property
    def kept(self) -> KeptModel | None:
        """The stored `grid_model` in the history, if it is there yet and whole."""
        mark = self.fingerprint, self.model_version
        candidates = reversed(self.state.models) if self.is_past else [self.state.latest_model]
        same = (m for m in candidates if m and (m.fingerprint, m.version) == mark)
        return next(filter(self.store.has_model, same), None)

    def history_entry(self) -> KeptModel:
        """What the stored `grid_model` is in the history, or would be."""
        if kept := self.kept:
            return kept
        details, current = self.model.details, self.state.current_model
        if self.model.problems:
            superseded = self.state.attempt is not None
        else:
            superseded = current is not None and details.end <= current.window_end
        windowed = self.until or not self.state.given
        window = {"window_days": self.settings.fleet.window_days} if windowed else {}
        return KeptModel(
            number=max((model.number for model in self.state.models), default=0) + 1,
            learned_at=datetime.now(UTC),
            window_start=details.start.to_pydatetime(),
            readings_start=self.samples.with_earlier().times[0].to_pydatetime(),
            window_end=details.end.to_pydatetime(),
            settings=self.options.model_dump() | window,
            fingerprint=self.fingerprint,
            version=self.model_version,
            problems=self.model.problems,
            past=self.is_past and superseded,
            backfilled=bool(self.standing_failure),
        )

    def keep_model(self) -> None:
        """A good model becomes the current one, unless it is of a past window."""
        if not self.kept:
            self.state = self.store.keep_model(self.history_entry())
        elif self.kept == self.state.current_model and self.store.damaged_basis():
            self.store.keep_basis(self.kept)

    def conclude(self, error: str = "") -> FeederResult:
        """Write the report, and note the verdict. A past window's leaves the present one alone."""
        from gridpipe.report.document import write_report

        if not error:
            self.keep_model()
        result = self.result(error)
        outranked = self.state.attempt if error else self.kept != self.state.latest_model
        aside = self.standing_failure or (self.is_past and outranked)
        self.report_file = self.home.report_file(self.store, self.until if aside else None)
        script = self.home.reports / "plotly.min.js"
        make_folder(self.home.reports)
        write_report(self.report_file, [result], shared_script=script)
        for path in (self.report_file, script):
            inherit_permissions(path)
        self.store.delete_stages(self.store.damaged_stages())  # any that this run has not reached
        if not aside:
            attempt = Attempt(
                fingerprint=self.fingerprint,
                revision=0 if self.is_past else self.state.revision,
                error=error,
                compared_with=self._properties("meter_samples").get("compared_with"),
                limits=_limits(self.settings),
                run_id=self.run_id,
                **verdict_fields(result),
            )
            self.state = self.store.commit(self.state, attempt=attempt, crash="")
        return result

    def note_crash(self, message: str) -> None:
        """Mark the feeder as failed until a run comes to a verdict."""
        if not self.is_past:
            with suppress(OSError):
                self.store.commit(self.store.state(), crash=message.partition("\n")[0])

    def result(self, error: str = "") -> FeederResult:
        """What the outputs are made from, as far as the stored stages go."""
        result = FeederResult(self.state.feeder_id, error=error, meter_ids=self.inputs.meter_ids)
        if error and not self.provenance("meter_samples"):
            return result
        cleaned = self.store.tables(
            "meter_samples", "meter_samples_accounting", "findings", "properties"
        )
        result = replace(result, accounting=cleaned["meter_samples_accounting"])
        if not error:
            return replace(
                result,
                model=self.model,
                estimate=self.estimate,
                headroom=self.headroom,
                limits=self.limits,
                alerts=self.table("alerts") if self.provenance("alerts") else alert_table(),
            )
        return replace(
            result,
            meter_ids=tuple(codec.read_properties(cleaned)["meter_ids"]),
            findings=codec.read_findings(cleaned["findings"]),
        )

    @property
    def samples(self) -> MeterSamples:
        return self.store.load("meter_samples")

    @property
    def estimate(self) -> FirstEstimate:
        return self.store.load("laplacian_estimate")

    @property
    def topology(self) -> Topology:
        return self.store.load("layered_branches")

    @cached_property
    def depth(self) -> int:
        """Ask only once `layered_branches` is current."""
        return self.store.properties("layered_branches")["layers"]

    @property
    def model(self) -> GridModel:
        return self.store.load("grid_model")

    @property
    def limits(self) -> HeadroomOptions:
        """`[headroom]`; but limits that are meant for another level must not hide an alert."""
        try:
            voltage_limits(self.model.feeder, self.settings.headroom)
        except InputError:
            return HeadroomOptions()
        return self.settings.headroom

    @property
    def headroom(self) -> pd.DataFrame | None:
        """The stored table, if it is of the stored `grid_model`."""
        stored = self._properties("headroom")
        if stored.get("of_model") != self.model_version:
            return None
        table = self.table("headroom")
        table.attrs["notes"] = tuple(stored["notes"])
        return table

    @property
    def records(self) -> Records | None:
        if not self.inputs.tables.get("raw_records"):
            return None
        tables = self.store.tables("raw_meter_readings", "raw_records", "raw_record_meters")
        meters = tables.get("raw_record_meters", TABLES["raw_record_meters"].empty())
        return migrate_records(tables["raw_records"], meters)

    @property
    def library(self) -> Library:
        def read() -> Library:
            rows = self.table("raw_conductors").astype(object)
            return tuple(Conductor(**r) for r in rows.where(rows.notna(), None).to_dict("records"))

        return self.store.shared("raw_meter_readings", Library, read)

    def table(self, name: str) -> pd.DataFrame:
        stage = TABLES[name].stage
        assert stage, f"every stage has a table {name}"
        return self.store.tables(stage, name)[name]

    def synthetic_feeder(self) -> tuple["Scenario", "TrueFeeder"]:
        from gridpipe.simulation import Scenario, TrueFeeder

        feeder = TrueFeeder(self.table("synthetic_branches"), self.table("synthetic_terminals"))
        return Scenario.model_validate(self.inputs.scenario), feeder

    def simulation(self) -> "Simulation":
        """A synthetic feeder's truth and readings."""
        from gridpipe.simulation import Simulation, take_readings

        scenario, feeder = self.synthetic_feeder()
        flows = self.table("power_flow_samples")
        return Simulation(scenario, feeder, flows, take_readings(scenario, feeder, flows))


def note_death(home: Home, store: FeederStore) -> None:
    """For a run that was killed, unless another is at work on the feeder or has finished it."""
    with suppress(OSError, GridpipeError):
        store.state()  # refuse an unknown feeder before locking makes its folder
        with store.lock().acquire(blocking=False):
            if not (learning := Learning(home, store, home.settings())).up_to_date:
                learning.note_crash(DIED)
