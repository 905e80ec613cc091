"""Telling live runs from killed ones, which Dagster would count as running for ever.

A run holds a lock on a file of its own. The system frees it however the process ends.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from gridpipe.store.home import Home

Progress = Callable[[str], None]
PULSE_TAG = "gridpipe/pulse"


def pulse_resource(home: Home, on_stage: Progress) -> dg.ResourceDefinition:
    """Holds the run's lock. Its value is told each stage that begins."""

    @dg.resource(description="Shows that the run's process is alive.")
    def pulse(context: dg.InitResourceContext) -> Iterator[Progress]:
        assert context.run and context.instance
        path = _lock_file(home, context.run.run_id)
        with FileLock(path):
            context.instance.add_run_tags(context.run.run_id, {PULSE_TAG: "held"})
            try:
                yield on_stage
            finally:
                path.unlink(missing_ok=True)

    return pulse


def fail_killed_runs(home: Home, instance: dg.DagsterInstance) -> None:
    """Mark them as failed, which frees their places in the queue."""
    statuses = [dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING]
    for record in instance.get_run_records(dg.RunsFilter(statuses=statuses)):
        run, path = record.dagster_run, _lock_file(home, record.dagster_run.run_id)
        if PULSE_TAG not in run.tags:  # another project's run, or one that is just starting
            continue
        try:
            with FileLock(path, blocking=False):
                path.unlink(missing_ok=True)
        except Timeout:
            continue
        time.sleep(1)  # a run that has just let go of its lock is about to report its own end
        if (latest := instance.get_run_by_id(run.run_id)) and not latest.is_finished:
            instance.report_run_failed(latest, "The run's process died. Nothing stored was lost.")


def _lock_file(home: Home, run_id: str) -> Path:
    folder = home.folder / "running"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / run_id
