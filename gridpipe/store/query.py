"""Read-only SQL over every feeder's tables."""

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import duckdb
import pyarrow as pa

from gridpipe.errors import InputError
from gridpipe.store.database import OFFLINE, quoted, unlocked
from gridpipe.store.feeder import FeederStore
from gridpipe.store.home import Home
from gridpipe.store.state import FeederState
from gridpipe.store.tables import STAGES, TABLES

Fleet = list[tuple[FeederStore, FeederState]]
BATCH_ROWS = 10_000
TIME = pa.timestamp("us", "UTC")
MODELS = pa.schema(
    {
        "feeder_id": pa.string(),
        "model": pa.int64(),
        "is_current": pa.bool_(),
        "problems": pa.list_(pa.string()),
        "learned_at": TIME,
        "window_start": TIME,
        "window_end": TIME,
        "settings": pa.string(),
        "fingerprint": pa.string(),
    }
)
CURRENT = {"branches": "grid_model", "meters": "grid_model_meters"}
HISTORY = {f"model_{name}": table for name, table in CURRENT.items()}
VIEWS = {name: name for name in TABLES} | CURRENT | HISTORY


@contextmanager
def query(home: Home, sql: str) -> Iterator[pa.RecordBatchReader]:
    """The rows of one SELECT. It can write nothing, and read no file but the store's tables."""
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="gridpipe-"))
        db = stack.enter_context(duckdb.connect(config={"temp_directory": scratch, **OFFLINE}))
        db.execute("SET TimeZone = 'UTC'; SET python_enable_replacements = false")
        db.execute("SET enable_progress_bar = false")
        try:
            _require_select(db, sql)
            allowed = _create_views(db, list(home.feeders()), sql, stack, Path(scratch))
            db.execute("SET allowed_paths = ?", [allowed])
            db.execute("SET enable_external_access = false; SET lock_configuration = true")
            yield db.sql(sql).to_arrow_reader(BATCH_ROWS)
        except duckdb.CatalogException as error:
            tables = ", ".join(sorted([*VIEWS, "models"]))
            hint = [f"The tables are {tables}."] if "Table with name" in str(error) else []
            raise InputError(str(error), *hint) from None
        except duckdb.PermissionException:
            raise InputError("A query can read gridpipe's tables, and no other files.") from None
        except (duckdb.Error, pa.ArrowException) as error:
            raise InputError(str(error)) from None


def _require_select(db: duckdb.DuckDBPyConnection, sql: str) -> None:
    kinds = [statement.type for statement in db.extract_statements(sql)]
    if kinds != [duckdb.StatementType.SELECT]:
        raise InputError(
            "gridpipe sql is read-only: give one query, such as SELECT, DESCRIBE or SHOW TABLES."
        )


def _create_views(
    db: duckdb.DuckDBPyConnection, fleet: Fleet, sql: str, stack: ExitStack, scratch: Path
) -> list[str]:
    """Return the files behind the views. Opening them all is slow, so only those named are."""
    db.from_arrow(_models(fleet)).create("models")
    words, opened = set(re.findall(r"\w+", sql.lower())), set()
    for view, table in VIEWS.items():
        schema = TABLES[table].schema
        if view in HISTORY:
            schema = schema.insert(1, MODELS.field("model"))
        typed = db.from_arrow(schema.empty_table())
        nulls = (f'NULL::{kind} AS "{name}"' for name, kind, *_ in typed.description)
        select = f"SELECT {', '.join(nulls)} WHERE "
        select += "false" if view in words else f"error('Write the name {view} in the query.')"
        if view in words and (files := _files(fleet, view)):
            paths = [str(stack.enter_context(unlocked(path))) for path in files]
            opened |= set(paths)
            select += f" UNION ALL BY NAME {_scan(view, table, paths)}"
        db.execute(f"CREATE VIEW {view} AS {select}")
    return [*opened, *(f"{path}.wal" for path in opened)]


def _scan(view: str, table: str, paths: list[str]) -> str:
    literal_paths = ", ".join(quoted(re.sub(r"([*?\[])", r"[\1]", path)) for path in paths)
    number = ", parse_filename(filename, true)::BIGINT AS model" if view in HISTORY else ""
    return (
        f"SELECT *{number} FROM read_duckdb([{literal_paths}], table_name = '{table}', "
        "union_by_name = true, allow_empty = true, hive_partitioning = false)"
    )


def _files(fleet: Fleet, view: str) -> list[Path]:
    if view in CURRENT:
        return [store.model_file(m) for store, state in fleet for m in state.good_models[-1:]]
    if view in HISTORY:
        return [store.model_file(m) for store, state in fleet for m in state.models]
    stage = TABLES[view].stage
    files = (store.stage_file(s) for store, _ in fleet for s in ([stage] if stage else STAGES))
    return [path for path in files if path.exists()]


def _models(fleet: Fleet) -> pa.Table:
    rows = []
    for _, state in fleet:
        current = state.good_models[-1:]
        rows += [
            model.model_dump()
            | {
                "feeder_id": state.feeder_id,
                "model": model.number,
                "is_current": model in current,
                "settings": json.dumps(model.settings),
            }
            for model in state.models
        ]
    return pa.Table.from_pylist(rows, MODELS)
