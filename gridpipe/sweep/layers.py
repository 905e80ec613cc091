"""The bottom-up sweep: one layer's impedances from the flows of the layer below it."""

from collections.abc import Iterator
from typing import NamedTuple, get_type_hints

import numpy as np
import pandas as pd

from gridpipe.arrays import Texts
from gridpipe.findings import Check
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO, Library
from gridpipe.network.feeder import Feeder
from gridpipe.options import LearnOptions
from gridpipe.results import Flow, LayerResult, MeterSamples
from gridpipe.sweep.branch import Shortfall, Solved
from gridpipe.sweep.buses import Buses, pool_voltages
from gridpipe.sweep.history import DailyFit, Days, fit_days
from gridpipe.sweep.siblings import FittedLine, SiblingFitter

# Within this gap, the root of the relaxed `R` is within 1% of r, which is a meter's accuracy.
MAX_RELATIVE_GAP = 0.02
# With r scaled to about 1, the eigenvalue ratio is a quarter of the relative gap.
MAX_EIGENVALUE_RATIO = MAX_RELATIVE_GAP / 4


class SweptBranch(NamedTuple):
    """A row of `LayerResult.branches`. The zero sequence is NaN on a balanced feeder.

    solver_status: for people. `ratio_undetermined` and `solver_failed` say what code needs of it.
    eigenvalue_ratio, relative_gap: how exact the SDP and the SOCP were; NaN without them.
    peak_a: the largest current on any phase.
    phase_a2h, zero_a2h: the integrals over time of the phases' squared currents, summed, and of
        the squared zero-sequence current.
    """

    from_bus: str
    to_bus: str
    layer: int
    r_ohm: float
    x_ohm: float
    r0_ohm: float
    x0_ohm: float
    conductor: str | None
    solver_status: str
    eigenvalue_ratio: float
    relative_gap: float
    residual_v: float
    ratio_undetermined: bool
    solver_failed: bool
    peak_a: float
    phase_a2h: float
    zero_a2h: float


_ROW_TYPE = [
    (name, kind if kind in (int, float, bool) else object)
    for name, kind in get_type_hints(SweptBranch).items()
]


def fit_layers(
    samples: MeterSamples,
    feeder: Feeder,
    layers: range,
    below: LayerResult | None,
    library: Library,
    options: LearnOptions,
) -> Iterator[LayerResult]:
    """These layers in turn, upward from the flows of the layer `below` (None for the deepest).

    A layer that the feeder lacks is empty. On an unbalanced feeder, flows of phase "" are the
    phases' mean, and a bus that feeds only one phase has no other. Flows and history cover the
    whole window, while the impedances are those since the network last changed.
    """
    exact, branches = options.method == "laplacian", feeder.branches
    window = samples.with_earlier()
    window = (window.with_zero_reactive() if exact else window).without_steps(feeder)
    latest, days = slice(-len(samples.times), None), Days(window.times)
    buses, layer_of = Buses(window, feeder, exact=exact), feeder.network.layers
    first_ohm, interval_h = np.c_[branches.z1_ohm, branches.z0_ohm], samples.interval_h
    typical_ohm = np.abs(first_ohm).sum(axis=0) / max(len(branches), 1)
    fitter = SiblingFitter(library, options, exact, buses.unbalanced, typical_ohm)
    for layer in layers:
        buses.enter_layer(branches.to_bus[layer_of == layer], below.flows if below else {})
        table, flows, history = [], {}, []
        for bus in dict.fromkeys(branches.from_bus[layer_of == layer]):
            siblings, rows = branches.from_bus == bus, buses.rows_at(bus)
            ends, measured_v = branches.to_bus[siblings], buses.measured_v(bus, rows)
            lines, names = [buses.line_to(end, rows) for end in ends], [*map(buses.name, rows)]
            recent = [line.at(latest) for line in lines]
            fitted = fitter.fit(recent, measured_v[:, latest], first_ohm[siblings])
            for end, line, found in zip(ends, recent, fitted, strict=True):
                loading = line.loading(buses.unbalanced, interval_h)
                table.append(_row(bus, end, layer, found, buses.unbalanced, loading))

            z_ohm = np.array([found.split_ohm for found in fitted])
            daily = fit_days(lines, z_ohm, measured_v, names, days, typical_ohm[0])
            history.append((ends[daily.line], daily))
            pairs = zip(lines, z_ohm, strict=True)
            sent_va = np.sum([line.sent_va(line.drop_v(*z)) for line, z in pairs], axis=0)
            estimates_v = np.array([measured_v, *([] if exact else daily.sent_v)])
            for k, name in enumerate(names):
                flows[bus, name] = Flow(sent_va[k], pool_voltages(estimates_v[:, k]))
        swept = pd.DataFrame(np.array(table, _ROW_TYPE))
        yield (below := LayerResult(swept, flows, _history_table(days, history)))


def _history_table(days: Days, fits: list[tuple[Texts, DailyFit]]) -> pd.DataFrame:
    """`LayerResult.history`, from each bus's fit with the end of each of its conductors."""
    ends = np.array([end for ends, _ in fits for end in ends], object)
    phases = np.array([phase for _, fit in fits for phase in fit.phase], object)
    values = {
        name: np.concatenate([[], *(getattr(fit, name).T.ravel() for _, fit in fits)])
        for name in ("r_ohm", "r_std_ohm", "peak_a")
    }
    wire, day = np.indices((len(ends), len(days.starts))).reshape(2, -1)
    keys = {"to_bus": ends[wire], "phase": phases[wire], "timestamp": days.starts[day]}
    return pd.DataFrame(keys | values)


def _row(
    start: str,
    end: str,
    layer: int,
    found: FittedLine,
    unbalanced: bool,
    loading: tuple[float, float, float],
) -> SweptBranch:
    fit, z0_ohm = found.fit, found.z0_ohm if unbalanced else complex(np.nan, np.nan)
    return SweptBranch(
        start, end, layer, fit.z_ohm.real, fit.z_ohm.imag, z0_ohm.real, z0_ohm.imag,
        found.conductor, fit.status_text, fit.eigenvalue_ratio, fit.relative_gap, found.residual_v,
        fit.shortfall is Shortfall.RATIO_UNDETERMINED, fit.solved is Solved.FAILED, *loading,
    )  # fmt: skip


def sweep_layers(
    samples: MeterSamples, feeder: Feeder, library: Library, options: LearnOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every layer's `LayerResult.branches`, in the order of the feeder's, and their `history`."""
    layers = range(feeder.network.layers.max(initial=1), 0, -1)
    fitted = fit_layers(samples, feeder, layers, None, library, options)
    branches, history = zip(*((layer.branches, layer.history) for layer in fitted), strict=True)
    return in_order_of(feeder, pd.concat(branches)), pd.concat(history, ignore_index=True)


def in_order_of(feeder: Feeder, swept: pd.DataFrame) -> pd.DataFrame:
    rows = pd.Index(swept["to_bus"]).get_indexer(feeder.branches.to_bus)
    return swept.iloc[rows].reset_index(drop=True)


def with_swept_impedances(feeder: Feeder, swept: pd.DataFrame) -> Feeder:
    """swept: in the order of the feeder's branches."""
    z1_ohm, z0_ohm = swept["r_ohm"] + 1j * swept["x_ohm"], swept["r0_ohm"] + 1j * swept["x0_ohm"]
    assumed_ohm = ASSUMED_ZERO_SEQUENCE_RATIO * z1_ohm
    return feeder.with_branches(z1_ohm=z1_ohm, z0_ohm=z0_ohm if feeder.unbalanced else assumed_ohm)


def with_loading(feeder: Feeder, swept: pd.DataFrame) -> Feeder:
    """With the sweep's peak currents, and the losses  r1 sum_p I_p^2 + 3 (r0 - r1) I_0^2."""
    r1_ohm, r0_ohm = feeder.branches.z1_ohm.real, feeder.branches.z0_ohm.real
    loss_wh = r1_ohm * swept["phase_a2h"] + 3 * (r0_ohm - r1_ohm) * swept["zero_a2h"]
    return feeder.with_branches(peak_a=swept["peak_a"], loss_wh=loss_wh)


def check_relaxations(swept: pd.DataFrame) -> Check:
    """The non-blocking `relaxation_exactness` check, from every layer's `LayerResult.branches`."""
    ratio, gap = swept["eigenvalue_ratio"].astype(float), swept["relative_gap"].astype(float)
    relaxed = ratio.notna() | gap.notna()
    loose = (ratio > MAX_EIGENVALUE_RATIO) | (gap > MAX_RELATIVE_GAP)
    if failed := int(swept["solver_failed"].astype(bool).sum()):
        message = (
            f"The conic solver failed on {failed} of {len(swept)} branches, which kept their first "
            "estimates. `--solver direct` fits the same equation without a conic solver."
        )
    elif not relaxed.any():
        message = "No relaxation was used."
    else:
        worst = (
            f"SDP eigenvalue ratio {ratio.max():.1e}"
            if ratio.notna().any()
            else f"SOCP relative gap {gap.max():.1e}"
        )
        message = f"The relaxation is tight on all {relaxed.sum()} branches (worst {worst})."
        if loose.any():
            message = (
                f"The relaxation is loose on {loose.sum()} of {relaxed.sum()} branches (worst "
                f"{worst}), as it is where the readings' errors outweigh a branch's losses. "
                "`--solver direct` fits the same equation without relaxing it."
            )
    return Check("relaxation_exactness", not (failed or loose.any()), message, blocking=False)
