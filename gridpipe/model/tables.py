"""A feeder as the tables of docs/outputs.md: on its own voltage levels, and in kilowatts.

What is unknown or only assumed is NaN in a column of numbers, and None in a column of text.
"""

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats, Texts
from gridpipe.model.details import Details
from gridpipe.network.feeder import Feeder
from gridpipe.network.network import TRANSFORMER

BRANCH_COLUMNS = (
    "feeder_id", "from_bus", "to_bus", "layer", "r_ohm", "x_ohm", "r_std_ohm", "x_std_ohm",
    "conductor", "length_m", "confidence", "kind", "base_v", "peak_a", "loss_kwh",
    "peak_kva", "loading",
)  # fmt: skip
ZERO_SEQUENCE_COLUMNS = ("r0_ohm", "x0_ohm")
RECORD_COLUMNS = (
    "status", "line_id", "rating_a", "rating_kva", "from_x", "from_y", "to_x", "to_y",
)  # fmt: skip
METER_COLUMNS = (
    "feeder_id", "meter_id", "bus", "phase", "phase_confidence", "path_r_ohm", "path_x_ohm",
    "flags", "transformer_id", "transformer_confidence", "lowest_v", "highest_v", "phase_order",
)  # fmt: skip
TRANSFORMER_COLUMNS = ("transformer_id", "to_bus", "phase", "meters", "peak_kva", "ratio", "clock")


def branch_table(feeder: Feeder) -> pd.DataFrame:
    branches, factor = feeder.branches, feeder.ohm_factor[1:]
    x_factor = np.where(branches.x_known, factor, np.nan)
    table = branches.frame().assign(
        feeder_id=feeder.feeder_id,
        layer=feeder.network.layers,
        r_ohm=branches.z1_ohm.real * factor,
        x_ohm=branches.z1_ohm.imag * x_factor,
        r0_ohm=branches.z0_ohm.real * factor,
        x0_ohm=branches.z0_ohm.imag * x_factor,
        r_std_ohm=branches.r_std_ohm * factor,
        x_std_ohm=branches.x_std_ohm * x_factor,
        peak_a=branches.peak_a * feeder.reference_v / branches.base_v,
        loss_kwh=branches.loss_wh / 1e3,
        peak_kva=branches.peak_va / 1e3,
        rating_kva=branches.rating_va / 1e3,
        conductor=_or_none(branches.conductor),
        line_id=_or_none(branches.line_id),
        status=_or_none(branches.status),
    )
    optional = ZERO_SEQUENCE_COLUMNS * feeder.has_zero_sequence
    optional += RECORD_COLUMNS * feeder.from_records
    return table[[*BRANCH_COLUMNS, *optional]]


def meter_table(feeder: Feeder, details: Details) -> pd.DataFrame:
    """A row for every meter of the input."""
    meters, branches, network = feeder.meters, feeder.branches, feeder.network
    bus = network.index(meters.bus)
    transformer = feeder.transformer_above[bus]

    def path_ohm(by_branch: Floats) -> Floats:
        return (network.path_sums(by_branch) * feeder.ohm_factor)[bus]

    placed = meters.frame().assign(
        path_r_ohm=path_ohm(branches.z1_ohm.real),
        path_x_ohm=path_ohm(np.where(branches.x_known, branches.z1_ohm.imag, np.nan)),
        transformer_id=np.append(branches.transformer_id, "")[transformer],
        transformer_confidence=np.append(branches.transformer_confidence, np.nan)[transformer],
    )
    surveyed = (meters.verified_transformer != "") & (transformer >= 0)
    placed.loc[surveyed, "transformer_id"] = meters.verified_transformer[surveyed]
    placed.loc[surveyed, "transformer_confidence"] = 1
    placed = placed.join(_usual_range(feeder, details), on="meter_id")
    texts = ("bus", "phase", "transformer_id", "phase_order")
    table = pd.DataFrame({"meter_id": details.meter_ids}, dtype=object).merge(placed, how="left")
    return table.assign(
        feeder_id=feeder.feeder_id,
        flags=details.findings.flag_names(details.meter_ids),
        **{name: _or_none(table[name].fillna("")) for name in texts},
    )[list(METER_COLUMNS)]


def _usual_range(feeder: Feeder, details: Details) -> pd.DataFrame:
    """`lowest_v, highest_v` by meter: of its worst phase, less the extreme 1% of the samples."""
    extremes, channels = details.window.extremes, feeder.channels
    volts = pd.Series(extremes.voltage_v / channels.voltage_factor[extremes.channel])
    columns = {}
    for name, is_high, inner, outer in (
        ("lowest_v", False, "max", "min"),
        ("highest_v", True, "min", "max"),
    ):
        own = extremes.is_high == is_high
        by_channel = volts[own].groupby(extremes.channel[own]).agg(inner)
        columns[name] = by_channel.groupby(channels.meter_id[by_channel.index]).agg(outer)
    return pd.DataFrame(columns)


def transformer_table(feeder: Feeder) -> pd.DataFrame:
    """phase: those that it feeds. meters: how many. ratio: 1 on the nominal tap."""
    branches, network = feeder.branches, feeder.network
    letters = np.array(list(feeder.rotation))
    rows = np.flatnonzero(branches.kind == TRANSFORMER)
    phases = ["".join(sorted(letters[each])) for each in network.phases_fed[rows + 1]]
    table = (
        branches[rows]
        .frame()
        .assign(
            phase=np.array([names.replace("AC", "CA") for names in phases], object),
            meters=feeder.meters_fed[rows + 1],
            peak_kva=branches.peak_va[rows] / 1e3,
            ratio=branches.ratio[rows, 0],
        )
    )
    return table[list(TRANSFORMER_COLUMNS)]


def _or_none(text: Texts | pd.Series) -> Texts:
    return np.array([each or None for each in text], object)
