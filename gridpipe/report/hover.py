"""What pointing at a branch, a transformer or a meter shows. Values are on their own levels."""

from typing import Any

import numpy as np

from gridpipe.arrays import Texts
from gridpipe.findings import Z_95
from gridpipe.model.grid_model import GridModel
from gridpipe.network.levels import MEDIUM_FROM_V
from gridpipe.network.network import LINE
from gridpipe.text import count, figure, ohms, plot_text


def branch_summaries(model: GridModel) -> Texts:
    """(branches,)."""
    network, branches = model.feeder.network, model.feeder.branches
    rows = model.branches.assign(
        fed=model.feeder.meters_fed[1:],
        line_id=branches.line_id,
        status=branches.status,
    )
    text = np.array([_branch_summary(row) for row in rows.itertuples()], dtype=object)
    own = network.index(model.transformers["to_bus"]) - 1
    for branch, transformer in zip(own, model.transformers.itertuples(), strict=True):
        text[branch] = f"{transformer_summary(transformer)}<br>{text[branch]}"
    return text


def _branch_summary(branch: Any) -> str:
    lines = [
        f"<b>{plot_text(branch.from_bus)} → {plot_text(branch.to_bus)}</b>",
        f"R {ohms(branch.r_ohm, Z_95 * branch.r_std_ohm)}",
        f"X {ohms(branch.x_ohm, Z_95 * branch.x_std_ohm)}",
        f"Feeds {count(branch.fed, 'meter')}",
    ]
    if branch.kind != LINE or branch.base_v > MEDIUM_FROM_V:
        lines.append(f"{branch.kind.capitalize()}, with ohms on the {branch.base_v:,.0f} V base")
    if branch.conductor:
        length = f", {figure(branch.length_m)} m" if np.isfinite(branch.length_m) else ""
        lines.append(plot_text(branch.conductor) + length)
    if np.isfinite(branch.confidence):
        lines.append(f"Confidence {branch.confidence:.0%}")
    if np.isfinite(branch.peak_a):
        lines.append(f"Peak {figure(branch.peak_a)} A, losses {figure(branch.loss_kwh)} kWh")
    if np.isfinite(branch.loading):
        lines.append(f"Loading {branch.loading:.0%} of its rating")
    if branch.status:
        lines.append(plot_text(", ".join(filter(None, [branch.line_id, branch.status]))))
    return "<br>".join(lines)


def transformer_summary(transformer: Any) -> str:
    return (
        f"<b>Transformer {plot_text(transformer.transformer_id)}</b><br>"
        f"Peak load {figure(transformer.peak_kva)} kVA from {count(transformer.meters, 'meter')}"
    )


def meter_summary(meter: Any) -> str:
    lines = [
        f"<b>{plot_text(meter.meter_id)}</b>",
        f"On bus {plot_text(meter.bus)}",
        f"Path R {ohms(meter.path_r_ohm, Z_95 * meter.path_r_std_ohm)}",
    ]
    if meter.phase:
        known = np.isfinite(meter.phase_confidence)
        lines.append(f"Phase {meter.phase}" + (f" ({meter.phase_confidence:.0%})" if known else ""))
    if meter.transformer_id:
        name = plot_text(meter.transformer_id)
        lines.append(f"Transformer {name} ({meter.transformer_confidence:.0%})")
    if meter.flags:
        lines.append("Flagged: " + meter.flags.replace("_", " ").replace(";", ", "))
    return "<br>".join(lines)
