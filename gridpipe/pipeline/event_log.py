"""Dagster's SQLite event log, with its connections kept open.

Dagster's own makes a database per run and a new engine for every statement, which for a run of
forty assets costs more than learning the feeder. The tables are the same. Every store's
dagster.yaml names this module and class, so neither may be renamed.
"""

import sqlite3
from collections.abc import Callable
from functools import cached_property
from typing import Any

import sqlalchemy

# The module that Dagster's documentation names for configuring the event log.
from dagster._core.storage.event_log import (
    ConsolidatedSqliteEventLogStorage,
    SqlPollingEventWatcher,
)

BUSY_TIMEOUT_SECONDS = 120


class EventLog(ConsolidatedSqliteEventLogStorage):
    @cached_property
    def _engine(self) -> sqlalchemy.Engine:
        return sqlalchemy.create_engine(
            "sqlite://", creator=self._open, poolclass=sqlalchemy.QueuePool, max_overflow=-1
        )

    def _open(self) -> sqlite3.Connection:
        db = sqlite3.connect(self.get_db_path(), BUSY_TIMEOUT_SECONDS, check_same_thread=False)
        db.execute("PRAGMA synchronous = NORMAL")  # with a write-ahead log, it cannot corrupt
        return db

    def index_connection(self) -> Any:
        return self._engine.begin()

    def run_connection(self, run_id: str | None) -> Any:
        return self._engine.begin()

    @cached_property
    def _tables(self) -> set[str]:
        return set(sqlalchemy.inspect(self._engine).get_table_names())

    def has_table(self, table_name: str) -> bool:
        return table_name in self._tables or super().has_table(table_name)

    # An open log's main file seldom changes, so the UI must poll for events, not watch the file.
    @cached_property
    def _watcher(self) -> SqlPollingEventWatcher:
        return SqlPollingEventWatcher(self)

    def watch(self, run_id: str, cursor: str | None, callback: Callable) -> None:
        self._watcher.watch_run(run_id, cursor, callback)

    def end_watch(self, run_id: str, handler: Callable) -> None:
        self._watcher.unwatch_run(run_id, handler)

    def dispose(self) -> None:
        self._watcher.close()
        del self._watcher
        self._engine.dispose()
