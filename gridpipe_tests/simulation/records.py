"""A utility's records of a synthetic feeder, with the errors that real ones have."""

from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.findings import SURE
from gridpipe.simulation.feeder import TrueFeeder
from gridpipe.simulation.scoring import branch_labels

OHMS = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]
FIELD = (412_000, 233_000)


def make_records(
    feeder: TrueFeeder,
    seed: int = 0,
    *,
    factor: float = 1.0,
    spread: float = 0.0,
    swaps: int = 0,
    refed: int = 0,
) -> pd.DataFrame:
    """A table of branches as `--records` takes it, with coordinates that a street plan might have.

    factor, spread: the recorded impedances over the true ones, and its scatter between branches.
    swaps: pairs of meters that are in each other's place.
    refed: laterals of a few meters that are on record at another bus of their level.
    """
    rng, tree = np.random.default_rng([seed, *b"records"]), feeder.tree
    levels = ["kind", "base_v"] if feeder.has_transformers else []
    wanted = ["from_bus", "to_bus", *OHMS, *levels, "conductor", "length_m"]
    table = feeder.branches[wanted].reset_index(drop=True)
    table[OHMS] = table[OHMS].mul(factor * rng.lognormal(0, spread, len(table)), axis=0)
    meters = feeder.terminals.query("metered and not is_head").drop_duplicates("meter_id")
    bus = tree.index(meters["bus"])
    fed = tree.subtree_sums(np.bincount(bus, minlength=len(tree.buses)))
    laterals = np.flatnonzero((fed[1:] > 1) & (fed[1:] <= len(bus) / 4))
    for branch in rng.permutation(laterals)[:refed]:
        start = tree.parent[branch]
        mains = (fed > len(bus) / 4) & (tree.base_v == tree.base_v[start])
        table.loc[branch, "from_bus"] = tree.buses[rng.choice(np.flatnonzero(mains))]
    swapped = rng.choice(len(bus), 2 * swaps, replace=False)
    bus[swapped] = bus[np.roll(swapped, swaps)]
    at_bus = meters["meter_id"].groupby(np.take(tree.buses, bus)).agg(";".join)

    # A branch runs on, if it carries most of what arrives, and else turns off.
    onward = 2 * fed[1:] > fed[tree.parent]
    turn = np.where(onward, rng.normal(0, 0.15, len(table)), rng.choice([-1.4, 1.4], len(table)))
    steps = table["length_m"].fillna(20).to_numpy() * np.exp(1j * tree.path_sums(turn)[1:])
    place = tree.path_sums(steps).round(1)
    return table.assign(
        line_id=[f"L{number}" for number in range(1, len(table) + 1)],
        meter_id=table["to_bus"].map(at_bus),
        from_x=place.real[tree.index(table["from_bus"])],
        from_y=place.imag[tree.index(table["from_bus"])],
        to_x=place.real[1:],
        to_y=place.imag[1:],
    )


def write_records(feeder: TrueFeeder, folder: Path) -> Path:
    """The whole network as branches.csv, and where the customers are as meters.csv."""
    folder.mkdir(parents=True, exist_ok=True)
    branches = feeder.branches[["from_bus", "to_bus", *OHMS]]
    branches.to_csv(folder / "branches.csv", index=False)
    customers = feeder.terminals.query("not is_head")
    customers[["meter_id", "bus", "phase"]].to_csv(folder / "meters.csv", index=False)
    return folder / "branches.csv"


def can_show(scoring, meter_id: str, recorded_bus: str) -> bool:
    """Whether the readings alone are sure of a main that parts its true place from that bus.

    scoring: of the model that they give without records.
    """
    simulation, feeds = scoring.simulation, scoring.true_feeds
    tree, true_bus = simulation.feeder.tree, scoring.customers["bus"][meter_id]
    between = np.not_equal(*tree.paths[tree.index([true_bus, recorded_bus])])
    labels = branch_labels(feeds)[between & (feeds.sum(axis=0) > 1)]
    has_voltage = simulation.readings.query("meter_id == @meter_id")["voltage_v"].notna().any()
    return has_voltage and (scoring.branches["confidence"].reindex(labels) >= SURE).any()


def make_layers(records: pd.DataFrame) -> dict:
    """Records from `make_records` as a GIS holds them, in a field on the British National Grid."""
    import geopandas as gpd
    import shapely

    ends = records[["from_x", "from_y", "to_x", "to_y"]].to_numpy().reshape(-1, 2, 2) + FIELD
    facts = records.drop(columns=["meter_id", "from_x", "from_y", "to_x", "to_y"])
    meters = records["meter_id"].str.split(";").explode().dropna()
    layers = {
        "cables": (facts, shapely.linestrings(ends)),
        "service_points": (meters.to_frame(), shapely.points(ends[meters.index, 1])),
        "transformers": (
            pd.DataFrame({"name": ["T1"], "rating_kva": 200}),
            shapely.points(ends[:1, 0]),
        ),
    }
    return {
        name: gpd.GeoDataFrame(table.reset_index(drop=True), geometry=shapes, crs=27700)
        for name, (table, shapes) in layers.items()
    }
