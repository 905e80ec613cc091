"""One feeder's page of the report."""

from functools import cache
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from gridpipe import text
from gridpipe.findings import SURE, Z_95
from gridpipe.model.alerts.table import DANGERS
from gridpipe.model.answers.limits import voltage_limits
from gridpipe.model.grid_model import GridModel
from gridpipe.model.result import FeederResult
from gridpipe.model.verdict import Verdict, clear_phases
from gridpipe.network.devices import CAPACITOR, REACTIVE, TIME, VOLTAGE
from gridpipe.network.feeder import Feeder
from gridpipe.report import plots
from gridpipe.report.colouring import meter_colourings
from gridpipe.report.condition import meter_voltages, most_loaded
from gridpipe.report.diagram import Spec, diagram, placed_meters, primary_diagram
from gridpipe.report.geography import lay_out_on_map
from gridpipe.report.heat_map import arrange
from gridpipe.results import FirstTree
from gridpipe.text import figure

# With more meters than this, the whole diagram no longer fits on a screen.
OVERVIEW_METERS = 150


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gridpipe.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(figure=text.figure, ohms=text.ohms, counted=text.count)
    environment.globals.update(Z_95=Z_95, SURE=SURE, DANGERS=DANGERS)
    return environment


def render_page(result: FeederResult, verdict: Verdict) -> str:
    """The page's HTML. A failed model's page explains the failure, and shows no network."""
    figures: dict[str, Spec] = {}
    context: dict[str, Any] = {}
    model = result.usable_model
    if model is not None:
        feeder, meters = model.feeder, placed_meters(model)
        voltages = meter_voltages(model, result.limits)
        colourings = meter_colourings(voltages, result.headroom)
        figures["diagram"] = diagram(model, meters, colourings)
        if on_map := lay_out_on_map(feeder):
            figures["map"] = diagram(model, meters, colourings, on_map)
        if len(feeder.branches):
            figures["impedances"] = plots.impedances(model)
        figures["errors"] = plots.meter_errors(model, meters)
        transformers = _transformers(model)
        if len(transformers):
            figures["transformers"] = plots.transformer_loads(transformers)
        if len(transformers) and len(meters) > OVERVIEW_METERS:
            figures["primary"] = primary_diagram(model, meters, colourings)
        if len(feeder.taps):
            figures["taps"] = plots.taps(model)
        context = {
            "voltages": voltages,
            "limits_note": voltage_limits(feeder, result.limits)[1],
            "most_loaded": most_loaded(model),
            "transformers": list(transformers.itertuples()),
            "devices": _devices(feeder),
            "branches": list(model.branches.itertuples()),
            "meters": list(meters.sort_values("referred_r_ohm", ascending=False).itertuples()),
        }
    if result.model is not None and len(result.model.details.predictions):
        figures["voltages"] = plots.voltages(result.model)
    heat = result.estimate and arrange(result.estimate, model.feeder if model else None)
    if heat and heat.meter_ids:
        figures["heat_map"] = plots.heat_map(heat)
        context["is_inverse"] = isinstance(result.estimate, FirstTree)
    return (
        templates()
        .get_template("feeder.html")
        .render(
            result=result,
            model=model,
            verdict=verdict,
            findings=result.all_findings,
            figures=figures,
            phases=[] if model else list(clear_phases(result).itertuples()),
            accounting=_accounting(result.accounting),
            **context,
        )
    )


def _transformers(model: GridModel) -> pd.DataFrame:
    """With their branches' columns, the most loaded first."""
    meters = model.meters.groupby("transformer_id")["transformer_confidence"].first()
    table = model.transformers.merge(model.branches.drop(columns="peak_kva"), on="to_bus")
    table["confidence"] = table["transformer_id"].map(meters)
    return table.sort_values("peak_kva", ascending=False)


def _devices(feeder: Feeder) -> list[tuple[str, str, str, str, str]]:
    """Each one's kind, bus, phase, range and rule."""
    devices, rows = feeder.devices, []
    for device, hours in zip(devices.frame().itertuples(), devices.switching_hours.T, strict=True):
        low, high = f"{device.low:.3f}", f"{device.high:.3f}"
        if device.kind == CAPACITOR:
            kind, size = f"capacitor {device.name}", f"{figure(device.highest / 1e3, 2)} kvar"
            on, off = (figure(-each / 1e3, 2) for each in (device.low, device.high))
            rules = {
                VOLTAGE: f"on under {low} pu, off over {high}",
                REACTIVE: f"on over {on} kvar a phase, off under {off}",
                TIME: "on at {:.1f} h UTC, off at {:.1f}".format(*hours),
            }
        else:
            kind = "regulator"
            size = f"{np.exp(device.lowest):.3f} to {np.exp(device.highest):.3f}"
            compensated = ", compensated" * bool(device.compensator_ohm)
            rules = {VOLTAGE: f"holds {low} to {high} pu{compensated}"}
        rule = rules.get(device.signal, "not known" if device.step else "fixed")
        rows.append((kind, device.bus, device.phase, size, rule))
    return rows


def _accounting(rows: pd.DataFrame | None) -> list[dict[str, Any]]:
    """The rows of readings by outcome and reason, the largest share first."""
    if rows is None or not rows["rows"].sum():
        return []
    totals = rows.groupby(["outcome", "reason"], as_index=False, dropna=False).agg(
        rows=("rows", "sum"), meters=("meter_id", "nunique")
    )
    totals = totals.assign(share=totals["rows"] / totals["rows"].sum()).fillna("")
    return totals.sort_values("rows", ascending=False).to_dict("records")
