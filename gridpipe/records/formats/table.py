"""Records as a table of branches, and that table corrected."""

import csv
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from gridpipe.atomic import drafting, replacing
from gridpipe.errors import InputError
from gridpipe.readings import ReadOptions, read_meters
from gridpipe.readings.tables.branches import branch_rows
from gridpipe.readings.tables.table import Show, Table
from gridpipe.records.edits import MOVES, Edit
from gridpipe.records.file import BRANCH_COLUMNS, METER_COLUMNS, RecordsFile
from gridpipe.records.tree import IMPEDANCES

# A meters.csv with fewer of its buses in the records belongs to other branches, such as a run's.
SAME_BUSES_SHARE = 0.9
# The column in which a corrected row has the numbers of its corrections.
NUMBERS = "correction"
_NUMBER = re.compile(r"[\d.,]+([eE][-+]?\d+)?")


def read_table_records(
    source: Path | pd.DataFrame, options: ReadOptions, show: Show | None = None
) -> RecordsFile:
    return _records(source, branch_rows(Table(source, "records", options), show), options)


def _records(source: Path | pd.DataFrame, rows: pd.DataFrame, options: ReadOptions) -> RecordsFile:
    name = str(source) if isinstance(source, Path) else "The DataFrame of records"
    rows = rows[rows["in_service"]]
    if rows.empty:
        raise InputError(f"{name} lists no branch that is in service. Give a row for each branch.")
    meters = rows.assign(bus=rows["to_bus"], meter_id=rows["meter_id"].str.split(";"))
    meters = meters.explode("meter_id").assign(meter_id=lambda m: m["meter_id"].str.strip())
    meters = meters[meters["meter_id"] != ""]
    if meters.empty and isinstance(source, Path):
        meters = _meters_beside(source, {*rows["from_bus"], *rows["to_bus"]}, options)
    if meters.empty:  # a bus that is named after a meter has that meter's phase on its row
        meters = rows.assign(bus=rows["to_bus"], meter_id=rows["to_bus"])
        meters = meters[(rows["phase"] != "") | rows["verified"]]
    return RecordsFile(name, _branches(rows), meters.reindex(columns=[*METER_COLUMNS, "feeder_id"]))


def of_parallel_units(rows: pd.DataFrame) -> pd.DataFrame:
    """With the impedances and the ratings of all the `parallel` units of each row."""
    ratings = rows[["rating_a", "rating_kva"]].mul(rows["parallel"], axis=0)
    return rows.assign(**rows[IMPEDANCES].div(rows["parallel"], axis=0), **ratings)


def _branches(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows that are alike are parallel units, unless they share a line_id or each adds a meter."""
    rows = rows.assign(crs=None)
    branches = of_parallel_units(rows)[[*BRANCH_COLUMNS, "feeder_id"]]
    copy = rows.groupby([*branches.columns, "meter_id"], dropna=False).cumcount()
    unit = pd.DataFrame({"copy": copy, "bare": rows["meter_id"] == ""})[rows["line_id"].isna()]
    return branches[~branches.join(unit).duplicated()]


def _meters_beside(path: Path, buses: set[str], options: ReadOptions) -> pd.DataFrame:
    """Of the meters.csv in the records' folder, the feeders whose meters are on these buses."""
    beside = path.with_name("meters.csv")
    if not beside.is_file() or beside == path:
        return pd.DataFrame()
    try:
        meters = read_meters(beside, options=options, transformers_are_feeders=False)
    except InputError:  # nobody asked for it, and it may be another tool's
        return pd.DataFrame()
    meters = meters[meters["bus"] != ""].assign(verified=False)  # that is of its phase
    meters = meters.replace({"phase": dict.fromkeys(["AB", "BC", "CA"], "")})
    share = meters["bus"].isin(buses).groupby(meters["feeder_id"]).transform("mean")
    return meters[share >= SAME_BUSES_SHARE]


def scaled_cells(table: Table, row: Mapping[str, Any], r_factor: float, x_factor: float) -> dict:
    """By header, the row's impedances times these factors, each written as it was."""

    def scaled(found: re.Match[str], factor: float) -> str:
        thousands = "." if table.decimal == "," else ","
        value = float(found[0].replace(thousands, "").replace(",", "."))
        return f"{value * factor:.6g}".replace(".", table.decimal)

    cells: dict[str, Any] = {}
    for column in table.columns:
        if column.field.removesuffix("_per_km") in IMPEDANCES:
            cell, factor = row[column.header], r_factor if column.field[0] == "r" else x_factor
            if factor != 1 and isinstance(cell, str):
                cells[column.header] = _NUMBER.sub(lambda n, f=factor: scaled(n, f), cell, count=1)  # type: ignore[misc]
            elif factor != 1 and pd.notna(cell):
                cells[column.header] = float(f"{cell * factor:.6g}")
    return {header: cell for header, cell in cells.items() if cell != row[header]}


def write_corrected_table(
    path: Path, options: ReadOptions, feeder_id: str, edits: list[Edit], out: Path
) -> set[int]:
    table = Table(path, "records", options, whole=True)
    rows = branch_rows(table, None)
    file = _records(path, rows, options)
    part = file.part(feeder_id) or file
    own = rows["in_service"] & ((rows["feeder_id"] == feeder_id) | (len(file.feeder_rows) < 2))
    ends = rows.loc[own, ["from_bus", "to_bus"]].map(lambda bus: part.aliases.get(bus, bus))
    cells = pd.DataFrame({column.header: column.cells for column in table.columns})
    header = {f: table.column(f).header for f in ("from_bus", "to_bus", "meter_id", "phase")}
    before, made = cells.copy(), set()
    if not table.having("meter_id") and any(edit.kind == "wrong_place" for edit in edits):
        stated = part.meters.groupby("bus")["meter_id"].agg(";".join)
        cells[header["meter_id"]] = rows["to_bus"].map(stated).fillna("")
    cells[NUMBERS] = ""

    def listed(row: int) -> list[str]:
        names = cells.loc[row].get(header["meter_id"], "").split(";")
        return [name.strip() for name in names if name.strip()]

    def changes(edit: Edit) -> dict[int, dict[str, str]]:
        at = ends.index[ends["to_bus"] == (edit.learned if edit.kind in MOVES else edit.to_bus)]
        if edit.kind == "wrong_place" and len(at):
            left = ends.index[ends["to_bus"] == edit.to_bus]
            names = {row: [m for m in listed(row) if m != edit.meter_id] for row in left}
            names[at[0]] = [*listed(at[0]), edit.meter_id]
            return {row: {header["meter_id"]: ";".join(own)} for row, own in names.items()}
        if edit.kind == "wrong_phase":
            alone = [r for r in ends.index if (listed(r) or [ends["to_bus"][r]]) == [edit.meter_id]]
            phase = table.spelled_phase(edit.learned)
            wrong = (row for row in alone if table.having("phase") and cells[header["phase"]][row])
            return {
                r: {header["phase"]: phase} for r in wrong if cells[header["phase"]][r] != phase
            }
        between = ends.index[
            ends.isin([edit.from_bus, edit.to_bus]).all(axis=1) & (not edit.meter_id)
        ]
        if edit.kind == "wrong_feed":
            return {
                r: {header[(ends.loc[r] == edit.from_bus).idxmax()]: edit.learned} for r in between
            }
        return {r: scaled_cells(table, cells.loc[r], edit.r_factor, edit.x_factor) for r in between}

    for edit in sorted(edits, key=lambda edit: edit.kind not in MOVES):
        for row, new in changes(edit).items():
            if new:
                numbers = ";".join(filter(None, [cells[NUMBERS][row], str(edit.number)]))
                cells.loc[row, [*new, NUMBERS]] = [*new.values(), numbers]
                made.add(edit.number)
    changed = cells.where(cells != before.reindex(columns=cells.columns, fill_value=""))
    _write_cells(table, path, changed, out)
    return made


def _write_cells(table: Table, path: Path, changed: pd.DataFrame, out: Path) -> None:
    """changed: NaN where a cell stays as it is. A workbook stays one, and all else becomes CSV."""
    headers = [column.header for column in table.columns]
    added = [header for header in changed if header not in headers]
    place = {header: k for k, header in enumerate([*headers, *added])}
    cells = {(table.header_number, place[header]): header for header in added}
    for (row, header), cell in changed.stack().items():
        cells[table.row_numbers[row], place[header]] = cell
    if path.suffix.lower() == out.suffix.lower() == ".xlsx":
        from openpyxl import load_workbook

        book = load_workbook(path)
        for (number, column), text in cells.items():
            cell = book[table.tab].cell(number, column + 1)
            is_number = cell.data_type == "n" and cell.value is not None and _NUMBER.fullmatch(text)
            cell.value = float(text) if is_number else text
            cell.data_type = "n" if is_number else "s"  # and so never a formula
        with drafting(out) as draft:
            book.save(draft)
        return
    with replacing(out) as file:
        writer = csv.writer(file, delimiter=table.separator or ",")
        for number, row in table.source_rows:
            whole = [*row, *[""] * (len(place) - len(row))]
            writer.writerow(cells.get((number, k), cell) for k, cell in enumerate(whole))
