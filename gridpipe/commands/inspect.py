"""`gridpipe inspect`."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from gridpipe.atomic import replacing
from gridpipe.commands.outputs import check_output_file
from gridpipe.commands.terminal import printable, say
from gridpipe.errors import InputError
from gridpipe.readings import (
    Delivery,
    Explanation,
    Refusal,
    find_files,
    read_meters,
    read_readings,
)
from gridpipe.records.formats import open_records
from gridpipe.records.listing import list_records
from gridpipe.settings import SETTINGS_FILE, home_folder, load_settings, with_timezone
from gridpipe.text import count, some, spreadsheet_safe

VALUES = ["voltage_v", "p_kw", "q_kvar"]
ROWS_SHOWN = 6
LINES_SHOWN = 40
CELL_WIDTH = 72


def inspect_files(
    sources: Sequence[str],
    meters: Path | None,
    records: Path | None,
    feeder: str | None,
    timezone: str | None,
    *,
    out: Path | None,
    out_meters: Path | None,
    out_records: Path | None,
) -> None:
    """Nothing is written unless all of the files can be read."""
    options = with_timezone(load_settings(home_folder()).input, timezone)
    if not (sources or meters or records):
        raise InputError("Give readings, --meters or --records.")
    inputs = [*(find_files(list(sources)) if sources else ()), meters, records]
    outputs = {"readings": (sources, out), "--meters": (meters, out_meters)}
    for name, (given, path) in (outputs | {"--records": (records, out_records)}).items():
        if path and not given:
            raise InputError(f"There is nothing to write to {path}. Give {name}.")
        if path:
            check_output_file(path, inputs)
    drafts: list[str] = []

    def show(explanation: Explanation) -> None:
        _show_layout(explanation)
        drafts.append(explanation.draft)

    try:
        register = branches = None
        if meters:
            register = read_meters(meters, options=options, readings=list(sources), show=show)
        if records:
            branches, lines = list_records(open_records(records, options, show), register)
            for line in [*lines, ""]:
                say(line)
        if sources:
            with read_readings(
                list(sources), options=options, feeder=feeder, meters=register
            ) as read:
                show(read.explanation)
                _show_readings(read, register, out)
    except Refusal as refusal:
        show(refusal.explanation)
        _show_draft(drafts)
        raise
    for what, table, path in (("meters", register, out_meters), ("records", branches, out_records)):
        if path and table is not None:
            with replacing(path) as file:
                spreadsheet_safe(table).to_csv(file, index=False, lineterminator="\n")
            say(f"The clean {what} are in {path}.")
    _show_draft(drafts)


def _show_readings(delivery: Delivery, register: pd.DataFrame | None, out: Path | None) -> None:
    first_rows, coverage = _scan(delivery, out)
    say("The first clean rows (the time is UTC, at the interval's start):")
    _show_table(first_rows.columns, _cells(first_rows))
    _show_coverage(coverage, register)
    if out:
        say(f"The clean table is in {out}.")
        say("")


def _scan(delivery: Delivery, out: Path | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The first rows and each meter's coverage. Only one feeder is in memory at a time."""
    first_rows: list[pd.DataFrame] = []
    coverages = []
    with ExitStack() as stack:
        file = stack.enter_context(replacing(out)) if out else None
        for number, feeder_id in enumerate(delivery.feeder_ids):
            table = delivery.readings(feeder_id)
            table.insert(1, "feeder_id", feeder_id)
            if len(table):
                coverages.append(_coverage(table))
                first_rows = first_rows or [table.nsmallest(ROWS_SHOWN, "timestamp")]
            if file:
                names = ["feeder_id", "meter_id"]
                table[names] = spreadsheet_safe(table[names])
                table.to_csv(file, header=number == 0, index=False, lineterminator="\n")
        if not coverages:
            raise InputError("No readings are left. The notes above say what was set aside.")
    return first_rows[0], pd.concat(coverages)


def _coverage(table: pd.DataFrame) -> pd.DataFrame:
    """By meter: its phases, span and interval, and the share of the feeder's span with values."""
    keys = ["feeder_id", "meter_id"]
    times = table.groupby([*keys, "timestamp"])[VALUES].count().gt(0).reset_index()
    times["step"] = times.groupby(keys)["timestamp"].diff()
    meters = times.groupby(keys)
    step = meters["step"].median()
    expected = ((table["timestamp"].max() - table["timestamp"].min()) / step).round() + 1
    shares = meters[VALUES].sum().div(expected.fillna(meters.size()), axis=0).clip(upper=1)
    about = {
        "phases": table.groupby(keys)["phase"].unique().map("".join),
        "first": meters["timestamp"].min(),
        "last": meters["timestamp"].max(),
        "minutes": step / pd.Timedelta(minutes=1),
    }
    return pd.DataFrame(about).join(shares).reset_index()


def _show_coverage(coverage: pd.DataFrame, register: pd.DataFrame | None) -> None:
    size = f"{count(len(coverage), 'meter')} on {count(coverage['feeder_id'].nunique(), 'feeder')}"
    shown = coverage
    if len(coverage) > LINES_SHOWN:
        shown = coverage.sort_values(VALUES, kind="stable")[:LINES_SHOWN]
        size += f", of which the {LINES_SHOWN} with the least are shown"
    say(f"Coverage, as a share of the feeder's span ({size}):")
    shown = shown.assign(**{name: shown[name].map("{:.0%}".format) for name in VALUES})
    _show_table(shown.columns, _cells(shown))
    if register is not None:
        read, listed = set(coverage["meter_id"]), set(register["meter_id"])
        for what, names in (
            ("Not in the meters file", read - listed),
            ("No readings", listed - read),
        ):
            if names:
                say(f"{what}: {some(sorted(names))}.")
                say("")


def _show_layout(explanation: Explanation) -> None:
    for title, names in explanation.sheets[:LINES_SHOWN]:
        say(title)
        _show_table(["column", "read as", "first value"], names)
    notes = list(explanation.notes)
    if (more := len(explanation.sheets) - LINES_SHOWN) > 0:
        notes.insert(0, f"There are {more} more layouts.")
    if notes:
        for line in [*notes, ""]:
            say(line)


def _show_draft(drafts: list[str]) -> None:
    if any(drafts):
        say(f"# This is the plan. To declare it, put it in {home_folder() / SETTINGS_FILE}.")
        say("[input]")
    lines = "".join(reversed(drafts)).splitlines()
    settings = [line for line in lines if line and not line.startswith("#")]
    questions = [line for line in lines if line not in settings]
    for line in [*dict.fromkeys(settings), *questions]:  # layers share columns; TOML has a key once
        say(line)


def _cells(table: pd.DataFrame) -> Iterator[list[str]]:
    def text(cell: object) -> str:
        if isinstance(cell, pd.Timestamp):
            return f"{cell:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
        return str(cell) if not isinstance(cell, float) else "" if pd.isna(cell) else f"{cell:.6g}"

    return (list(map(text, row)) for row in table.itertuples(index=False))


def _show_table(header: Iterable[str], rows: Iterable[Sequence[str]]) -> None:
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    cells = [[c if len(c) <= CELL_WIDTH else c[: CELL_WIDTH - 1] + "…" for c in r] for r in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
    say("")
