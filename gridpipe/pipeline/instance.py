"""The Dagster instance in GRIDPIPE_HOME, which the commands and the UI share."""

import os
import shutil
from pathlib import Path

import dagster as dg

from gridpipe.errors import InputError
from gridpipe.store.files import lock, write_file
from gridpipe.store.home import Home

LOCAL_CONFIGURATION = Path(__file__).with_name("dagster.yaml")


def environment(home: Home) -> dict[str, str]:
    """What the instance's configuration and Dagster's child processes read."""
    return {
        "GRIDPIPE_HOME": str(home.folder),
        "GRIDPIPE_WORKERS": str(home.settings().fleet.worker_count),
        "DAGSTER_HOME": str(home.dagster),
        "DAGSTER_DISABLE_TELEMETRY": "1",
    }


def open_instance(home: Home) -> dg.DagsterInstance:
    """The instance, made on first use. A dagster.yaml that is there already is left alone."""
    home.create()
    os.environ.update(environment(home))
    configuration, unfinished = home.dagster / "dagster.yaml", home.dagster / "unfinished"
    home.dagster.mkdir(exist_ok=True)
    with lock(home.dagster / "lock"):
        # Dagster cannot open databases whose making was cut short, and these hold nothing yet.
        if unfinished.exists():
            for made in ("history", "schedules"):
                shutil.rmtree(home.dagster / made, ignore_errors=True)
            for database in home.dagster.glob("event_log.db*"):
                database.unlink()
        elif not (home.dagster / "history").exists():
            unfinished.touch()
        if not configuration.exists():
            write_file(configuration, LOCAL_CONFIGURATION.read_bytes())
        try:
            instance = dg.DagsterInstance.from_config(str(home.dagster))
        except Exception as error:  # from YAML, Dagster, a missing extra or a database driver
            raise InputError(f"Dagster cannot start with {configuration}: {error}") from error
        unfinished.unlink(missing_ok=True)
    return instance
