"""The assets, all partitioned by feeder. Each stage's work is in `learning`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dagster as dg

from gridpipe.errors import GridpipeError
from gridpipe.pipeline import checks, metadata
from gridpipe.pipeline.learning import Learning
from gridpipe.store.home import Home
from gridpipe.store.tables import Stage

FEEDERS = dg.DynamicPartitionsDefinition(name="feeder")
COMMON: dict[str, Any] = {"partitions_def": FEEDERS, "required_resource_keys": {"home", "pulse"}}
# Each stage before the sweep: its group, the assets that it reads, and its description.
# The UI folds each group into one box, without which the chain is too long to see.
BEFORE_SWEEP: dict[Stage, tuple[str, tuple[str, ...], str]] = {
    "raw_meter_readings": (
        "readings",
        (),
        "The readings to learn from, with the meter register and the conductor library: the files "
        "of the last `gridpipe run`, or the rolling window of what the inbox delivered. For a "
        "synthetic feeder, its network and loads.",
    ),
    "power_flow_samples": (
        "readings",
        ("raw_meter_readings",),
        "A synthetic feeder's true voltages, from a power flow on its loads. Empty for a measured "
        "feeder.",
    ),
    "meter_samples": (
        "readings",
        ("raw_meter_readings", "power_flow_samples"),
        "The readings aligned in time, with faults repaired or set aside and every row accounted "
        "for. Every estimator reads these.",
    ),
    "laplacian_estimate": (
        "topology",
        ("meter_samples",),
        "The weighted Laplacian, fitted to the samples. The likelihood method fits its inverse: "
        "the resistance that each two meters' paths share.",
    ),
    "clustered_topology": (
        "topology",
        ("laplacian_estimate",),
        "The radial tree found by clustering the estimate, and each meter's bus and phase.",
    ),
    "layered_branches": (
        "topology",
        ("clustered_topology",),
        "The tree's branches by layer, 1 being next to the root.",
    ),
}


@contextmanager
def _learning(context: dg.AssetExecutionContext, stage: Stage | None) -> Iterator[Learning]:
    """The partition's feeder, locked, with every stage before `stage` stored and current."""
    home: Home = context.resources.home
    store = home.partition(context.partition_key)
    context.resources.pulse(stage or "model_report")
    try:
        store.state()  # refuse an unknown partition before locking makes its folder
        with store.lock():
            learning = Learning(home, store, home.settings())
            if redone := learning.catch_up(stage):
                context.log.info(f"First recomputed what was missing or stale: {', '.join(redone)}")
            yield learning
    except GridpipeError as error:
        raise dg.Failure(str(error), allow_retries=False) from None


def _compute(context: dg.AssetExecutionContext, stage: Stage) -> dg.MaterializeResult:
    with _learning(context, stage) as learning:
        tables, version = learning.compute(stage)
        return dg.MaterializeResult(
            metadata=metadata.describe(learning, stage, tables),
            data_version=dg.DataVersion(version),
            check_results=checks.evaluate(learning) if stage == "grid_model" else None,
        )


def _stage_asset(stage: Stage) -> dg.AssetsDefinition:
    group, deps, description = BEFORE_SWEEP[stage]

    @dg.asset(
        name=stage, deps=deps, description=description, group_name=group, kinds={"duckdb"}, **COMMON
    )
    def asset(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        return _compute(context, stage)

    return asset


def layer_key(layer: int) -> dg.AssetKey:
    return dg.AssetKey(["layer_impedances", f"{layer:02}"])


def _layer_assets(deepest: int) -> dg.AssetsDefinition:
    """One asset per layer, in one step: Dagster could run a subset of them only wrongly."""
    layers = range(deepest, 0, -1)
    specs = [
        dg.AssetSpec(
            layer_key(layer),
            deps=["layered_branches" if layer == deepest else layer_key(layer + 1)],
            description=f"The impedances of layer {layer}"
            + (" and of every deeper one" if layer == deepest else "")
            + ", fitted to the flows that the layer below passes up. Empty if the feeder is "
            "not that deep.",
            group_name="layer_impedances",
            kinds={"duckdb"},
        )
        for layer in layers
    ]

    @dg.multi_asset(specs=specs, can_subset=False, **COMMON)
    def layer_impedances(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult]:
        with _learning(context, "layer_impedances") as learning:
            tables, version = learning.compute("layer_impedances")
        swept = tables["layer_impedances"]
        held_by = swept["layer"].clip(upper=deepest)
        for layer in layers:
            yield dg.MaterializeResult(
                asset_key=layer_key(layer),
                metadata=metadata.describe_layer(swept[held_by == layer]),
                data_version=dg.DataVersion(version),
            )

    return layer_impedances


def build_assets(layers: int) -> list[dg.AssetsDefinition]:
    @dg.asset(
        deps=[layer_key(1)],
        check_specs=checks.specs("grid_model", FEEDERS),
        group_name="model",
        kinds={"duckdb"},
        **COMMON,
    )
    def grid_model(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        """The feeder's branches and meters. Every model is kept, and one that passes its checks
        becomes the current one."""
        return _compute(context, "grid_model")

    @dg.asset(deps=[grid_model], group_name="model", kinds={"plotly"}, **COMMON)
    def model_report(context: dg.AssetExecutionContext) -> dg.MaterializeResult:
        """A page on how far to trust the latest model, and what to look at. It opens offline."""
        with _learning(context, None) as learning:
            return dg.MaterializeResult(
                metadata=metadata.describe_report(learning, learning.conclude())
            )

    return [*map(_stage_asset, BEFORE_SWEEP), _layer_assets(layers), grid_model, model_report]
