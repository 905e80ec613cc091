"""A small table with named columns, read by a plan as readings are, and held in memory."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa

from gridpipe.arrays import Floats, Ints
from gridpipe.errors import InputError
from gridpipe.readings.cells.labels import clean_label, id_fault, is_missing, is_total
from gridpipe.readings.cells.numbers import find_decimal, number_parts, read_numbers
from gridpipe.readings.faults import Faults, Settings, means, quoted, setting
from gridpipe.readings.files.listing import PathLike, Unpacking, list_files
from gridpipe.readings.files.opening import Opener
from gridpipe.readings.files.scratch import Scratch
from gridpipe.readings.files.sheets import HEAD_ROWS, Row, Sheet, frame_sheet
from gridpipe.readings.names.fields import FIELDS, UNITS, field_meaning, find_field, find_unit
from gridpipe.readings.names.words import NO, YES, name_phases, squash, whole_word
from gridpipe.readings.options import ReadOptions
from gridpipe.readings.plan.draft import Explanation, Refusal, draft
from gridpipe.readings.plan.summary import encoding_note

MAX_ROWS = 2_000_000
MAX_TITLE_ROWS = 50

# Is told how a table was read.
Show = Callable[[Explanation], None]


@dataclass(eq=False)
class TableColumn:
    """field, unit: what it is read as, or "". is_declared: `columns` or `keep` says so."""

    header: str
    cells: list[str]
    field: str = ""
    unit: str = ""
    is_declared: bool = False

    @property
    def labels(self) -> set[str]:
        return {cell for cell in set(self.cells) if not is_missing(cell)}


class Table:
    """kind: a key of `FIELDS`, such as "meters". Faults are collected until `finish` is called.

    Of a workbook, the sheet that has most of its fields is read.

    name: of a DataFrame, for messages. whole: keep all of the file's rows as `source_rows`.
    """

    def __init__(
        self,
        source: pd.DataFrame | PathLike,
        kind: str,
        options: ReadOptions,
        *,
        name: str = "The DataFrame",
        whole: bool = False,
    ) -> None:
        self.kind, self.faults, self.notes = kind, Faults(), list[str]()
        # What `keep` and a strict table's "ignore" say of a plain header is meant for readings.
        columns = {k: m for k, m in options.columns.items() if ": " in k or m != "ignore"}
        keep = {key: labels for key, labels in options.keep.items() if ": " in key}
        columns = columns if options.strict else options.columns
        self.options = options.having(columns=columns, keep=keep, strict=False).for_file(kind)
        with Scratch() as scratch:
            sheet, header, rows = self._find_header(_open(source, name, scratch, options))
            self.name, self.tab = sheet.name, sheet.tab
            self.separator = sheet.found.get("separator", "")
            self.source_rows = list(sheet.rows()) if whole else []
            self._rows = self._data(header, rows)
        self.columns = [self._planned(name, place) for place, name in enumerate(header)]
        used = [column for column in self.columns if column.field]
        if repeated := {column.header for column in used if header.count(column.header) > 1}:
            raise InputError(
                f"{self.name}: several columns are headed {quoted(repeated)}. Keep one."
            )
        is_ascii = all(cell.isascii() for column in used for cell in column.cells)
        if "encoding" in sheet.found and not (options.encoding or is_ascii):
            self.notes.append(encoding_note(self.name, sheet.found["encoding"]))

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def row_numbers(self) -> Ints:
        """As a user sees them in the file."""
        return np.array([number for number, _ in self._rows], np.int64)

    @property
    def decimal(self) -> str:
        return self._number_options.decimal or "."

    def spelled_phase(self, phase: str) -> str:
        """As the column of phases has it, if it does."""
        names = name_phases(self.column("phase").labels)
        return min((label for label, name in names.items() if name == phase), default=phase)

    def _field(self, header: str) -> tuple[str, str]:
        """With its unit. A meaning that is for another kind of file says nothing here."""
        if (meaning := self.options.meaning(header)) == "ignore":
            return "", ""
        return find_field(meaning, self.kind) or find_field(header, self.kind) or ("", "")

    def _dimension(self, field: str) -> str:
        return FIELDS[self.kind][field].dimension if field else ""

    def _find_header(self, sheets: list[Sheet]) -> tuple[Sheet, list[str], Iterable[Row]]:
        """The row with most fields, joined with any row of units below it; and the rows after."""
        heads = {s: [[*map(clean_label, cells)] for _, cells in s.head()] for s in sheets}
        places = [(s, n) for s in sheets for n in range(len(s.header or heads[s][:MAX_TITLE_ROWS]))]
        if not places:
            raise InputError(f"{sheets[0].name}: is empty.")
        sheet, at = max(
            places, key=lambda p: len({self._field(h)[0] for h in heads[p[0]][p[1]]} - {""})
        )
        header, below = [*heads[sheet][at:], []][:2]
        self.header_number = [*sheet.head()[at:], (0, [])][0][0]
        units = ["" if is_missing(cell.strip("[]()")) else cell for cell in below]
        joined = list(map(self._with_unit, header, [*units, *[""] * len(header)]))
        is_known = any(self._field(name)[0] for name in joined) or (any(joined) and not units[0])
        if is_known and not any(map(number_parts, units)):
            header, at = [new or old for new, old in zip(joined, header, strict=True)], at + 1
        return sheet, header, islice(sheet.rows(), at + 1, None)

    def _with_unit(self, header: str, unit: str) -> str:
        """The header with the cell below it, or "" if that can be no unit of its field.

        A unit that contradicts the header leaves a name that is not understood.
        """
        field, own = self._field(header)
        dimension = self._dimension(field)
        if field.endswith(f"_{squash(unit)}") and not dimension:
            return header
        if not (unit and dimension):
            return ""
        return header if own == find_unit(unit, dimension) else f"{header} {unit}"

    def _data(self, header: list[str], rows: Iterable[Row]) -> list[Row]:
        """Without empty rows, notes, totals, repeated headers, and rows that `keep` leaves out."""
        width, data = len(header), []
        kept = [(place, self.options.kept(name)) for place, name in enumerate(header)]
        kept = [(place, labels) for place, labels in kept if labels is not None]
        for count, (number, row) in enumerate(rows):
            if count == MAX_ROWS:
                raise InputError(f"{self.name}: has over {MAX_ROWS:,} rows, the limit. Split it.")
            cells = [*map(clean_label, row[:width]), *[""] * (width - len(row))]
            first, place = next(filter(None, cells), ""), f"{self.name}, row {number}"
            is_blank = not any(map(str.isalnum, "".join(cells)))  # or dashes in place of units
            if is_blank or first.startswith(("# ", "```")) or is_total(first) or cells == header:
                continue
            if "".join(row[width:]).strip():
                cause = f"has more fields than the header's {width}. Quote its text"
                self.faults.messages.append(f"{place}: {cause}.")
            elif self.separator and row[-1].count("\n") > 1 and self.separator in row[-1]:
                self.faults.messages.append(f"{place}: a quote is opened and not closed. Close it.")
            elif all(cells[at].casefold() in (labels or ()) for at, labels in kept):
                data.append((number, cells))
        return data

    def _planned(self, header: str, place: int) -> TableColumn:
        cells, (field, unit) = [cells[place] for _, cells in self._rows], self._field(header)
        if self._dimension(field) and not unit:  # it may be typed beside the numbers
            typed = (parts[3] for parts in map(number_parts, cells[:HEAD_ROWS]) if parts)
            spelled = f"{header} {next(filter(None, typed), '')}"
            field, unit = find_field(spelled, self.kind) or (field, unit)
        meaning, is_kept = self.options.meaning(header), self.options.kept(header) is not None
        is_declared = meaning == "ignore" or bool(find_field(meaning, self.kind)) or is_kept
        return TableColumn(header, cells, field, unit, is_declared)

    def having(self, field: str) -> list[TableColumn]:
        """The columns that may be this field, the best first."""
        columns = (column for column in self.columns if column.field == field)
        return sorted(columns, key=lambda c: (not c.is_declared, not c.unit, c.header != field))

    def require(self, *fields: str) -> None:
        headers = quoted(column.header for column in self.columns)
        for field in (field for field in fields if not self.having(field)):
            raise InputError(
                f"{self.name}: has no column {field!r} (there are {headers}). Add it; or, with the "
                f"header that has it, {setting(columns={'HEADER': field})}."
            )

    def column(self, field: str) -> TableColumn:
        """The best one, after which its rivals are ignored; or one of empty cells."""
        best, *rivals = self.having(field) or [TableColumn(field, [""] * len(self))]
        for rival in rivals:
            rival.field, rival.is_declared = "", True
        return best

    def text(self, field: str) -> list[str]:
        return ["" if not cell or is_missing(cell) else cell for cell in self.column(field).cells]

    def ids(self, field: str) -> list[str]:
        self.check(field, id_fault)
        return self.column(field).cells

    @cached_property
    def _number_options(self) -> ReadOptions:
        """`decimal` may be meant for the readings, so what this table shows comes first."""
        names = ("id", "bus", "name", "conductor", "valid_from", "valid_to")
        figures = (c for c in self.columns if c.field and not c.field.endswith(names))
        decimal = find_decimal((n for c in figures for n in c.cells[:HEAD_ROWS]), self.separator)
        return self.options.having(
            decimal=decimal or self.options.decimal, separator=self.separator
        )

    def numbers(self, field: str, *, positive: bool = False) -> Floats:
        """In the field's own unit. NaN where one is missing, or if there is no such column."""
        column, dimension = self.column(field), self._dimension(field)
        if not column.field:
            return np.full(len(self), np.nan)
        sizes = UNITS.get(dimension, {})
        size = sizes.get(column.unit, 1.0)

        def convert(typed: str) -> float | None:
            is_own = field.endswith(f"_{typed.lower()}") and not dimension
            return sizes[unit] / size if (unit := find_unit(typed, dimension)) else is_own or None

        cells = pa.array(column.cells, pa.string())
        values, causes = read_numbers(cells, self._number_options, convert)
        self.fault(field, causes.map(str, object))
        is_wrong = positive & (values <= 0)
        self.fault(
            field,
            (
                f"{v:g} is not above zero" * w
                for v, w in zip(values, is_wrong.tolist(), strict=True)
            ),
        )
        return np.where(is_wrong, np.nan, values * size)

    def truths(self, field: str, also: Collection[str] = ()) -> list[bool | None]:
        """None where a cell is empty. also: further words for true."""
        cells, words = self.column(field).cells, dict.fromkeys([*YES, *also], True)
        words |= dict.fromkeys(NO, False)
        truth = {cell: words.get(whole_word(cell)) for cell in set(cells)}
        wrong = {cell for cell, value in truth.items() if value is None and not is_missing(cell)}
        self.check(field, lambda cell: f"{cell!r} is neither true nor false" * (cell in wrong))
        return [truth[cell] for cell in cells]

    def check(self, field: str, cause: Callable[[str], str]) -> None:
        """cause: what is wrong with a cell, or ""."""
        cells = self.column(field).cells
        self.fault(field, map({cell: cause(cell) for cell in set(cells)}.__getitem__, cells))

    def fault(self, field: str, causes: Iterable[str]) -> None:
        """causes: for each row, what is wrong with its cell, or ""."""
        found, place = np.array(list(causes), object), f"column {self.column(field).header!r}"

        def describe(row: int) -> str:
            return f"{self.name}, row {self._rows[row][0]}, {place}: {found[row]}."

        self.faults.add_rows(f"{self.name}, {place}", found != "", describe)

    def means(self, column: TableColumn, meaning: str) -> Settings:
        return means(f"{self.kind}: {column.header}", meaning)

    def ask_unit(self, field: str, meanings: Collection[str]) -> None:
        """If the field's column has values and no unit."""
        if (column := self.column(field)).labels and not column.unit:
            answers = {"it is not needed": self.means(column, "ignore")}
            answers |= {f"it is {meaning}": self.means(column, meaning) for meaning in meanings}
            self.faults.ask(self.name, f"{column.header!r} needs its unit", answers)

    def finish(self, show: Show | None = None) -> None:
        """Raises a `Refusal` with every fault and question, if there is any."""
        uses, plan = [], {}
        for column in (column for column in self.columns if column.header):
            meaning = field_meaning(column.field, column.unit, self.kind) if column.field else ""
            if self.options.kept(column.header) is not None:
                meaning = meaning or "rows to keep"
            elif meaning != column.header:
                plan[f"{self.kind}: {column.header}"] = meaning or "ignore"
            uses.append((column.header, meaning or "ignored", next(filter(None, column.cells), "")))
        text = draft({"columns": plan}, self.faults.questions.values())
        explanation = Explanation(
            ((f"{self.name}: {len(self):,} rows", uses),), (*self.notes,), text
        )
        if self.faults:
            raise Refusal(*self.faults.lines(), explanation=explanation)
        if show:
            show(explanation)


def _open(
    source: pd.DataFrame | PathLike, name: str, scratch: Scratch, options: ReadOptions
) -> list[Sheet]:
    if isinstance(source, pd.DataFrame):
        return [frame_sheet(source, name)]
    files = [f for packed in list_files(source) for f in Unpacking(packed, scratch.folder).files()]
    if len(files) != 1:
        raise InputError(f"{source}: holds {len(files)} files. Name one of them.")
    if not (sheets := Opener(scratch, options).sheets(files[0])):
        raise InputError(f"{source}: has no visible sheet.")
    return sheets
