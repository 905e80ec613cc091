"""The stored tables. A stage's main table has the name of its asset.

Every table also has `feeder_id`. A result may bring more columns than are declared here, or lack
some; `gridpipe sql` shows those as NULL.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import pandas as pd
import pyarrow as pa

from gridpipe.model.alerts.table import ALERT_COLUMNS
from gridpipe.model.answers.headroom import HEADROOM_COLUMNS
from gridpipe.model.tables import (
    BRANCH_COLUMNS,
    METER_COLUMNS,
    RECORD_COLUMNS,
    TRANSFORMER_COLUMNS,
    ZERO_SEQUENCE_COLUMNS,
)
from gridpipe.records.corrections import CORRECTION_COLUMNS
from gridpipe.records.edits import Edit
from gridpipe.records.tree import BUS_COLUMNS, SUPPLY_COLUMNS

Stage = Literal[
    "raw_meter_readings",
    "power_flow_samples",
    "meter_samples",
    "laplacian_estimate",
    "clustered_topology",
    "layered_branches",
    "layer_impedances",
    "grid_model",
    "alerts",
    "headroom",
]
STAGES: tuple[Stage, ...] = get_args(Stage)
Tables = dict[str, pd.DataFrame]

# A column's type follows from its name, so that empty tables agree with full ones. A declared
# column that is not listed here holds floats.
TEXT = pa.string()
_NAMES_BY_TYPE = {
    TEXT: "feeder_id meter_id other_meter_id channel phase recorded_phase outcome reason "
    "from_bus to_bus bus conductor solver_status flags stage kind name message json "
    "transformer_id recorded_transformer line_id status recorded_from_bus recorded_bus recorded "
    "learned rated_export_by rated_import_by export_limited_by import_limited_by power_labels "
    "signal phase_order crs verified_transformer",
    pa.int64(): "layer phases rows terminal draw number",
    pa.bool_(): "is_head between_phases metered passed blocking is_high is_supply shared verified",
    pa.timestamp("us", "UTC"): "timestamp since",
}
COLUMN_TYPES = {name: kind for kind, names in _NAMES_BY_TYPE.items() for name in names.split()}


@dataclass(frozen=True)
class StoredTable:
    """stage: the file that holds it, or None for a table that every stage's file has.

    meters: the type of that column, which is a count in some tables and a list of IDs in others.
    """

    stage: Stage | None
    columns: str
    meters: pa.DataType = TEXT

    @property
    def schema(self) -> pa.Schema:
        names = dict.fromkeys(["feeder_id", *self.columns.split()])
        types = COLUMN_TYPES | {"meters": self.meters}
        return pa.schema([(name, types.get(name, pa.float64())) for name in names])

    def empty(self) -> pd.DataFrame:
        return self.schema.remove(0).empty_table().to_pandas()


_ACCOUNTING = "meter_id outcome reason rows"
_IMPEDANCES = "r_ohm x_ohm r0_ohm x0_ohm"
_LOADS = "timestamp meter_id phase terminal p_kw q_kvar metered_p_kw metered_q_kvar"
_PLACES = "meter_id channel bus phase phase_confidence power_gain noise_v"
_RECORDED_BUSES = " ".join([*BUS_COLUMNS, "recorded_from_bus move_confidence expected_ohm"])
_RECORDED_METERS = "meter_id bus recorded_bus move_confidence"
_TAPS = "timestamp to_bus phase ratio"

TABLES = {
    "raw_meter_readings": StoredTable(
        "raw_meter_readings", "timestamp meter_id phase voltage_v p_kw q_kvar"
    ),
    "raw_accounting": StoredTable("raw_meter_readings", _ACCOUNTING),
    "raw_meters": StoredTable(
        "raw_meter_readings", "meter_id is_head phases phase transformer_id nominal_v"
    ),
    "raw_conductors": StoredTable("raw_meter_readings", "name rx_ratio r_ohm_per_km"),
    "raw_records": StoredTable("raw_meter_readings", " ".join(BUS_COLUMNS)),
    "raw_record_meters": StoredTable("raw_meter_readings", "meter_id bus phase verified"),
    "synthetic_branches": StoredTable("raw_meter_readings", f"from_bus to_bus kv {_IMPEDANCES}"),
    "synthetic_terminals": StoredTable(
        "raw_meter_readings", "meter_id bus phase load_kw load_kvar"
    ),
    "synthetic_loads": StoredTable("raw_meter_readings", _LOADS),
    "power_flow_samples": StoredTable("power_flow_samples", f"{_LOADS} voltage_v"),
    "meter_samples": StoredTable("meter_samples", "timestamp meter_id channel voltage_v p_w q_var"),
    "meter_samples_channels": StoredTable(
        "meter_samples",
        "meter_id channel is_head phases recorded_phase recorded_transformer between_phases base_v "
        "voltage_factor",
    ),
    "meter_samples_unbalance": StoredTable("meter_samples", "timestamp meter_id a b c"),
    "meter_samples_earlier": StoredTable(
        "meter_samples", "timestamp meter_id channel voltage_v p_w q_var"
    ),
    "meter_samples_head_excess": StoredTable("meter_samples", "timestamp p_w"),
    "meter_samples_accounting": StoredTable("meter_samples", _ACCOUNTING),
    "laplacian_estimate": StoredTable("laplacian_estimate", "meter_id other_meter_id value std"),
    "laplacian_estimate_channels": StoredTable(
        "laplacian_estimate", "meter_id channel phase phase_confidence"
    ),
    "laplacian_estimate_first_tree": StoredTable(
        "laplacian_estimate", f"from_bus to_bus {_IMPEDANCES}"
    ),
    "laplacian_estimate_switch_states": StoredTable("laplacian_estimate", "device state"),
    "laplacian_estimate_switch_effects": StoredTable("laplacian_estimate", "device effect"),
    "clustered_topology": StoredTable(
        "clustered_topology", f"from_bus to_bus confidence {_IMPEDANCES}"
    ),
    "clustered_topology_channels": StoredTable("clustered_topology", _PLACES),
    "clustered_topology_taps": StoredTable("clustered_topology", _TAPS),
    "clustered_topology_recorded_buses": StoredTable("clustered_topology", _RECORDED_BUSES),
    "clustered_topology_recorded_meters": StoredTable("clustered_topology", _RECORDED_METERS),
    "clustered_topology_supply": StoredTable("clustered_topology", " ".join(SUPPLY_COLUMNS)),
    "layered_branches": StoredTable(
        "layered_branches", f"from_bus to_bus layer confidence {_IMPEDANCES}"
    ),
    "layered_branches_channels": StoredTable("layered_branches", _PLACES),
    "layered_branches_taps": StoredTable("layered_branches", _TAPS),
    "layered_branches_recorded_buses": StoredTable("layered_branches", _RECORDED_BUSES),
    "layered_branches_recorded_meters": StoredTable("layered_branches", _RECORDED_METERS),
    "layered_branches_supply": StoredTable("layered_branches", " ".join(SUPPLY_COLUMNS)),
    "layer_impedances": StoredTable(
        "layer_impedances",
        f"from_bus to_bus layer {_IMPEDANCES} conductor solver_status eigenvalue_ratio "
        "relative_gap residual_v peak_a phase_a2h zero_a2h",
    ),
    "layer_history": StoredTable(
        "layer_impedances", "to_bus phase timestamp r_ohm r_std_ohm peak_a"
    ),
    "layer_flows": StoredTable("layer_impedances", "layer bus phase timestamp p_w q_var voltage_v"),
    "grid_model": StoredTable(
        "grid_model", " ".join(BRANCH_COLUMNS + ZERO_SEQUENCE_COLUMNS + RECORD_COLUMNS)
    ),
    "grid_model_meters": StoredTable("grid_model", " ".join(METER_COLUMNS)),
    "grid_model_channels": StoredTable(
        "grid_model",
        "meter_id channel bus phase p_kw q_kvar voltage_v offset_v error_v path_r_std_ohm "
        "voltage_factor mean_p_kw mean_q_kvar meter_error_v meter_error_std_v error_from_head_v",
    ),
    "grid_model_predictions": StoredTable(
        "grid_model", "timestamp meter_id channel measured_v predicted_v source_v"
    ),
    "grid_model_transformers": StoredTable("grid_model", " ".join(TRANSFORMER_COLUMNS), pa.int64()),
    "grid_model_taps": StoredTable("grid_model", _TAPS),
    "grid_model_switchings": StoredTable("grid_model", "timestamp name q_var"),
    "grid_model_devices": StoredTable(
        "grid_model",
        "name kind bus phase step mean std lowest highest signal low high blur r_ohm x_ohm "
        "echo hour",
    ),
    "grid_model_branches": StoredTable("grid_model", f"from_bus to_bus {_IMPEDANCES}"),
    "grid_model_supply_branches": StoredTable("grid_model", f"from_bus to_bus {_IMPEDANCES}"),
    "grid_model_corrections": StoredTable("grid_model", " ".join(CORRECTION_COLUMNS)),
    "grid_model_edits": StoredTable("grid_model", " ".join(Edit._fields)),
    "grid_model_alerts": StoredTable("grid_model", " ".join(ALERT_COLUMNS)),
    "grid_model_extremes": StoredTable(
        "grid_model", "meter_id channel is_high timestamp voltage_v p_kw q_kvar"
    ),
    "grid_model_impedance_errors": StoredTable("grid_model", f"to_bus draw {_IMPEDANCES}"),
    "alerts": StoredTable("alerts", " ".join(ALERT_COLUMNS)),
    "headroom": StoredTable("headroom", " ".join(HEADROOM_COLUMNS)),
    "findings": StoredTable(None, "stage kind name meter_id passed blocking value message"),
    "properties": StoredTable(None, "stage name json"),
}


def to_arrow(frame: pd.DataFrame, without: str = "") -> pa.Table:
    """The frame without its index, in the types that its columns' names call for."""
    columns = {}
    for name, column in frame.items():
        if name == without:
            continue
        values = pa.array(column, from_pandas=True)
        if name in COLUMN_TYPES:
            values = values.cast(COLUMN_TYPES[name], safe=False)
        elif pa.types.is_null(values.type):
            values = values.cast(pa.float64())
        columns[name] = values
    return pa.table(columns)


def to_frame(table: pa.Table) -> pd.DataFrame:
    return table.to_pandas(coerce_temporal_nanoseconds=True, use_threads=False)
