"""`gridpipe sql`."""

import csv
import sys
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pyarrow as pa
from rich.console import Console
from rich.table import Column, Table

from gridpipe.commands.terminal import printable
from gridpipe.outputs.text import guard
from gridpipe.store.home import Home
from gridpipe.store.query import query

# More would scroll past unread, and the whole result is one redirection away.
TERMINAL_ROWS = 200


def print_query(sql: str) -> None:
    with query(Home(), sql) as result:
        if sys.stdout.isatty():
            _print_table(result.schema.names, list(islice(_rows(result), TERMINAL_ROWS + 1)))
            return
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(result.schema.names)
        for row in _rows(result):
            writer.writerow(guard(cell) if isinstance(cell, str) else cell for cell in row)


def _rows(result: pa.RecordBatchReader) -> Iterator[tuple[Any, ...]]:
    for batch in result:
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _print_table(names: list[str], rows: list[tuple[Any, ...]]) -> None:
    table = Table(*(Column(printable(name), overflow="fold") for name in names), box=None)
    for row in rows[:TERMINAL_ROWS]:
        cells = ("" if c is None else f"{c:.6g}" if isinstance(c, float) else str(c) for c in row)
        table.add_row(*map(printable, cells))
    if len(rows) > TERMINAL_ROWS:
        table.caption = f"The first {TERMINAL_ROWS} rows. Redirect the output for all, as CSV."
    Console(markup=False, emoji=False, highlight=False).print(table)
