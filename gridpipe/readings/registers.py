"""The meters and conductors files."""

from os import PathLike

import pandas as pd

from gridpipe.network.conductors import Conductor, Library
from gridpipe.readings.options import ReadOptions

Source = pd.DataFrame | str | PathLike[str]


def _table(source: Source) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.astype(object).where(source.notna(), "").astype(str)
    return pd.read_csv(source, dtype=str, keep_default_na=False)


def read_meters(source: Source, *, options: ReadOptions) -> pd.DataFrame:
    """`feeder_id` ("" if not given), `meter_id`, `is_head`, `phases` (0) and `phase` ("")."""
    names = ["feeder_id", "meter_id", "is_head", "phases", "phase"]
    table = _table(source).reindex(columns=names, fill_value="").reset_index(drop=True)
    truth = {"true": True, "1": True, "false": False, "0": False}
    return table.assign(
        is_head=table["is_head"].str.lower().map(truth).astype("boolean"),
        phases=table["phases"].replace("", "0").astype(float).astype(int),
    )


def read_conductors(source: Source, *, options: ReadOptions) -> Library:
    library = []
    for row in _table(source).to_dict("records"):
        r = float(row["r_ohm_per_km"]) if row.get("r_ohm_per_km") else None
        ratio = r / float(row["x_ohm_per_km"]) if r else float(row["rx_ratio"])
        library.append(Conductor(row["conductor"], ratio, r))
    return tuple(library)
