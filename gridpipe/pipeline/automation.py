"""The jobs, and the sensors and schedule that run a fleet unattended."""

import json
import time
from collections.abc import Iterator
from typing import Any

import dagster as dg

from gridpipe.errors import InputError
from gridpipe.pipeline.assets import FEEDERS
from gridpipe.pipeline.inbox import ingest, look
from gridpipe.pipeline.learning import Learning
from gridpipe.pipeline.pulse import fail_killed_runs
from gridpipe.store.files import digest
from gridpipe.store.home import Home, partition_key

TICK_SECONDS = 5
# A run that dies is tried again, since the cause may pass. The schedule takes over after that.
MAX_TRIES = 3
# A delivery that cannot be stored, as on a full disk, is then tried again this often.
RETRY_SECONDS = 600
WORK_TAG = "gridpipe/work"
PARTITION_TAG = "dagster/partition"
ACTIVE = [
    dg.DagsterRunStatus.QUEUED,
    dg.DagsterRunStatus.NOT_STARTED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
]
SENSOR: dict[str, Any] = {
    "minimum_interval_seconds": TICK_SECONDS,
    "default_status": dg.DefaultSensorStatus.RUNNING,
    "required_resource_keys": {"home"},
}

learn_feeder = dg.define_asset_job("learn_feeder", description="Learn one feeder's model.")


@dg.op(config_schema={"files": str}, required_resource_keys={"home", "pulse"})
def ingest_files(context: dg.OpExecutionContext) -> None:
    """Store the files that the sensor found complete, and register new feeders."""
    home = context.resources.home
    ingest(home, json.loads(context.op_config["files"]), context.log)
    register_feeders(home, context.instance)


@dg.job(description="Store the inbox's files.", tags={"dagster/priority": "1"})
def ingest_inbox() -> None:
    ingest_files()


def register_feeders(home: Home, instance: dg.DagsterInstance) -> None:
    assert FEEDERS.name
    keys = {partition_key(state.feeder_id) for _, state in home.feeders()}
    if new := keys - set(instance.get_dynamic_partitions(FEEDERS.name)):
        instance.add_dynamic_partitions(FEEDERS.name, sorted(new))


@dg.sensor(job=ingest_inbox, **SENSOR)
def inbox(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
    """Ingests the files in the inbox that are no longer being written."""
    home, instance = context.resources.home, context.instance
    home.create()
    seen, ready = look(home, json.loads(context.cursor or "{}"))
    context.update_cursor(json.dumps(seen))
    if not ready:
        return dg.SkipReason(f"No complete file in {home.inbox}")
    if instance.get_runs_count(dg.RunsFilter(job_name=ingest_inbox.name, statuses=ACTIVE)):
        return dg.SkipReason("An earlier delivery is being stored.")
    work = {WORK_TAG: digest(ready)}
    tries = instance.get_run_records(dg.RunsFilter(tags=work), limit=MAX_TRIES)
    if len(tries) == MAX_TRIES and time.time() - (tries[0].end_time or 0) < RETRY_SECONDS:
        return dg.SkipReason("Storing these files keeps failing. They will be tried again.")
    config = {"ops": {ingest_files.name: {"config": {"files": json.dumps(ready)}}}}
    return dg.RunRequest(run_config=config, tags=work)


@dg.sensor(job=learn_feeder, **SENSOR)
def changed_feeders(context: dg.SensorEvaluationContext) -> list[dg.RunRequest]:
    """Learns each new feeder, and backfills those whose meters or past readings have changed."""
    home, instance = context.resources.home, context.instance
    fail_killed_runs(home, instance)
    if instance.get_runs_count(dg.RunsFilter(job_name=ingest_inbox.name, statuses=ACTIVE)):
        return []  # the rest of the delivery may change these feeders again
    requests = []
    for key, learning in _outdated(home, instance):
        state = learning.state
        if state.revision > (state.attempt.revision if state.attempt else 0):
            work = {WORK_TAG: digest(key, state.revision, learning.fingerprint)}
            if instance.get_runs_count(dg.RunsFilter(tags=work)) < MAX_TRIES:
                requests.append(dg.RunRequest(partition_key=key, tags=work))
    return requests


def relearning_schedule(cron: str) -> dg.ScheduleDefinition:
    def relearn(context: dg.ScheduleEvaluationContext) -> Iterator[dg.RunRequest | dg.SkipReason]:
        outdated = _outdated(context.resources.home, context.instance)
        requests = [dg.RunRequest(run_key=key, partition_key=key) for key, _ in outdated]
        yield from requests
        if not requests:
            yield dg.SkipReason("No feeder's inputs or settings have changed.")

    try:
        return dg.ScheduleDefinition(
            name="relearn_feeders",
            description="Relearns each feeder whose window of readings or settings have changed.",
            job=learn_feeder,
            cron_schedule=cron,
            execution_fn=relearn,
            execution_timezone="UTC",
            default_status=dg.DefaultScheduleStatus.RUNNING,
            required_resource_keys={"home"},
        )
    except dg.DagsterInvalidDefinitionError:
        raise InputError(
            f"gridpipe.toml: fleet.schedule cannot be {cron!r}: give a cron expression, such as "
            '"0 2 * * *".'
        ) from None


def _outdated(home: Home, instance: dg.DagsterInstance) -> Iterator[tuple[str, Learning]]:
    """The feeders without a verdict on their present inputs, and without a run on its way."""
    register_feeders(home, instance)
    # Runs first: one that ends after this look has left its verdict before the states are read.
    busy = {
        run.tags.get(PARTITION_TAG) for run in instance.get_runs(dg.RunsFilter(statuses=ACTIVE))
    }
    settings = home.settings()
    for store, state in home.feeders():
        key, learning = partition_key(state.feeder_id), Learning(home, store, settings, state)
        if key not in busy and not learning.up_to_date:
            yield key, learning
