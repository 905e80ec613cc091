"""Telling live runs from killed ones, which Dagster would count as running for ever.

A run holds a lock on a file of its own. The system frees it however the process ends.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

from gridpipe.store.home import Home
from gridpipe.store.tables import STAGES

Progress = Callable[[str], None]
JOBS = ("learn_feeder", "ingest_inbox")
# A run takes its lock moments after it starts. One that has none this much later never will.
START_SECONDS = 300
# A run lets go of its lock just before it reports its own end.
END_SECONDS = 1


def pulse_resource(home: Home, on_stage: Progress) -> dg.ResourceDefinition:
    """Holds the run's lock. Its value is told each stage that begins."""

    @dg.resource(description="Shows that the run's process is alive.")
    def pulse(context: dg.InitResourceContext) -> Iterator[Progress]:
        assert context.run
        path = _lock_file(home, context.run.run_id)
        with FileLock(path):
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
        overdue = time.time() - record.update_timestamp.timestamp() > START_SECONDS
        if not (path.exists() or (overdue and _is_ours(run))):
            continue
        try:
            with FileLock(path, blocking=False):
                time.sleep(END_SECONDS)
                path.unlink(missing_ok=True)
        except Timeout:
            continue
        if (latest := instance.get_run_by_id(run.run_id)) and not latest.is_finished:
            instance.report_run_failed(latest, "The run's process died. Nothing stored was lost.")


def _is_ours(run: dg.DagsterRun) -> bool:
    """Under `dagster dev`, the instance may hold other projects' runs too."""
    assets = {key.path[0] for key in run.asset_selection or ()}
    return run.job_name in JOBS or bool(assets & {*STAGES, "model_report"})


def _lock_file(home: Home, run_id: str) -> Path:
    folder = home.folder / "running"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / run_id
