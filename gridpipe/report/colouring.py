"""The other ways to colour a diagram than by phase."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools
from gridpipe.findings import SURE
from gridpipe.model.answers.limits import WAYS
from gridpipe.network.parts import Branches
from gridpipe.records.corrections import CONFIRMED, CORRECTED, RECORDED
from gridpipe.report import style
from gridpipe.text import figure, plot_text

BY_PHASE = "Phase"
# Both scales are fixed, so that a colour means the same on every feeder, and red is trouble.
# By kW of room: none, a heat pump's, a car's, a large roof's, and plenty.
ROOM_SCALE = {0: "#a3162b", 3: "#e66a2c", 10: "#f0d35e", 30: "#6bb88f", 100: "#1c7a78"}
# By how much of the way to a limit a voltage goes. The colour jumps at the limits.
VOLTAGE_SCALE = {
    -1.3: "#3b0f70", -1.001: "#6a1fb0", -1: "#7fb2dc", -0.5: "#e4eef5", 0.5: "#f5f1e4",
    1: "#f2b45c", 1.001: "#c81e2d", 1.3: "#67001f",
}  # fmt: skip


@dataclass(frozen=True)
class MeterColouring:
    """values, text: by meter. worst: of several meters' values, the label of the one to show."""

    values: pd.Series
    text: pd.Series
    worst: Callable[[pd.Series], object]
    marker: dict


def meter_colourings(
    voltages: pd.DataFrame, headroom: pd.DataFrame | None
) -> dict[str, MeterColouring]:
    """voltages: `meter_voltages`."""
    colourings = {"Worst voltage": _worst_voltage(voltages)} if len(voltages) else {}
    for way in WAYS if headroom is not None and len(headroom) else ():
        assert headroom is not None
        colourings[f"Room for {way}"] = _room(headroom.set_index("meter_id"), way)
    return colourings


def branch_colourings(branches: Branches) -> dict[str, list[tuple[str, str, Bools]]]:
    """For each colouring its classes: a name, a colour and the branches in it."""
    confidence, colourings = branches.confidence, {}
    if np.isfinite(confidence).any():
        colourings["Confidence"] = [
            ("99% or more", "#009E73", confidence >= 0.99),
            ("90 to 99%", "#56B4E9", (confidence >= SURE) & (confidence < 0.99)),
            ("60 to 90%", "#E69F00", (confidence >= 0.6) & (confidence < SURE)),
            ("Under 60%", style.FLAGGED, confidence < 0.6),
        ]
    if np.isfinite(loading := branches.loading).any():
        colourings["Loading"] = [
            ("Over its rating", ROOM_SCALE[0], loading > 1),
            ("80 to 100%", "#E69F00", (loading > 0.8) & (loading <= 1)),
            ("Under 80%", "#009E73", loading <= 0.8),
            ("No rating", "#9aa5b0", np.isnan(loading)),
        ]
    if (branches.status != "").any():
        colourings["Records"] = [
            ("Confirmed", "#009E73", branches.status == CONFIRMED),
            ("Corrected", style.FLAGGED, branches.status == CORRECTED),
            ("Only on record", "#9aa5b0", branches.status == RECORDED),
        ]
    return colourings


def _worst_voltage(voltages: pd.DataFrame) -> MeterColouring:
    text = [
        f"Worst voltage {figure(row.worst_v, 4)} V, {row.worst_v / row.nominal_v - 1:+.1%} from "
        f"{figure(row.nominal_v, 4)} V" + ", past its limit" * (abs(row.used) > 1)
        for row in voltages.itertuples()
    ]
    marker = _scaled(VOLTAGE_SCALE, {-1: "lower limit", 0: "nominal", 1: "upper limit"})
    return MeterColouring(
        voltages["used"], pd.Series(text, voltages.index), lambda v: v.abs().idxmax(), marker
    )


def _room(table: pd.DataFrame, way: str) -> MeterColouring:
    table = table.dropna(subset=f"{way}_kw")
    columns = (table[f"{way}_{part}"] for part in ("kw", "low_kw", "high_kw", "limited_by"))
    text = [
        f"Room for {way} {figure(kw)} kW ({figure(low)} to {figure(high) or 'any'}), limited by "
        f"{plot_text(limit)}"
        if np.isfinite(kw)
        else f"Room for {way}: nothing in the model limits it"
        for kw, low, high, limit in zip(*columns, strict=True)
    ]
    # The scale is logarithmic, but starts from 0.
    colours = {float(np.log1p(kw)): colour for kw, colour in ROOM_SCALE.items()}
    ticks = dict(zip(colours, ["0 kW", "3", "10", "30", "100+"], strict=True))
    values = pd.Series(np.log1p(table[f"{way}_kw"].clip(upper=1e9)))
    return MeterColouring(
        values, pd.Series(text, table.index, object), pd.Series.idxmin, _scaled(colours, ticks)
    )


def _scaled(colours: Mapping[Any, str], ticks: Mapping[Any, str]) -> dict:
    """colours, ticks: by value."""
    low, high = min(colours), max(colours)
    bar = {"tickvals": list(ticks), "ticktext": list(ticks.values()), "tickangle": 0}
    place = {"orientation": "h", "thickness": 10, "len": 0.35, "x": 1, "xanchor": "right", "y": 1}
    return {
        "colorscale": [[(value - low) / (high - low), each] for value, each in colours.items()],
        "cmin": low,
        "cmax": high,
        "colorbar": bar | place | {"yanchor": "bottom", "xpad": 20, "ypad": 2, "outlinewidth": 0},
        "line": {"color": style.LINE, "width": 0.8},
    }
