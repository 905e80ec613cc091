"""The definitions, built in one place for the UI, the commands and the tests."""

import dagster as dg

from gridpipe.pipeline import automation
from gridpipe.pipeline.assets import build_assets
from gridpipe.pipeline.pulse import Progress, pulse_resource
from gridpipe.store.home import Home


def build_definitions(home: Home, on_stage: Progress = lambda stage: None) -> dg.Definitions:
    fleet = home.settings().fleet
    return dg.Definitions(
        assets=build_assets(fleet.layers),
        jobs=[automation.learn_feeder, automation.ingest_inbox],
        sensors=[automation.inbox, automation.changed_feeders],
        schedules=[automation.relearning_schedule(fleet.schedule)],
        resources={
            # A function, so that every run and tick checks the store's format anew.
            "home": dg.ResourceDefinition(lambda _: Home(home.folder), description="GRIDPIPE_HOME"),
            "pulse": pulse_resource(home, on_stage),
        },
        # A process per step would spend nearly all its time on imports.
        executor=dg.in_process_executor,
    )
