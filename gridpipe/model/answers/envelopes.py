"""Operating envelopes: what each meter may export and import in each interval.

They are safe whichever meters use theirs. So in each limit only the loads that work against it
count, and none that would help. With x the limits, a proportionally fair share solves

    maximise sum log x    subject to    0 <= x <= asked,    A x <= room

where A has max(0, effect per watt) for each voltage limit and each rating. That gives every meter
some of what there is, and more to those whose power takes less of it.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats
from gridpipe.model.answers.limits import WAYS
from gridpipe.model.answers.operation import SAFE_Z, Baseline, Operation
from gridpipe.options import HeadroomOptions

# Keeps the logarithm finite where there is no room, as a share of what is asked.
LEAST_SHARE = 1e-4
# An interval whose limits fail in the power flow is scaled back so many times, and then gets none.
MOST_CHECKS, BACK_OFF = 6, 0.995


def envelopes(
    baseline: Baseline, connections: pd.DataFrame, options: HeadroomOptions
) -> pd.DataFrame:
    """`timestamp, meter_id, export_kw, import_kw`. `attrs["notes"]` says what they rest on."""
    asked = connections.groupby(["meter_id", "phase"], sort=False)[["export_kw", "import_kw"]].sum()
    places = asked.index.to_frame(index=False)
    operation = Operation(baseline, places, options)
    asked_w = 1e3 * asked.to_numpy().T.ravel()  # all exports, and then all imports
    effect, room = (np.vstack(part) for part in zip(*_constraints(operation), strict=True))
    limits_w = asked_w * _fair_shares(effect * asked_w, room.clip(min=0))
    limits_w = _checked(operation, limits_w.reshape(len(limits_w), 2, -1))
    export_kw, import_kw = np.floor(limits_w + 1e-6).transpose(1, 0, 2).reshape(2, -1) / 1e3
    table = pd.DataFrame(
        {
            "timestamp": baseline.times.repeat(len(asked)),
            "meter_id": np.tile(places["meter_id"], len(baseline.times)),
            "export_kw": export_kw,
            "import_kw": import_kw,
        }
    )
    if any(places["phase"]):
        table["phase"] = np.tile(places["phase"], len(baseline.times))
    table.attrs["notes"] = tuple(operation.notes)
    return table


def _constraints(operation: Operation) -> Iterator[tuple[Floats, Floats]]:
    """Rows of A, (rows, 2 meters), and their room, (rows, times)."""
    doubt_v = SAFE_Z * np.nan_to_num(operation.baseline.std_v[:, operation.channel])
    for limit in operation.limits:
        effect = [
            (sign * limit.sign * operation.rise + SAFE_Z * operation.rise_std).clip(min=0)
            for sign in WAYS.values()
        ]
        yield np.vstack(effect).T, (operation.margin_v(limit) - doubt_v).T
    use = operation.rated.use
    yield np.hstack([use, 0 * use]), operation.rated.room_w["export"]
    yield np.hstack([0 * use, use]), operation.rated.room_w["import"]


def _fair_shares(effect: Floats, room: Floats) -> Floats:
    """(times, variables), from 0 to 1. effect: (rows, variables), of all that is asked."""
    import cvxpy as cp

    shares, whole = np.ones((room.shape[1], effect.shape[1])), effect.sum(axis=1, keepdims=True)
    binds = whole > room
    rows, columns = binds.any(axis=1), effect.any(axis=0)
    if not rows.any():
        return shares
    effect, room = effect[rows][:, columns] / whole[rows], (room[rows] / whole[rows]).clip(max=1)
    share, left = cp.Variable(columns.sum(), nonneg=True), cp.Parameter(len(room))
    fairness = cp.Maximize(cp.sum(cp.log(share + LEAST_SHARE)))
    problem = cp.Problem(fairness, [share <= 1, effect @ share <= left])
    for time in np.flatnonzero(binds.any(axis=0)):
        left.value, found = room[:, time] + LEAST_SHARE**2, np.ones(share.size)
        try:
            with warnings.catch_warnings(action="ignore"):  # an inexact result is made safe below
                problem.solve(cp.CLARABEL, tol_gap_abs=1e-4, tol_gap_rel=1e-4, tol_feas=1e-5)
            found = found if share.value is None else np.clip(share.value, 0, 1)
        except cp.SolverError:
            pass  # all then share alike
        # Each gives way to the tightest of the limits that it works against.
        fits = room[:, time] / np.maximum(effect @ found, room[:, time] + 1e-12)
        shares[time, columns] = found * np.where(effect > 0, fits[:, None], 1).min(axis=0)
    return shares


def _checked(operation: Operation, limits_w: Floats) -> Floats:
    """(times, ways, meters), scaled back where the full power flow finds a limit passed.

    It is solved for the worst uses: each meter exporting or importing, whichever moves the voltage
    of one phase towards the limit.
    """
    phase = operation.phase
    raises = np.array([operation.rise[:, phase == each].sum(axis=1) > 0 for each in set(phase)])
    uses = np.unique(np.vstack([raises, ~raises]), axis=0)
    margins = [(limit.sign, operation.margin_v(limit).clip(min=0)) for limit in operation.limits]
    rows = np.arange(len(limits_w))
    for _ in range(MOST_CHECKS):
        fits = np.ones(len(rows))
        for exports in uses:
            exported_w = np.where(exports, limits_w[rows, 0], -limits_w[rows, 1])
            change_v = operation.change_v(exported_w, rows)
            doubt_v = operation.doubt_v(exported_w, rows)
            unloaded_v = operation.doubt_v(0 * exported_w, rows)
            for sign, margin_v in margins:
                used_v = (
                    operation.towards_limit_v(change_v, exported_w, sign) + doubt_v - unloaded_v
                )
                room_v = (margin_v[rows] - unloaded_v).clip(min=0) + operation.resolution_v
                fits = np.minimum(fits, (room_v / np.maximum(used_v, room_v)).min(axis=1))
        rows, fits = rows[fits < 1], fits[fits < 1]
        if not len(rows):
            return limits_w
        limits_w[rows] *= BACK_OFF * fits.clip(min=0.5)[:, None, None]
    limits_w[rows] = 0
    return limits_w
