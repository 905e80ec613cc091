"""What the register says of one feeder's meters, for the time of its readings."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gridpipe.cleaning.coverage import Lifetimes
from gridpipe.cleaning.table import ACCOUNTING_COLUMNS
from gridpipe.errors import FeederError

PERIOD = ["valid_from", "valid_to"]
# The register's columns, each with its value where the register says nothing.
UNLISTED = {"feeder_id": "", "is_head": pd.NA, "phases": 0, "phase": "", "transformer_id": ""}
UNLISTED |= dict.fromkeys(["nominal_v", "fuse_a", *PERIOD, "bus", "x_m", "y_m", "x", "y"], np.nan)
UNLISTED["verified"] = False
OUTSIDE = "outside valid_from and valid_to"


@dataclass(frozen=True)
class InService:
    """A feeder's readings and meters, without those that `valid_from` and `valid_to` rule out.

    register: as from `feeder_register`.
    set_aside: the accounting of the readings that were left out.
    lifetimes: of the customers' meters that came or went. Outside it, each drew nothing here.
    """

    readings: pd.DataFrame
    register: pd.DataFrame
    set_aside: pd.DataFrame | None = None
    lifetimes: Lifetimes = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def completed(meters: pd.DataFrame | None) -> pd.DataFrame:
    """The register with all its columns, and with UNLISTED's values in the empty cells."""
    if meters is None:
        meters = pd.DataFrame({"meter_id": pd.Series(dtype=object)})
    meters = meters.assign(**{name: v for name, v in UNLISTED.items() if name not in meters})
    types = {"is_head": "boolean", "phases": "Int64", "verified": "boolean"}
    types |= dict.fromkeys(["feeder_id", "phase", "transformer_id"], "string")
    meters = meters.astype(types).fillna({name: UNLISTED[name] for name in types})
    plain = {"is_head": "boolean", "phases": int, "verified": bool}
    return meters.astype(dict.fromkeys(types, object) | plain)


def feeder_register(feeder_id: str, meters: pd.DataFrame | None) -> pd.DataFrame:
    """By meter ID, its last row for this feeder, or else its last row for no feeder."""
    return _last_by_meter(_rows_for(feeder_id, meters))


def in_service(feeder_id: str, readings: pd.DataFrame, meters: pd.DataFrame | None) -> InService:
    """Keep the readings inside their meters' periods, and the rows whose period they touch."""
    rows = _rows_for(feeder_id, meters)
    if readings.empty or rows[PERIOD].isna().all(axis=None):
        return InService(readings, _last_by_meter(rows))
    rows = rows.assign(
        start=_microseconds(rows["valid_from"], np.iinfo(np.int64).min),
        end=_microseconds(rows["valid_to"], np.iinfo(np.int64).max),
    ).sort_values("start", kind="stable")
    stamps = _microseconds(readings["timestamp"], 0)
    inside = ~readings["meter_id"].isin(rows["meter_id"]).to_numpy()
    positions = readings.groupby("meter_id").indices
    for meter, start, end in rows[["meter_id", "start", "end"]].itertuples(index=False):
        own = positions.get(meter, [])
        inside[own] |= (start <= stamps[own]) & (stamps[own] < end)
    if not inside.any():
        raise FeederError(
            f"By the register's valid_from and valid_to, no meter was on feeder {feeder_id!r} "
            "when its readings were taken. Check those dates."
        )
    counts = readings["meter_id"][~inside].value_counts()
    set_aside = pd.DataFrame(
        [(meter, "set_aside", OUTSIDE, n) for meter, n in counts.items()],
        columns=ACCOUNTING_COLUMNS,
    )
    first, last = stamps[inside].min(), stamps[inside].max()
    rows = rows[(rows["start"] <= last) & (first < rows["end"])]
    readings, rows, notes = _with_one_head(readings[inside], rows)
    spans = rows[~rows["is_head"].isin([True])].groupby("meter_id")
    lifetimes = {
        str(meter): (start, end - 1)
        for meter, start, end in spans.agg({"start": "min", "end": "max"}).itertuples()
        if first < start or end <= last
    }
    return InService(readings, _last_by_meter(rows), set_aside, lifetimes, notes)


def _rows_for(feeder_id: str, meters: pd.DataFrame | None) -> pd.DataFrame:
    if meters is not None and "feeder_id" in meters:
        meters = meters[meters["feeder_id"].isin([feeder_id, ""])]
    return completed(meters).sort_values("feeder_id", kind="stable")


def _last_by_meter(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.drop_duplicates("meter_id", keep="last").set_index("meter_id")


def _with_one_head(
    readings: pd.DataFrame, rows: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, tuple[str, ...]]:
    """Head meters that followed each other measured one place, so they count as the last."""
    heads = rows[rows["is_head"].isin([True])]
    in_turn = (heads["start"].to_numpy()[1:] >= heads["end"].to_numpy()[:-1]).all()
    if heads["meter_id"].nunique() < 2 or not in_turn:
        return readings, rows, ()
    head = heads["meter_id"].iloc[-1]
    earlier = sorted(set(heads["meter_id"]) - {head})
    meter_ids = readings["meter_id"].mask(readings["meter_id"].isin(earlier), head)
    return (
        readings.assign(meter_id=meter_ids).sort_values(["meter_id", "phase", "timestamp"]),
        rows[~rows["meter_id"].isin(earlier)],
        tuple(f"The readings of {old} count as those of {head}, the next head." for old in earlier),
    )


def _microseconds(times: pd.Series, missing: int) -> np.ndarray:
    index = pd.DatetimeIndex(pd.to_datetime(times, utc=True)).as_unit("us")
    return np.where(index.isna(), missing, index.asi8)
