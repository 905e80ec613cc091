"""A utility's records of a synthetic feeder, with the errors that real ones have."""

from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.simulation.feeder import TrueFeeder
from gridpipe.simulation.scoring import Scorecard, branch_labels

OHMS = ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]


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


def can_show(simulation, meter_id: str, recorded_bus: str) -> bool:
    """Whether a visible branch that it shares with others parts its true place from that bus."""
    scorecard, tree = Scorecard(None, simulation), simulation.feeder.tree
    true_bus = scorecard.customers["bus"][meter_id]
    between = np.not_equal(*tree.paths[tree.index([true_bus, recorded_bus])])
    labels = branch_labels(scorecard.true_feeds)[between & (scorecard.true_feeds.sum(axis=0) > 1)]
    has_voltage = simulation.readings.query("meter_id == @meter_id")["voltage_v"].notna().any()
    return has_voltage and labels.isin(scorecard.visible).any()
