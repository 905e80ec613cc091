"""The connections file: applications for more export or import."""

import numpy as np
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.readings.files.listing import PathLike
from gridpipe.readings.names.words import name_phases, squash
from gridpipe.readings.options import ReadOptions
from gridpipe.readings.tables.table import Table

PROFILES = {"": "constant", "constant": "constant", "solar": "solar", "pv": "solar", "ev": "ev"}
POWERS = ["export_kw", "import_kw"]


def read_connections(source: pd.DataFrame | PathLike, *, options: ReadOptions) -> pd.DataFrame:
    """`connection_id, meter_id, feeder_id, export_kw, import_kw, profile, phase`, in order."""
    table = Table(source, "connections", options)
    table.require("connection_id", "meter_id")
    if not any(map(table.having, POWERS)):
        raise InputError(f"{table.name}: needs the column export_kw or import_kw, or both.")
    names = ("connection_id", "meter_id", "feeder_id")
    rows = pd.DataFrame({name: table.ids(name) for name in names}, dtype=object)
    for name in names[:2]:
        table.check(name, lambda cell: "" if cell else "the ID is missing")
    table.fault("connection_id", np.where(rows.duplicated("connection_id"), "is listed twice", ""))
    for name in POWERS:
        table.ask_unit(name, [name, name.replace("kw", "w"), name.replace("kw", "mw")])
        rows[name] = np.nan_to_num(table.numbers(name))
        table.fault(name, np.where(rows[name] < 0, "must not be negative", ""))
    first = next(filter(table.having, POWERS))
    table.fault(first, np.where(rows[POWERS].any(axis=1), "", "the row asks for no power"))
    cells = table.text("profile")
    rows["profile"] = [PROFILES.get(squash(cell)) for cell in cells]
    causes = [f"{cell!r} is not constant, solar or ev" for cell in cells]
    table.fault("profile", np.where(rows["profile"].isna(), causes, ""))
    cells = table.text("phase")
    rows["phase"] = pd.Series(cells).map(name_phases(set(cells)))
    causes = [f"{cell!r} is not A, B or C. Leave it empty for all three" for cell in cells]
    table.fault("phase", np.where(rows["phase"].isin(["", *"ABC"]), "", causes))
    table.finish()
    if rows.empty:
        raise InputError(f"{table.name}: lists no connections.")
    return rows
