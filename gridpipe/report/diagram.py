"""The report's one-line diagrams, as plotly figures."""

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Floats, Ints, Texts
from gridpipe.findings import SURE
from gridpipe.model.grid_model import GridModel
from gridpipe.network import Network
from gridpipe.network.network import REGULATOR, TRANSFORMER
from gridpipe.network.parts import Branches
from gridpipe.report import style
from gridpipe.report.colouring import BY_PHASE, MeterColouring, branch_colourings
from gridpipe.report.hover import branch_summaries, meter_summary, transformer_summary
from gridpipe.report.layout import Drawing, Polyline, lay_out
from gridpipe.text import LABEL_LENGTH, plot_label, plot_text, some

Spec = dict[str, Any]
Colourings = dict[str, MeterColouring]

# The fewest pixels in which a row's marks stay apart, and those that a slanted name needs besides.
TIGHT_ROW, NAME_MARGIN, LETTER = 22, 22, 5
# Rows are tightened to keep the diagram within this many pixels, about a screen.
PAGE_HEIGHT = 1000
MAP_WIDTH = 1100
# By kind of branch, its symbol and that symbol's size against a meter's.
KIND_MARKS = {TRANSFORMER: ("hourglass", 1.1), REGULATOR: ("circle-x", 2)}


def placed_meters(model: GridModel) -> pd.DataFrame:
    """The rows of `model.meters` that have a bus, with `path_r_std_ohm` and `error_v`.

    To compare meters on different levels, there are also `referred_r_ohm` and `referred_error_v`.
    """
    feeder, channels = model.feeder, model.feeder.channels
    bus = feeder.network.channel_bus
    by_channel = {
        "path_r_std_ohm": channels.path_r_std_ohm * feeder.ohm_factor[bus],
        "error_v": channels.error_v / channels.voltage_factor,
        "referred_r_ohm": feeder.network.path_sums(feeder.branches.z1_ohm.real)[bus],
        "referred_error_v": channels.error_v,
    }
    by_meter = pd.DataFrame(by_channel).groupby(channels.meter_id).max()
    placed = pd.DataFrame({"meter_id": feeder.meters.meter_id}).merge(model.meters)
    return placed.join(by_meter, on="meter_id")


def diagram(
    model: GridModel, meters: pd.DataFrame, colourings: Colourings, on_map: Drawing | None = None
) -> Spec:
    """Every branch and meter. meters: `placed_meters`."""
    every = np.ones(len(model.branches), dtype=bool)
    spec = _figure(model, every, _meter_points(model, meters), colourings, KIND_MARKS, on_map)
    if on_map:
        columns, rows = np.ptp(on_map.buses, axis=0)
        spec["layout"]["height"] = round(np.clip(MAP_WIDTH * rows / max(columns, 1), 300, 750)) + 50
        spec["layout"]["yaxis"]["scaleanchor"] = "x"
    return spec


def primary_diagram(model: GridModel, meters: pd.DataFrame, colourings: Colourings) -> Spec:
    """The primary, on which one mark stands for each transformer with all that it feeds."""
    served, rows = meters.groupby("transformer_id"), []
    for transformer in model.transformers.itertuples():
        own = served.get_group(transformer.transformer_id)
        names, flagged = list(own["meter_id"]), list(own["meter_id"][own["flags"] != ""])
        lines = [transformer_summary(transformer), plot_text(some(names))]
        lines += [f"Flagged: {plot_text(some(flagged))}"] if flagged else []
        kind, text = transformer.phase.replace("ABC", ""), "<br>".join(lines)
        rows.append(
            (transformer.transformer_id, transformer.to_bus, kind, text, bool(flagged), names)
        )
    on_primary = _meter_points(model, meters[meters["transformer_id"].isna()])
    points = pd.DataFrame([*on_primary.itertuples(index=False), *rows], columns=on_primary.columns)
    primary = model.feeder.transformer_above[model.feeder.network.parent] < 0
    return _figure(model, primary, points, colourings, [REGULATOR])


def _meter_points(model: GridModel, meters: pd.DataFrame) -> pd.DataFrame:
    is_head = meters["meter_id"] == model.feeder.head_meter
    columns = {
        "name": meters["meter_id"],
        "bus": meters["bus"],
        "kind": np.where(is_head, style.HEAD, [phase or "" for phase in meters["phase"]]),
        "text": [meter_summary(meter) for meter in meters.itertuples()],
        "flagged": meters["flags"] != "",
        "holds": [[]] * len(meters),
    }
    return pd.DataFrame(columns)


def _figure(
    model: GridModel,
    shown: Bools,
    points: pd.DataFrame,
    colourings: Colourings,
    marked_kinds: Iterable[str],
    drawing: Drawing | None = None,
) -> Spec:
    """The figure, and under `labels` the names that the page shows wherever there is room.

    The search looks in those, and then in `places`. It shows the `values` of what it finds.
    `views` names its colourings, and `shown_in` has those under which each trace is shown.
    shown: (branches,), those to draw. marked_kinds: the kinds of branch that get their symbol.
    points: the marks, with `name, bus, kind, text, flagged`, and the meters that each `holds`.
    """
    feeder, branches = model.feeder, model.feeder.branches[shown]
    tree = Network.from_ends(feeder.root_bus, branches.from_bus, branches.to_bus)
    point_bus = tree.index(points["bus"])
    drawing = drawing or lay_out(tree, point_bus)
    of_meters = [BY_PHASE, *colourings]
    views = [*of_meters, *branch_colourings(branches)]

    traces = _branch_lines(drawing, branches, style.line_widths(tree, point_bus), of_meters)
    hover = {"color": style.LINE, "opacity": 0}
    summaries = branch_summaries(model)[shown]
    traces.append(_marks(drawing.middles, summaries, hover))
    for kind in marked_kinds:
        symbol, scale = KIND_MARKS[kind]
        marker = {"color": "white", "symbol": symbol, "line": {"color": "black", "width": 1.3}}
        traces.append(_symbols(drawing.middles[branches.kind == kind], marker, kind.title(), scale))
    traces.append(_junctions(drawing, tree, point_bus))
    if not feeder.head_meter:
        root = {"color": "black", "symbol": "circle-open", "line": {"width": 2}}
        traces.append(_symbols(drawing.buses[:1], root, "First junction", 1.5))
    traces += _meter_marks(drawing, points, colourings, views)
    traces = [trace for trace in traces if trace["x"]]

    labels = [
        {
            "id": point.name,
            "text": plot_label(point.name),
            "x": x,
            "y": y,
            "side": side,
            "holds": point.holds,
            "values": "<br>".join(
                [
                    point.text,
                    *(c.text[point.name] for c in colourings.values() if point.name in c.text),
                ]
            ),
        }
        for point, (x, y), side in zip(
            points.itertuples(), drawing.meters.tolist(), drawing.label_side.tolist(), strict=True
        )
    ]
    return {
        "shown_in": [trace.pop("views", views) for trace in traces],
        "data": traces,
        "layout": _axes(drawing, max(len(label["text"]) for label in labels)),
        "views": views,
        "labels": labels,
        "places": _places(branches, drawing, summaries, feeder.root_bus),
    }


def _places(branches: Branches, drawing: Drawing, summaries: Texts, root_bus: str) -> list[Spec]:
    """What the search finds beside the marks: each bus, and the transformer or line to it."""
    names = np.c_[branches.transformer_id, branches.line_id, branches.to_bus].tolist()
    return [
        {
            "id": own[0],
            "text": plot_label(own[0]),
            "x": x,
            "y": y,
            "side": 1,
            "holds": own[1:],
            "values": text,
        }
        for own, (x, y), text in zip(
            ([name for name in each if name] for each in [[root_bus], *names]),
            drawing.buses.tolist(),
            [f"<b>{plot_text(root_bus)}</b><br>The root", *summaries],
            strict=True,
        )
    ]


def _branch_lines(
    drawing: Drawing, branches: Branches, widths: Floats, of_meters: list[str]
) -> list[Spec]:
    """of_meters: the views that colour the meters, and not the branches."""
    lines, doubtful = np.fromiter(drawing.branches, dtype=object), branches.confidence < SURE
    dashed = _lines(lines[doubtful], style.DOUBTFUL, 3.5, name="Doubtful branch", dash="3px,2px")
    return [
        _lines(drawing.drops, style.LINE, 1.6),
        *(_lines(lines[~doubtful & (widths == w)], style.LINE, w) for w in np.unique(widths)),
        dashed | {"views": of_meters},
        _lines(drawing.bars, "#b9c2cb", 9, name="One bus"),
        *(
            _lines(lines[members], colour, 3.5, name) | {"views": [view]}
            for view, classes in branch_colourings(branches).items()
            for name, colour, members in classes
        ),
    ]


def _junctions(drawing: Drawing, tree: Network, point_bus: Ints) -> Spec:
    buses = np.setdiff1d(np.arange(len(tree.buses)), point_bus)
    text = [f"<b>{plot_text(tree.buses[bus])}</b><br>Junction without a meter" for bus in buses]
    return _marks(drawing.buses[buses], text, {"color": style.LINE, "size": 6}, "Junction")


def _meter_marks(
    drawing: Drawing, points: pd.DataFrame, colourings: Colourings, views: list[str]
) -> list[Spec]:
    """By phase in the first view. In the others they have that view's colours, or are grey."""
    text, kinds, traces = points["text"].to_numpy(), points["kind"].to_numpy(), []
    for kind, mark in style.METER_MARKS.items():
        outline = {"color": "white", "width": 1}
        marker = {"color": mark.colour, "symbol": mark.plotly_symbol, "line": outline}
        trace = _marks(drawing.meters[kinds == kind], text[kinds == kind], marker, mark.label)
        if kind == style.HEAD:
            traces.append(trace | {"meta": {"scale": 1.7}})
        else:
            traces.append(trace | {"meta": {"scale": 1}, "views": [BY_PHASE]})
    for view in views[1:]:
        is_grey = kinds != style.HEAD
        if view in colourings:
            trace, is_coloured = _coloured(drawing, points, colourings[view])
            traces.append(trace | {"views": [view]})
            is_grey &= ~is_coloured
        grey = _marks(drawing.meters[is_grey], text[is_grey], {"color": "#b9c2cb"})
        traces.append(grey | {"meta": {"scale": 0.7}, "views": [view]})
    ring = {"color": style.FLAGGED, "symbol": "circle-open", "line": {"width": 2}}
    return [*traces, _symbols(drawing.meters[points["flagged"]], ring, "Flagged meter", 1.9)]


def _axes(drawing: Drawing, longest_label: int) -> Spec:
    low, high = drawing.extent
    columns, rows = high - low + 1
    roomy_row = TIGHT_ROW + NAME_MARGIN + LETTER * min(longest_label, LABEL_LENGTH)
    row_height = float(np.clip(PAGE_HEIGHT / rows, TIGHT_ROW, roomy_row))
    pad = 0.5 + columns / 40
    return {
        "height": round(max((rows + 0.7) * row_height, 160)) + 50,
        "margin": {"l": 4, "r": 4, "t": 46, "b": 4},
        "xaxis": {"visible": False, "range": [low[0] - pad / 2, high[0] + pad]},
        "yaxis": {"visible": False, "range": [high[1] + 0.8, low[1] - 0.9]},
        "showlegend": True,
    }


def _coloured(
    drawing: Drawing, points: pd.DataFrame, colouring: MeterColouring
) -> tuple[Spec, Bools]:
    """The marks that have a value, and which those are. One with several meters shows the worst."""
    known = colouring.values.dropna()
    held = ([m for m in point.holds or [point.name] if m in known] for point in points.itertuples())
    shown = [m[0] if len(m) == 1 else colouring.worst(known[m]) if m else None for m in held]
    kept = np.array([meter is not None for meter in shown]) & (points["kind"] != style.HEAD)
    meters = list(compress(shown, kept))
    text = points["text"][kept] + "<br><b>" + colouring.text[meters].to_numpy(object) + "</b>"
    marker = colouring.marker | {"color": known[meters].round(3).tolist()}
    return _marks(drawing.meters[kept], text, marker) | {"meta": {"scale": 1.1}}, np.asarray(kept)


def _lines(
    lines: Iterable[Polyline], colour: str, width: float, name: str = "", dash: str = "solid"
) -> Spec:
    points = [point for line in lines for point in (*line, (None, None))]
    return {
        "type": "scatter",
        "mode": "lines",
        "x": [x for x, _ in points],
        "y": [y for _, y in points],
        "line": {"color": colour, "width": float(width), "dash": dash},
        "hoverinfo": "skip",
        "name": name,
        "showlegend": bool(name),
        "legendrank": 2000,
    }


def _marks(points: Floats, text: Iterable[str], marker: Spec, name: str = "") -> Spec:
    return {
        "type": "scatter",
        "mode": "markers",
        "x": points[:, 0].tolist(),
        "y": points[:, 1].tolist(),
        "text": list(text),
        "hoverinfo": "text",
        "marker": marker,
        "name": name,
        "showlegend": bool(name),
    }


def _symbols(points: Floats, marker: Spec, name: str, scale: float) -> Spec:
    """Marks that the legend explains, and that hovering passes over."""
    return _marks(points, [], marker, name) | {"hoverinfo": "skip", "meta": {"scale": scale}}
