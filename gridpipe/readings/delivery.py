"""A delivery: the readings of some files or a DataFrame, feeder by feeder."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Self

import pandas as pd

from gridpipe.readings.options import ReadOptions

Sources = pd.DataFrame | str | PathLike[str] | Sequence[str | PathLike[str]]
CLEAN = ["timestamp", "meter_id", "phase", "voltage_v", "p_kw", "q_kvar"]


class Delivery:
    def __init__(self, table: pd.DataFrame, summary: Sequence[str]) -> None:
        self._table = table
        self.feeder_ids = tuple(sorted(table["feeder_id"].unique()))
        self.summary = tuple(summary)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def readings(self, feeder_id: str) -> pd.DataFrame:
        return self._table.loc[self._table["feeder_id"] == feeder_id, CLEAN].reset_index(drop=True)

    def accounting(self, feeder_id: str) -> pd.DataFrame:
        return pd.DataFrame(columns=["meter_id", "outcome", "reason", "rows"]).astype({"rows": int})


def read_readings(
    sources: Sources,
    *,
    options: ReadOptions,
    feeder: str | None = None,
    meters: pd.DataFrame | None = None,
    needs_voltage: bool = True,
) -> Delivery:
    if isinstance(sources, pd.DataFrame):
        table, summary, stem = sources, ["DataFrame"], "feeder"
    else:
        paths = [Path(p) for p in ([sources] if isinstance(sources, str | PathLike) else sources)]
        ids = dict.fromkeys(["meter_id", "feeder_id", "phase"], str)
        table = pd.concat(
            pd.read_parquet(p)
            if p.suffix == ".parquet"
            else pd.read_csv(p, dtype=ids, float_precision="round_trip")
            for p in paths
        )
        summary, stem = [f"{p}: clean form" for p in paths], paths[0].stem
    table = table.reindex(columns=[*CLEAN, "feeder_id"])
    table = table.assign(
        timestamp=pd.to_datetime(table["timestamp"], utc=True),
        meter_id=table["meter_id"].astype(str),
        phase=table["phase"].astype(object).where(table["phase"].notna(), ""),
        feeder_id=table["feeder_id"]
        .astype(object)
        .where(table["feeder_id"].notna(), feeder or stem),
    )
    key = ["feeder_id", "meter_id", "phase", "timestamp"]
    return Delivery(table.drop_duplicates(key, keep="last"), summary)
