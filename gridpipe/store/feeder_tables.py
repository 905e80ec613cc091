"""A `Feeder` as stored tables and properties, and back.

Each column of its branches and channels is stored under its own name, but for those in PARTS. The
branches are referred. A model's channels and extremes are on their own levels, as its outputs are.
"""

from collections.abc import Mapping
from dataclasses import astuple, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gridpipe.model.details import Extremes
from gridpipe.network.columns import Columns
from gridpipe.network.devices import Devices
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import ERROR_DRAWS, Branches, Channels, Supply
from gridpipe.network.source import SourceImpedance
from gridpipe.store.tables import Stage, Tables

Rows = TypeVar("Rows", bound=Columns)

# For a column that is no single real value: the columns that hold it, and their unit in its own.
PARTS = {
    "z1_ohm": (["r_ohm", "x_ohm"], 1),
    "z0_ohm": (["r0_ohm", "x0_ohm"], 1),
    "ratio": (["ratio_1", "ratio_2", "ratio_3"], 1),
    "power_va": (["p_kw", "q_kvar"], 1e3),
    "mean_power_va": (["mean_p_kw", "mean_q_kvar"], 1e3),
    "rated_room_w": (["rated_export_kw", "rated_import_kw"], 1e3),
    "compensator_ohm": (["r_ohm", "x_ohm"], 1),
    "unseen_response": (
        [f"unseen_{by}_{k}" for by in ("per_kw", "per_kvar", "per_v") for k in "123"],
        1,
    ),
    "rated_by": (["rated_export_by", "rated_import_by"], 1),
}
ERROR_PARTS = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]
# The table of the branches, where the stage's main table holds something else.
BRANCH_TABLES = {
    "laplacian_estimate": "laplacian_estimate_first_tree",
    "grid_model": "grid_model_branches",
}


def encode_feeder(stage: Stage, feeder: Feeder) -> tuple[Tables, dict[str, Any]]:
    branches, supply = feeder.branches, feeder.supply
    channels = _scaled_channels(feeder, 1) if stage == "grid_model" else feeder.channels
    tables = {
        BRANCH_TABLES.get(stage, stage): _frame(branches).assign(layer=feeder.network.layers),
        f"{stage}_channels": _frame(channels),
    }
    if len(feeder.taps):
        tables[f"{stage}_taps"] = feeder.taps
    if len(feeder.switchings):
        tables[f"{stage}_switchings"] = feeder.switchings
    if len(feeder.devices):
        tables[f"{stage}_devices"] = _frame(feeder.devices)
    if len(supply.branches):
        tables[f"{stage}_supply_branches"] = _frame(supply.branches)
    if branches.errors_ohm.any():
        draws = pd.MultiIndex.from_product(
            [branches.to_bus, range(ERROR_DRAWS)], names=["to_bus", "draw"]
        )
        errors = _real(branches.errors_ohm.reshape(-1, 2))
        tables[f"{stage}_impedance_errors"] = pd.DataFrame(errors, draws, ERROR_PARTS).reset_index()
    return tables, {
        "feeder_id": feeder.feeder_id,
        "root_bus": feeder.root_bus,
        "reference_v": feeder.reference_v,
        "rotation": feeder.rotation,
        "neutral_from_steps": feeder.neutral_from_steps,
        "root_base_v": supply.base_v,
        "root_v": supply.voltage_v,
        "usual_root_v": supply.mean_v,
        "root_spread_v": supply.spread_v,
        "root_unbalance_v": supply.unbalance_v,
        "source_ohm": _real(np.array([astuple(supply.impedance)], complex))[0]
        if supply.impedance
        else (),
    }


def decode_feeder(stage: Stage, tables: Tables, values: Mapping[str, Any]) -> Feeder:
    source_ohm = np.array(values["source_ohm"], float).view(complex).tolist()
    supply = Supply(
        values["root_base_v"],
        tuple(values["root_v"]),
        tuple(values["usual_root_v"]),
        values["root_spread_v"],
        values["root_unbalance_v"],
        SourceImpedance(*source_ohm) if source_ohm else None,
    )
    if f"{stage}_supply_branches" in tables:
        supply = replace(supply, branches=_rows(Branches, tables[f"{stage}_supply_branches"]))
    feeder = Feeder(
        values["feeder_id"],
        values["root_bus"],
        values["reference_v"],
        supply,
        _rows(Branches, tables[BRANCH_TABLES.get(stage, stage)]),
        _rows(Channels, tables[f"{stage}_channels"]),
        values["rotation"],
    )
    feeder = replace(
        feeder,
        taps=tables.get(f"{stage}_taps", feeder.taps),
        switchings=tables.get(f"{stage}_switchings", feeder.switchings),
        devices=_rows(Devices, tables.get(f"{stage}_devices", pd.DataFrame())),
        neutral_from_steps=values.get("neutral_from_steps", False),
    )
    if f"{stage}_impedance_errors" in tables:
        errors = tables[f"{stage}_impedance_errors"][ERROR_PARTS]
        errors_ohm = np.ascontiguousarray(errors, float).view(complex)
        feeder = feeder.with_branches(errors_ohm=errors_ohm.reshape(-1, ERROR_DRAWS, 2))
    return (
        replace(feeder, channels=_scaled_channels(feeder, -1)) if stage == "grid_model" else feeder
    )


def encode_extremes(extremes: Extremes, channels: Channels) -> pd.DataFrame:
    own = channels[extremes.channel]
    return _frame(extremes).assign(
        meter_id=own.meter_id,
        channel=own.channel,
        timestamp=pd.DatetimeIndex(extremes.time, tz="UTC"),
        voltage_v=extremes.voltage_v / own.voltage_factor,
    )[["meter_id", "channel", "is_high", "timestamp", "voltage_v", "p_kw", "q_kvar"]]


def decode_extremes(table: pd.DataFrame, channels: Channels) -> Extremes:
    known = pd.MultiIndex.from_arrays([channels.meter_id, channels.channel])
    row = known.get_indexer(pd.MultiIndex.from_frame(table[["meter_id", "channel"]]))
    time = table["timestamp"].dt.tz_localize(None)
    voltage_v = table["voltage_v"] * channels.voltage_factor[row]
    return _rows(Extremes, table.assign(channel=row, time=time, voltage_v=voltage_v))


def _scaled_channels(feeder: Feeder, way: int) -> Channels:
    """With `way` 1 from referred values to those on their own levels, and with -1 back."""
    channels, ohm_factor = feeder.channels, feeder.ohm_factor[feeder.network.channel_bus]
    volts = {name: v for name, v in channels.arrays().items() if name.endswith("_v")}
    return channels.assign(
        **{name: v / channels.voltage_factor**way for name, v in volts.items()},
        path_r_std_ohm=channels.path_r_std_ohm * ohm_factor**way,
    )


def _real(values: np.ndarray) -> np.ndarray:
    """(rows, parts): with the real and the imaginary part of a complex value side by side."""
    values = np.array(values[:, None] if values.ndim == 1 else values, order="C")
    return values.view(float) if values.dtype == complex else values


def _frame(rows: Columns) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for name, values in rows.arrays().items():
        if name in PARTS:
            names, unit = PARTS[name]
            parts = _real(values) / unit if unit != 1 else _real(values)
            columns |= dict(zip(names, parts.T, strict=True))
        elif values.ndim == 1:
            columns[name] = values
    return pd.DataFrame(columns)


def _rows(kind: type[Rows], table: pd.DataFrame) -> Rows:
    """A column that is newer than the table takes its default."""
    columns = {}
    for field in fields(kind):
        names, unit = PARTS.get(field.name, ([field.name], 1))
        if names[0] in table:
            values = np.column_stack([table[name].to_numpy() for name in names])
            values = values * unit if unit != 1 else values
            if field.metadata["dtype"] is complex:
                values = np.ascontiguousarray(values, float).view(complex)
            columns[field.name] = values if field.metadata["shape"] else values[:, 0]
    return kind.of(**columns)
