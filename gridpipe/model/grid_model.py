"""The learned model of one feeder."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from gridpipe.errors import FeederError, InputError, checking_arguments
from gridpipe.exchange.circuit import Circuit
from gridpipe.model.alerts.limits import voltage_excursions
from gridpipe.model.alerts.table import ALERT_COLUMNS, alert_table
from gridpipe.model.answers.headroom import ADVICE, caveats, headroom
from gridpipe.model.answers.limits import voltage_limits
from gridpipe.model.answers.operation import Baseline
from gridpipe.model.answers.source_impedance import chosen_source
from gridpipe.model.answers.voltages import Predicted, predict
from gridpipe.model.circuit import build_circuit
from gridpipe.model.details import Details
from gridpipe.model.grading import VerdictLevel, grade
from gridpipe.model.tables import branch_table, meter_table, transformer_table
from gridpipe.network.feeder import Feeder
from gridpipe.options import HeadroomOptions, StandardName
from gridpipe.readings import ReadOptions, read_connections
from gridpipe.results import MeterSamples

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Source: TypeAlias = pd.DataFrame | str | PathLike[str]
NOT_KEPT = (
    "This needs the readings that the model was learned from. They are kept only for a feeder's "
    "current model, and were not by earlier releases. Learn the feeder again."
)


def _not_kept() -> MeterSamples:
    raise FeederError(NOT_KEPT)


def _limits(standard: Any, v_max: Any, v_min: Any, source_ohm: Any) -> HeadroomOptions:
    with checking_arguments():
        return HeadroomOptions(standard=standard, v_max=v_max, v_min=v_min, source_ohm=source_ohm)


@dataclass(frozen=True, repr=False)
class GridModel:
    """One feeder's tree and impedances. Look at `problems` before relying on it.

    `feeder`, `details` and `samples` are private. The last gives the readings that it was learned
    from. In the tables, what is unknown is NaN in a column of numbers and None in one of text.
    """

    feeder: Feeder
    details: Details
    samples: Callable[[], MeterSamples] = field(default=_not_kept, compare=False)

    def __repr__(self) -> str:
        return f"GridModel(feeder_id={self.feeder_id!r})"

    @property
    def feeder_id(self) -> str:
        return self.feeder.feeder_id

    @cached_property
    def branches(self) -> pd.DataFrame:
        """The rows of branches.csv."""
        return branch_table(self.feeder)

    @cached_property
    def meters(self) -> pd.DataFrame:
        """The rows of meters.csv. `flags` is "" for a meter without any."""
        return meter_table(self.feeder, self.details)

    @cached_property
    def transformers(self) -> pd.DataFrame:
        """A row for each. Private."""
        return transformer_table(self.feeder)

    @property
    def problems(self) -> tuple[str, ...]:
        """Why the model cannot be trusted, in plain words. Empty if it passed its checks."""
        return self.details.problems

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was neither given nor shown by the readings, and had to be assumed."""
        return self.details.findings.messages("assumption")

    @property
    def verdict(self) -> VerdictLevel:
        """How far to trust the model: "good", "fair", "weak" or "failed"."""
        return grade(self.feeder, self.details).level

    @property
    def corrections(self) -> pd.DataFrame:
        """What the readings change in the records that it was learned from, the surest first."""
        return self.details.corrections

    def predict(
        self,
        loads: Source,
        *,
        timezone: str | None = None,
        input_settings: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """`timestamp, meter_id, voltage_v, voltage_std_v` under these loads.

        loads: readings in any form that `learn` takes. Of their voltages only the head's is used.

        The table's `attrs["notes"]` say what was assumed. A failed model raises `FeederError`.
        """
        options = ReadOptions.from_arguments(input_settings, timezone)
        return predict(self.feeder, self.details, loads, options).table()

    def headroom(
        self,
        v_max: float | None = None,
        v_min: float | None = None,
        *,
        standard: StandardName | None = None,
        source_ohm: tuple[float, float] | None = None,
    ) -> pd.DataFrame:
        """Each meter's room for more export and import in kW, with 95% intervals and its limit.

        v_max, v_min: in volts; by default those of the standard.
        standard: "EN50160", "GB", "AU" or "ANSI"; by default the tightest that fits the level.
        source_ohm: r and x above the head; by default from the readings and the records.

        The table's `attrs["notes"]` say what is included. A failed model raises `FeederError`.
        """
        return headroom(self.feeder, self.details, _limits(standard, v_max, v_min, source_ohm))

    def study(
        self,
        connections: Source,
        v_max: float | None = None,
        v_min: float | None = None,
        *,
        standard: StandardName | None = None,
        source_ohm: tuple[float, float] | None = None,
        input_settings: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Each application in turn, on top of those that were accepted before it.

        connections: `connection_id, meter_id`, `export_kw` or `import_kw`; `profile, phase`.

        The table has `connection_id, accepted, allowed_export_kw, allowed_import_kw, limited_by`.
        `attrs["solar_kw"]` is the solar that the whole feeder can host. The rest is as for
        `headroom`.
        """
        from gridpipe.model.answers.study import study

        options = _limits(standard, v_max, v_min, source_ohm)
        asked = self._asked(connections, input_settings)
        return self._with_caveats(study(self._baseline_for(asked), asked, options))

    def envelopes(
        self,
        connections: Source,
        loads: Source | None = None,
        v_max: float | None = None,
        v_min: float | None = None,
        *,
        standard: StandardName | None = None,
        source_ohm: tuple[float, float] | None = None,
        timezone: str | None = None,
        input_settings: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """`timestamp, meter_id, export_kw, import_kw`: what each of the connections may add to the
        loads, whichever of the others use theirs.

        loads: as for `predict`; by default the window's. The rest is as for `study`.
        """
        from gridpipe.model.answers.envelopes import envelopes

        options = _limits(standard, v_max, v_min, source_ohm)
        asked = self._asked(connections, input_settings)
        if loads is None:
            return self._with_caveats(envelopes(self._baseline_for(asked), asked, options))
        reading = ReadOptions.from_arguments(input_settings, timezone)
        given = predict(self.feeder, self.details, loads, reading)
        table = envelopes(self._baseline_for(asked, given), asked, options)
        return self._with_caveats(table, *given.notes)

    def balance(self, moves: int, *, source_ohm: tuple[float, float] | None = None) -> pd.DataFrame:
        """`meter_id, from_phase, to_phase`: at most this many moves that even out the voltages.

        `attrs["figures"]` has the voltages, the unbalance and the losses before and after.
        """
        from gridpipe.model.answers.balance import balance

        if not (isinstance(moves, Integral) and moves > 0):
            raise InputError(f"moves cannot be {moves!r}: give a whole number from 1.")
        baseline = self._baseline()
        source = chosen_source(self.feeder, _limits(None, None, None, source_ohm))[0]
        table = balance(baseline, source, moves)
        table.attrs["notes"] += (ADVICE["weak"],) * (self.verdict == "weak")
        return table

    def _baseline(self) -> Baseline:
        self.details.require_answers(self.feeder_id)
        return Baseline.measured(self.feeder, self.samples())

    def _baseline_for(self, asked: pd.DataFrame, given: Predicted | None = None) -> Baseline:
        """Of the window or of the given loads, and by phase unless all is balanced."""
        baseline = Baseline.predicted(given, self.samples()) if given else self._baseline()
        if any(asked["phase"]) and not self.feeder.has_zero_sequence:
            raise InputError(
                f"The readings of {self.feeder_id!r} have not shown what a load on one phase does. "
                "That takes single-phase meters, or homes that report three voltages. Give the "
                "connections without a phase."
            )
        if baseline.feeder.unbalanced or any(asked["phase"]):
            return baseline.by_phase(None if given else self.samples())
        return baseline

    def _asked(self, connections: Source, settings: Mapping[str, Any] | None) -> pd.DataFrame:
        """Those of the connections that name this feeder, or none."""
        rows = read_connections(connections, options=ReadOptions.from_arguments(settings, None))
        if (own := rows[rows["feeder_id"].isin(["", self.feeder_id])]).empty:
            raise InputError(f"None of the connections is on the feeder {self.feeder_id!r}.")
        return own

    def _with_caveats(self, table: pd.DataFrame, *notes: str) -> pd.DataFrame:
        table.attrs["notes"] += (*notes, *caveats(self.feeder, self.details))
        return table

    def alerts(
        self,
        v_max: float | None = None,
        v_min: float | None = None,
        *,
        standard: StandardName | None = None,
    ) -> pd.DataFrame:
        """The rows of alerts.csv, the most urgent first. The limits are as for `headroom`."""
        limits = voltage_limits(self.feeder, _limits(standard, v_max, v_min, None))[0]
        excursions = voltage_excursions(self.feeder, self.samples(), limits)
        table = alert_table([*self.details.alerts.itertuples(index=False), *excursions])
        return table.assign(feeder_id=self.feeder_id)[["feeder_id", *ALERT_COLUMNS]]

    def circuit(self) -> Circuit:
        """What every export is written from. Private."""
        return build_circuit(self.feeder, self.details)

    def to_pandapower(self) -> "pandapowerNet":
        """The feeder as a pandapower network, with a load per meter."""
        from gridpipe.exchange.pandapower_net import pandapower_circuit, to_pandapower

        return to_pandapower(pandapower_circuit(self.circuit()))
