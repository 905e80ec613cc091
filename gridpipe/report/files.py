"""The files of `--out`."""

import csv
import errno
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, compress
from pathlib import Path
from typing import IO

import pandas as pd

from gridpipe.atomic import replacing
from gridpipe.errors import InputError
from gridpipe.model.alerts.table import ALERT_COLUMNS, KINDS
from gridpipe.model.result import FeederResult
from gridpipe.model.tables import (
    BRANCH_COLUMNS,
    METER_COLUMNS,
    RECORD_COLUMNS,
    ZERO_SEQUENCE_COLUMNS,
)
from gridpipe.model.verdict import clear_phases, judge
from gridpipe.records.corrections import CORRECTION_COLUMNS
from gridpipe.report.document import write_report
from gridpipe.report.work_list import geojson, point_features
from gridpipe.text import spreadsheet_safe

FILES = ("branches.csv", "meters.csv", "accounting.csv", "feeders.csv", "alerts.csv", "report.html")
WORK_LISTS = ("corrections.csv", "corrections.geojson")
ACCOUNTING_COLUMNS = ("feeder_id", "meter_id", "outcome", "reason", "rows")
FEEDER_COLUMNS = ("feeder_id", "verdict", "reason", "voltage_error_v")


def write_outputs(out: Path, results: Iterable[FeederResult]) -> Path:
    """Write the FILES, and the WORK_LISTS if any feeder has one. Return the report.

    One feeder is in memory at a time. No file in `out` is replaced before all are complete.
    """
    *tables, report = paths = [out / name for name in FILES]
    with ExitStack() as stack:
        try:
            for path in filter(Path.is_dir, paths):
                raise IsADirectoryError(errno.EISDIR, f"{path.name} is a folder")
            files = [stack.enter_context(replacing(path)) for path in tables]
        except OSError as error:
            raise InputError(
                f"Cannot write to {out}: {error.strerror}. Give --out a folder that can be written."
            ) from error
        write_report(report, _tabulate(_with_corrections(results, out, stack), files, scratch=out))
    return report


def write_answer(table: pd.DataFrame, out: Path) -> None:
    """To the watt and the millivolt."""
    with replacing(out) as file:
        numbers = table.select_dtypes("number").round(3)
        spreadsheet_safe(table.assign(**numbers)).to_csv(file, index=False, lineterminator="\r\n")


def _with_corrections(
    results: Iterable[FeederResult], out: Path, stack: ExitStack
) -> Iterator[FeederResult]:
    """An earlier run's are replaced even if this one has none."""
    table, layer = (out / name for name in WORK_LISTS)
    file, columns, features = None, ("feeder_id", *CORRECTION_COLUMNS), list[dict]()
    for result in results:
        model = result.usable_model
        has_any = model and (model.feeder.from_records or len(model.corrections))
        if file is None and (has_any or table.exists()):
            file = stack.enter_context(replacing(table))
            csv.writer(file).writerow(columns)
        if file and model:
            _append(file, model.corrections.assign(feeder_id=result.feeder_id), columns)
            features += point_features(model)
        yield result
    if features or layer.exists():
        stack.enter_context(replacing(layer)).write(geojson(features))


def _tabulate(
    results: Iterable[FeederResult], files: Sequence[IO[str]], scratch: Path
) -> Iterator[FeederResult]:
    """Pass the results on, having written their rows."""
    branches, meters, accounting, feeders, alerts = files
    csv.writer(alerts).writerow(("feeder_id", *ALERT_COLUMNS))
    csv.writer(feeders).writerow(FEEDER_COLUMNS)
    csv.writer(meters).writerow(METER_COLUMNS)
    csv.writer(accounting).writerow(ACCOUNTING_COLUMNS)
    # Which of its optional columns branches.csv has is known only after the last feeder.
    widest, used = BRANCH_COLUMNS + ZERO_SEQUENCE_COLUMNS + RECORD_COLUMNS, set(BRANCH_COLUMNS)
    found: list[pd.DataFrame] = []
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="", dir=scratch) as held:
        for result in results:
            if model := result.usable_model:
                _append(held, model.branches, widest)
                used.update(model.branches.columns)
            _append(meters, _meter_rows(result), METER_COLUMNS)
            if result.accounting is not None:
                rows = result.accounting.assign(feeder_id=result.feeder_id)
                _append(accounting, rows, ACCOUNTING_COLUMNS)
            _append(feeders, _feeder_row(result), FEEDER_COLUMNS)
            found.append(result.alerts.assign(feeder_id=result.feeder_id))
            yield result
        held.seek(0)
        kept = [name in used for name in widest]
        rows = chain([widest], csv.reader(held))
        csv.writer(branches).writerows(compress(row, kept) for row in rows)
    if found := [table for table in found if len(table)]:
        table = pd.concat(found).sort_values(
            "kind", key=lambda k: k.map(KINDS.index), kind="stable"
        )
        _append(alerts, table, ("feeder_id", *ALERT_COLUMNS))
    for file in files:
        file.flush()  # a full disk shows now, before the report is replaced


def _append(file: IO[str], table: pd.DataFrame, columns: Sequence[str]) -> None:
    # With this terminator, a name that holds either kind of line break is quoted.
    table = spreadsheet_safe(table.reindex(columns=list(columns)))
    table.to_csv(file, header=False, index=False, lineterminator="\r\n")


def _feeder_row(result: FeederResult) -> pd.DataFrame:
    verdict = judge(result)
    error_v = None if result.model is None else result.model.details.voltage_error_v
    row = (result.feeder_id, verdict.level, verdict.reasons[0], error_v)
    return pd.DataFrame([row], columns=list(FEEDER_COLUMNS))


def _meter_rows(result: FeederResult) -> pd.DataFrame:
    """The model's meters. A failed feeder's have only flags, and phases if those are clear."""
    if model := result.usable_model:
        return model.meters
    meter_ids = result.all_meter_ids
    rows = pd.DataFrame({"meter_id": meter_ids}, dtype=object).assign(
        feeder_id=result.feeder_id, flags=result.all_findings.flag_names(meter_ids)
    )
    return rows.merge(clear_phases(result), how="left")
