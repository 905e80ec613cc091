"""A queue of applications, each on top of those that were accepted before it.

Exports are judged together and imports together, since neither can count on the other being there.
Either must keep both voltage limits: on four wires, one phase's export lowers another's voltage.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats, Ints
from gridpipe.model.answers.limits import WAYS, Limit, Way
from gridpipe.model.answers.operation import Baseline, Operation
from gridpipe.model.answers.profiles import hours_ahead_of_utc, profile_shares
from gridpipe.model.answers.ratings import OVERLOADED_SHARE
from gridpipe.options import HeadroomOptions
from gridpipe.text import figure

STUDY_COLUMNS = (
    "connection_id",
    "accepted",
    "allowed_export_kw",
    "allowed_import_kw",
    "limited_by",
)
# The power flow is solved at this share of the times for each limit, those that the linear model
# puts nearest to it. The result is then checked at all times.
CRITICAL_SHARE = 0.04
# A size is found to within this share.
PRECISION = 0.01
# Where the other way's limit is passed already, an application may add this much to that, per unit.
NEGLIGIBLE_PU = 0.001
LARGEST_ROOF_W = 1e6


@dataclass(frozen=True)
class _Allowed:
    """The watts of an application that fit, and what keeps it from more, if anything does."""

    power_w: float
    limited_by: str | None


class _Queue:
    """One way's accepted loads. taken_w: (times, meters), positive."""

    def __init__(self, operation: Operation, way: Way, share: float) -> None:
        self.operation, self.way, self.sign, self.share = operation, way, WAYS[way], share
        self.times = np.arange(len(operation.baseline.times))
        self.taken_w = np.zeros((len(self.times), len(operation.rise)))
        self._margins = [(limit, operation.margin_v(limit)) for limit in operation.limits]
        self._tolerated_v = [0.0] * len(self._margins)
        negligible_v = NEGLIGIBLE_PU * operation.baseline.feeder.reference_v
        self._tolerated_v = [
            0 if limit.way == way else max(0, excess_v + negligible_v)
            for (limit, _), (excess_v, _) in zip(
                self._margins, self._excesses(0, self.times), strict=True
            )
        ]

    def fit(self, shape: Floats, asked_w: float) -> _Allowed:
        """shape: (times, meters), the further load for each watt of the application."""
        most = self._within_ratings(shape, asked_w)
        rows = self._critical(shape * most.power_w)
        high_v, meter = self.worst(shape * most.power_w, rows)
        if high_v <= 0:
            return most
        low_v, stopped_by = self.worst(0, rows)
        if low_v > 0:
            return _Allowed(0, stopped_by)
        # False position, which ends on the side that fits. No step is under a tenth of the bracket.
        low_w, high_w = 0.0, most.power_w
        while high_w - low_w > max(PRECISION * high_w, 1):
            trial_w = low_w + (high_w - low_w) * np.clip(low_v / (low_v - high_v), 0.1, 0.9)
            trial_v, worst = self.worst(shape * trial_w, self._critical(shape * trial_w))
            if trial_v <= 0:
                low_w, low_v = trial_w, trial_v
            else:
                high_w, high_v, meter = trial_w, trial_v, worst
        return _Allowed(low_w, meter)

    def worst(self, further_w: Floats | float, rows: Ints) -> tuple[float, str]:
        """The volts by which a limit is passed, which are negative if all hold; and where."""
        return max(self._excesses(further_w, rows))

    def _excesses(self, further_w: Floats | float, rows: Ints) -> list[tuple[float, str]]:
        operation, exported_w = self.operation, self.sign * (self.taken_w + further_w)[rows]
        change_v, doubt_v = (
            operation.change_v(exported_w, rows),
            operation.doubt_v(exported_w, rows),
        )
        found = []
        for (limit, margin_v), tolerated_v in zip(self._margins, self._tolerated_v, strict=True):
            used_v = operation.towards_limit_v(change_v, exported_w, limit.sign)
            excess_v = used_v + doubt_v - margin_v[rows]
            row = np.argsort(-excess_v.max(axis=1))[self._times_past(limit)]
            point = excess_v[row].argmax()
            found.append((float(excess_v[row, point] - tolerated_v), operation.name[point]))
        return found

    def _times_past(self, limit: Limit) -> int:
        return int(limit.exceeded_share * len(self.times))

    def _critical(self, further_w: Floats) -> Ints:
        change_v = self.sign * (self.taken_w + further_w) @ self.operation.rise
        nearest = [
            np.argsort((margin_v - limit.sign * change_v).min(axis=1))
            for limit, margin_v in self._margins
        ]
        return np.unique([rows[: 1 + int(self.share * len(rows))] for rows in nearest])

    def _within_ratings(self, shape: Floats, asked_w: float) -> _Allowed:
        rated = self.operation.rated
        used = np.flatnonzero(rated.use @ shape.max(axis=0))
        if not len(used):
            return _Allowed(asked_w, None)
        left_w = rated.room_w[self.way][used] - rated.use[used] @ self.taken_w.T
        per_watt = rated.use[used] @ shape.T
        most_w = np.divide(left_w, per_watt, out=np.full(left_w.shape, np.inf), where=per_watt > 0)
        most_w = np.sort(most_w)[:, int(OVERLOADED_SHARE * len(self.times))].clip(min=0)
        if most_w.min() >= asked_w:
            return _Allowed(asked_w, None)
        return _Allowed(float(most_w.min()), rated.name[used[most_w.argmin()]])


def study(baseline: Baseline, connections: pd.DataFrame, options: HeadroomOptions) -> pd.DataFrame:
    """STUDY_COLUMNS for each application. `attrs` has the `notes`, and the `solar_kw` in them."""
    customers = baseline.feeder.customers
    places = pd.DataFrame({"meter_id": customers, "phase": ""})
    places = pd.concat([places, connections[list(places)]]).drop_duplicates()
    operation = Operation(baseline, places, options)
    place = pd.MultiIndex.from_frame(places).get_indexer(
        pd.MultiIndex.from_frame(connections[list(places)])
    )
    ahead_h = hours_ahead_of_utc(baseline.times, baseline.power_va.real)
    profiles = profile_shares(baseline.times, ahead_h)

    for share in (CRITICAL_SHARE, 1):
        queues = [_Queue(operation, way, share) for way in WAYS]
        rows = [
            _decide(queues, asked, np.outer(profiles[asked.profile], np.arange(len(places)) == k))
            for asked, k in zip(connections.itertuples(), place, strict=True)
        ]
        if all(q.worst(0, q.times)[0] <= 0 for q in queues if q.taken_w.any()):
            break

    roofs = np.outer(profiles["solar"], np.arange(len(places)) < len(customers))
    each = _Queue(operation, "export", CRITICAL_SHARE).fit(roofs, LARGEST_ROOF_W)
    solar_kw = each.power_w * len(customers) / 1e3
    notes = [
        f"Without these applications the feeder can host {figure(solar_kw)} kW of further solar, "
        f"as {figure(each.power_w / 1e3)} kW at every meter. The limit is {each.limited_by}'s."
        if each.limited_by
        else "Nothing in the model limits the solar that the feeder can host.",
        f"By the loads' daily rhythm, noon is at about {(12 - ahead_h) % 24:.0f}:00 UTC.",
        *operation.notes,
    ]
    table = pd.DataFrame(rows, columns=list(STUDY_COLUMNS))
    table.attrs = {"notes": tuple(notes), "solar_kw": solar_kw}
    return table


def _decide(queues: list[_Queue], asked: tuple, shape: Floats) -> tuple:
    """A row of STUDY_COLUMNS. If it is accepted, the application joins the queues."""
    asked_w = [1e3 * getattr(asked, f"{queue.way}_kw") for queue in queues]
    pairs = list(zip(queues, asked_w, strict=True))
    fits = [queue.fit(shape, power_w) if power_w else _Allowed(0, None) for queue, power_w in pairs]
    limited_by = next(filter(None, (fit.limited_by for fit in fits)), None)
    for queue, power_w in () if limited_by else pairs:
        queue.taken_w += shape * power_w
    allowed_kw = (np.floor(fit.power_w + 1e-6) / 1e3 for fit in fits)
    return getattr(asked, "connection_id"), not limited_by, *allowed_kw, limited_by  # noqa: B009
