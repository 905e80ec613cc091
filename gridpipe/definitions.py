"""Dagster's entry point, as named in workspace.yaml."""

from gridpipe.pipeline.build import build_definitions
from gridpipe.store.home import Home

defs = build_definitions(Home())
