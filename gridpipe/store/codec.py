"""A stage's result as plain tables, and back.

A feeder has tables of its own (`feeder_tables`), and arrays are laid out as an analyst would. Any
other field needs no change here: a DataFrame is a table, findings are rows of `findings`, and a
plain value is JSON in `properties`.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, TypeVar, get_origin, get_type_hints

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats
from gridpipe.findings import Check, Findings, Flag, Note
from gridpipe.model.details import Details, Extremes, Window
from gridpipe.model.grid_model import GridModel
from gridpipe.records import Records
from gridpipe.results import (
    SAMPLE_ARRAYS,
    FirstEstimate,
    FirstTree,
    Flow,
    Laplacian,
    LayerResult,
    MeterSamples,
    SharedResistance,
    Switching,
    Topology,
)
from gridpipe.store.feeder_tables import (
    decode_extremes,
    decode_feeder,
    encode_extremes,
    encode_feeder,
)
from gridpipe.store.migrations import migrate_model
from gridpipe.store.tables import TABLES, Stage, Tables

Result = TypeVar("Result")
StageResult = MeterSamples | FirstEstimate | Topology | GridModel
# These are stored only if they have rows, since an empty table costs time.
OFTEN_EMPTY = ("supply", "corrections", "edits", "unbalance", "head_excess", "earlier", "alerts")


def encode(stage: Stage, result: StageResult, **properties: Any) -> Tables:
    values = _values(result)
    tables: Tables = {}
    if "feeder" in values:
        tables, of_feeder = encode_feeder(stage, values.pop("feeder"))
        values |= of_feeder
    match result:
        case MeterSamples():
            times = pd.DataFrame({"timestamp": values.pop("times")})
            arrays = {name: values.pop(name).ravel() for name in SAMPLE_ARRAYS}
            tables[stage] = _crossed(times, result.channels[["meter_id", "channel"]]).assign(
                **arrays
            )
        case Laplacian():
            tables[stage] = _matrix_table(result.meter_ids, values.pop("siemens"), np.nan)
            values["is_inverse"] = False
        case FirstTree():
            shared, switching = values.pop("shared"), values.pop("switching")
            tables[stage] = _matrix_table(shared.meter_ids, shared.ohm, shared.std_ohm.ravel())
            values |= {"is_inverse": True, "meter_ids": shared.meter_ids}
            values["switch_states"] = _by_device("state", switching.states.T)
            values["switch_effects"] = _by_device("effect", switching.effects)
            values["samples"] = len(switching.states)
        case Topology():
            if records := values.pop("records"):
                values |= {"recorded_buses": records.buses, "recorded_meters": records.meters}
        case GridModel():
            values |= _values(values.pop("details"))
            values |= _values(values.pop("window"))
            if len(extremes := values.pop("extremes")):
                values["extremes"] = encode_extremes(extremes, result.feeder.channels)
            # The outputs are for queries. They are not read back.
            tables[stage] = result.branches
            values |= {"meters": result.meters, "transformers": result.transformers}
    for name, value in values.items():
        if isinstance(value, Findings):
            tables["findings"] = _findings_table(stage, value)
        elif not isinstance(value, pd.DataFrame):
            properties[name] = value
        elif len(value) or name not in OFTEN_EMPTY:
            tables[f"{stage}_{name}"] = value
    return tables | {"properties": properties_table(stage, properties)}


def _samples(tables: Tables) -> MeterSamples:
    table, channels = tables["meter_samples"], len(tables["meter_samples_channels"])
    values = read_properties(tables)
    values |= {name: table[name].to_numpy().reshape(-1, channels) for name in SAMPLE_ARRAYS}
    values["times"] = pd.DatetimeIndex(table["timestamp"][::channels]).rename(None)
    return _build(MeterSamples, "meter_samples", tables, values)


def _estimate(tables: Tables) -> FirstEstimate:
    stage: Stage = "laplacian_estimate"
    values, findings = read_properties(tables), read_findings(tables["findings"])
    ids = tuple(values["meter_ids"])
    matrix, std = (
        tables[stage][c].to_numpy().reshape(len(ids), len(ids)) for c in ("value", "std")
    )
    if not values["is_inverse"]:
        return Laplacian(ids, matrix, findings)
    feeder = decode_feeder(stage, tables, values)
    switching = Switching(
        tables[f"{stage}_switch_states"]["state"].to_numpy().reshape(-1, values["samples"]).T,
        tables[f"{stage}_switch_effects"]["effect"].to_numpy().reshape(-1, len(feeder.channels)),
    )
    return FirstTree(
        feeder, SharedResistance(ids, matrix, std), switching, findings, tuple(values["agreement"])
    )


def _topology(stage: Stage, tables: Tables) -> Topology:
    values = read_properties(tables)
    values["feeder"] = decode_feeder(stage, tables, values)
    if f"{stage}_recorded_meters" in tables:
        buses, meters = (tables[f"{stage}_recorded_{name}"] for name in ("buses", "meters"))
        values["records"] = Records(buses, meters)
    return _build(Topology, stage, tables, values)


def _model(tables: Tables) -> GridModel:
    """Of any format."""
    tables, values = migrate_model(tables, read_properties(tables))
    feeder, extremes = decode_feeder("grid_model", tables, values), Extremes()
    if "grid_model_extremes" in tables:
        extremes = decode_extremes(tables["grid_model_extremes"], feeder.channels)
    values["window"] = _build(Window, "grid_model", tables, values | {"extremes": extremes})
    return GridModel(feeder, _build(Details, "grid_model", tables, values))


def decode(stage: Stage, tables: Tables) -> Any:
    """The result that `encode` made these tables of."""
    match stage:
        case "meter_samples":
            return _samples(tables)
        case "laplacian_estimate":
            return _estimate(tables)
        case "grid_model":
            return _model(tables)
    return _topology(stage, tables)


def encode_layers(times: pd.DatetimeIndex, layers: Mapping[int, LayerResult]) -> Tables:
    """The layers' tables. `layer_flows` has a row per layer, bus, phase and time."""
    flows = {
        (layer, *key): flow for layer, own in layers.items() for key, flow in own.flows.items()
    }
    keys = pd.DataFrame(list(flows), columns=["layer", "bus", "phase"])
    power_va, voltage_v = (np.concatenate(series) for series in zip(*flows.values(), strict=True))
    return {
        "layer_impedances": pd.concat([own.branches for own in layers.values()], ignore_index=True),
        "layer_history": pd.concat([own.history for own in layers.values()], ignore_index=True),
        "layer_flows": _crossed(keys, pd.DataFrame({"timestamp": times})).assign(
            p_w=power_va.real, q_var=power_va.imag, voltage_v=voltage_v
        ),
    }


def decode_layer(tables: Tables, layer: int, samples: int) -> LayerResult:
    branches, rows = (
        tables[name][tables[name]["layer"] == layer] for name in ("layer_impedances", "layer_flows")
    )
    p_w, q_var, voltage_v = (
        rows[name].to_numpy().reshape(-1, samples) for name in ("p_w", "q_var", "voltage_v")
    )
    history = tables["layer_history"]
    history = history[history["to_bus"].isin(branches["to_bus"])].reset_index(drop=True)
    keys = zip(rows["bus"].iloc[::samples], rows["phase"].iloc[::samples], strict=True)
    flows = dict(zip(keys, map(Flow, p_w + 1j * q_var, voltage_v), strict=True))
    return LayerResult(branches.reset_index(drop=True), flows, history)


def properties_table(stage: Stage, values: Mapping[str, Any]) -> pd.DataFrame:
    rows = [(stage, name, json.dumps(value, default=_plain)) for name, value in values.items()]
    return pd.DataFrame(rows, columns=["stage", "name", "json"])


def read_properties(tables: Tables) -> dict[str, Any]:
    table = tables["properties"]
    return {name: json.loads(text) for name, text in zip(table["name"], table["json"], strict=True)}


def _plain(value: Any) -> Any:
    return value.isoformat() if isinstance(value, pd.Timestamp) else value.tolist()


def _matrix_table(meter_ids: tuple[str, ...], matrix: Floats, std: Floats | float) -> pd.DataFrame:
    ids = pd.Series(meter_ids, dtype=object)
    pairs = _crossed(ids.to_frame("meter_id"), ids.to_frame("other_meter_id"))
    return pairs.assign(value=matrix.ravel(), std=std)


def _by_device(name: str, values: Floats) -> pd.DataFrame:
    return pd.DataFrame({"device": np.indices(values.shape)[0].ravel(), name: values.ravel()})


def _crossed(slow: pd.DataFrame, fast: pd.DataFrame) -> pd.DataFrame:
    """Every row of `slow` with every row of `fast`, in the order of a raveled array."""
    rows = np.indices((len(slow), len(fast))).reshape(2, -1)
    return pd.DataFrame(
        {
            name: (column.astype("category") if column.dtype == object else column).array[index]
            for frame, index in zip((slow, fast), rows, strict=True)
            for name, column in frame.items()
        }
    )


def _values(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}


def _build(kind: type[Result], stage: Stage, tables: Tables, values: Mapping[str, Any]) -> Result:
    """A field that is neither among the values nor a table takes its default."""
    arguments: dict[str, Any] = {}
    for name, hint in get_type_hints(kind).items():
        if hint is Findings:
            arguments[name] = read_findings(tables["findings"])
        elif name in values:
            plain = get_origin(hint) or hint
            converted = plain in (pd.Timestamp, tuple, int)
            arguments[name] = plain(values[name]) if converted else values[name]
        elif f"{stage}_{name}" in tables:
            arguments[name] = tables[f"{stage}_{name}"]
    return kind(**arguments)


def _findings_table(stage: Stage, findings: Findings) -> pd.DataFrame:
    rows = [
        *({"kind": "check", **asdict(check)} for check in findings.checks),
        *(asdict(note) for note in findings.notes),
        *(
            {"kind": "flag", "name": flag.name, "meter_id": flag.meter_id, "message": flag.detail}
            for flag in findings.flags
        ),
        *(
            {"kind": "figure", "name": name, "value": float(value)}
            for name, value in findings.figures.items()
        ),
    ]
    return pd.DataFrame(rows, columns=TABLES["findings"].columns.split()).assign(stage=stage)


def read_findings(table: pd.DataFrame) -> Findings:
    checks, notes, flags, figures = [], [], [], {}
    for row in table.itertuples():
        if row.kind == "check":
            checks.append(Check(row.name, bool(row.passed), row.message, bool(row.blocking)))
        elif row.kind == "flag":
            flags.append(Flag(row.meter_id, row.name, row.message))
        elif row.kind == "figure":
            figures[row.name] = row.value
        else:
            notes.append(Note(row.kind, row.message, row.name or ""))
    return Findings(tuple(checks), tuple(notes), tuple(flags), figures)
