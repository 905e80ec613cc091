"""The models and records of earlier formats, as the tables and properties of the present one.

A file is never rewritten: it is migrated each time that it is read. The other stages of an earlier
release are stale, since the code is part of their fingerprint. Queries read them as they are, and
nothing computes from them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO
from gridpipe.network.levels import nominal_voltage
from gridpipe.records.tree import Records, bus_table
from gridpipe.store.tables import TABLES, Tables

Stored = tuple[Tables, dict[str, Any]]


def migrate_records(buses: pd.DataFrame, meters: pd.DataFrame) -> Records:
    """Format 2 kept nothing above a feeder's root, and no surveys, controls or phases."""
    return Records(
        bus_table(buses), meters if "phase" in meters else meters.assign(phase="", verified=False)
    )


def migrate_model(tables: Tables, properties: Mapping[str, Any]) -> Stored:
    """Each format is known by something that it added."""
    stored = tables, dict(properties)
    if "reference_v" not in properties:
        stored = _from_format_1(*stored)
    if "grid_model_branches" not in tables:
        stored = _from_format_2(*stored)
    if (listed := tables.get("grid_model_corrections")) is not None and "number" not in listed:
        listed = listed.assign(x=np.nan, y=np.nan, number=range(1, len(listed) + 1))
        stored = stored[0] | {"grid_model_corrections": listed}, stored[1]
    return stored


def _from_format_1(tables: Tables, properties: dict[str, Any]) -> Stored:
    """It had one voltage level, no regulators and no window, and kept some fields as figures."""
    figures = tables["findings"].query("kind == 'figure'").set_index("name")["value"].to_dict()
    base_v = nominal_voltage(figures["nominal_v"])
    added: dict[str, dict[str, Any]] = {
        "grid_model": {"kind": "line", "base_v": base_v, "peak_a": np.nan, "loss_kwh": np.nan},
        "grid_model_meters": {"transformer_id": None, "transformer_confidence": np.nan},
        "grid_model_channels": {"voltage_factor": 1.0},
    }
    tables = tables | {name: tables[name].assign(**columns) for name, columns in added.items()}
    tables |= {
        name: TABLES[name].empty() for name in ("grid_model_transformers", "grid_model_taps")
    }
    return tables, figures | properties | {
        "reference_v": base_v,
        "root_base_v": base_v,
        "usual_root_v": [],
        "root_spread_v": 0.0,
        "root_unbalance_v": 0.0,
        "source_ohm": [],
        "assumed_x_over_r": figures.get("assumed_x_over_r"),
    }


def _from_format_2(tables: Tables, properties: dict[str, Any]) -> Stored:
    """It had only the output tables: on their own levels, and with NaN for what was assumed."""
    branches = _referred_branches(tables, properties)
    meters, channels = tables["grid_model_meters"], tables["grid_model_channels"]
    channels = channels.assign(
        is_head=channels["meter_id"] == properties["head_meter"],
        phase_confidence=channels["meter_id"].map(meters.set_index("meter_id")["phase_confidence"]),
    ).fillna({"p_kw": 0, "q_kvar": 0, "offset_v": 0})
    if "rated_export_bus" in channels:
        names = branches["line_id"].mask(
            branches["line_id"] == "", "the branch to " + branches["to_bus"]
        )
        causes = ("rating of " + names).set_axis(branches["to_bus"])
        for way in ("export", "import"):
            channels[f"rated_{way}_by"] = [
                causes.get(bus, "") for bus in channels[f"rated_{way}_bus"]
            ]
    by_name = dict(zip("ABC", properties["source_v"], strict=True))
    to_referred = properties["reference_v"] / properties["root_base_v"]
    tables = tables | {"grid_model_branches": branches, "grid_model_channels": channels}
    for name in ("grid_model_taps", "grid_model_extremes", "grid_model_impedance_errors"):
        if name in tables and tables[name].empty:
            del tables[name]
    return tables, properties | {
        "meter_ids": list(meters["meter_id"]),
        "root_v": [by_name[name] * to_referred for name in properties["rotation"]],
        "usual_root_v": properties["usual_root_v"] or [np.nan] * 3,
    }


def _referred_branches(tables: Tables, properties: Mapping[str, Any]) -> pd.DataFrame:
    optional = ["r0_ohm", "x0_ohm", "status", "line_id", "rating_kva"]
    table = tables["grid_model"]
    table = table.reindex(columns=table.columns.union(optional, sort=False))
    to_referred = properties["reference_v"] / table["base_v"]
    names = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm", "r_std_ohm", "x_std_ohm"]
    r, x, r0, x0, r_std, x_std = (table[name].astype(float) * to_referred**2 for name in names)
    assumed_x = x.fillna((properties["assumed_x_over_r"] or 0) * r)
    transformers = tables["grid_model_transformers"].set_index("to_bus")
    transformers = transformers.reindex(table["to_bus"]).set_axis(table.index)
    confidence = (
        tables["grid_model_meters"].groupby("transformer_id")["transformer_confidence"].first()
    )
    texts = (
        table[["conductor", "status", "line_id"]]
        .join(transformers["transformer_id"])
        .astype(object)
    )
    return table.assign(
        **texts.where(texts.notna(), ""),
        **_mean_ratios(
            tables["grid_model_taps"], transformers["ratio"].set_axis(table["to_bus"]), properties
        ),
        r_ohm=r,
        x_ohm=assumed_x,
        r0_ohm=r0.fillna(ASSUMED_ZERO_SEQUENCE_RATIO * r),
        x0_ohm=x0.fillna(assumed_x * np.where(r0 == r, 1, ASSUMED_ZERO_SEQUENCE_RATIO)),
        r_std_ohm=r_std,
        x_std_ohm=x_std.where(x.notna(), r),
        x_known=x.notna(),
        clock=transformers["clock"].astype(float).fillna(0),
        peak_a=table["peak_a"] / to_referred,
        loss_wh=1e3 * table["loss_kwh"],
        transformer_confidence=transformers["transformer_id"].map(confidence),
        peak_va=1e3 * transformers["peak_kva"],
        rating_va=1e3 * table["rating_kva"],
    )


def _mean_ratios(
    taps: pd.DataFrame, of_transformers: pd.Series, properties: Mapping[str, Any]
) -> dict[str, Any]:
    """By phase, each branch's: a transformer's own, and a regulator's mean over time."""
    ratio = np.repeat(of_transformers.astype(float).fillna(1).to_numpy()[:, None], 3, axis=1)
    for (bus, phase), rows in taps.groupby(["to_bus", "phase"]):
        before_end_s = (rows["timestamp"] - pd.Timestamp(properties["end"])).dt.total_seconds()
        mean = np.average(np.log(rows["ratio"]), weights=np.diff(before_end_s, append=1))
        phases = properties["rotation"].index(phase) if phase else slice(None)
        ratio[of_transformers.index.get_loc(bus), phases] = np.exp(mean)
    return {f"ratio_{phase + 1}": ratio[:, phase] for phase in range(3)}
