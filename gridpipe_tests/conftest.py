import os

from hypothesis import settings

from gridpipe_tests.homes import home

__all__ = ["home"]

os.environ["DAGSTER_DISABLE_TELEMETRY"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
