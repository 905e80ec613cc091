"""A scenario's true feeder: its network, and how each customer is wired and metered."""

from dataclasses import dataclass
from functools import cached_property
from os.path import isfile
from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats, Ints
from gridpipe.errors import InputError
from gridpipe.network.tree import Tree
from gridpipe.simulation.networks import Network, bundled_names, bundled_network, random_network
from gridpipe.simulation.scenario import Scenario

HEAD = "head"
PHASES = ("A", "B", "C")
# With mixed wiring, this share of the customers has three phases. Half of them report each phase.
THREE_PHASE_SHARE = 0.3
# The branches of one conductor must agree on a value this closely for the library to list it.
LIBRARY_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Feeder:
    """The truth. Both tables can be stored, and the feeder made again from them.

    branches: as in `Network`.
    terminals: a row per phase of each customer and of the head, or on a balanced feeder one row
        each, with `phase` "". The columns are `meter_id, bus, phase, load_kw, load_kvar`,
        `is_head`, `metered`, `channel` (the `phase` of its readings; a meter totals the terminals
        of one channel), `phases` (as registered) and `recorded_phase`.
    """

    branches: pd.DataFrame
    terminals: pd.DataFrame

    @cached_property
    def tree(self) -> Tree:
        return Tree.from_branches(self.branches["from_bus"].iloc[0], self.branches)

    @property
    def nominal_v(self) -> float:
        """Phase to neutral."""
        return float(self.branches["kv"].iloc[0] * 1e3 / np.sqrt(3))

    @property
    def balanced(self) -> bool:
        return bool((self.terminals["phase"] == "").all())

    @property
    def phase_index(self) -> Ints:
        """(terminals,): 0 to 2, and 0 on a balanced feeder."""
        return pd.Index(PHASES).get_indexer(self.terminals["phase"]).clip(min=0)

    @property
    def meters(self) -> pd.DataFrame:
        """The utility's register: `meter_id, is_head, phases, phase`, the last as recorded."""
        meters = self.terminals[self.terminals["metered"]].drop_duplicates("meter_id")
        meters = meters[["meter_id", "is_head", "phases", "recorded_phase"]]
        return meters.rename(columns={"recorded_phase": "phase"}).reset_index(drop=True)

    @property
    def conductors(self) -> pd.DataFrame | None:
        """The network's conductor library, as a conductors file has it, if it has one."""
        branches = self.branches
        per_km = branches[["r_ohm", "x_ohm"]].div(branches["length_m"] / 1e3, axis=0)
        ratios = (branches["r_ohm"] / branches["x_ohm"]).to_frame("rx_ratio")
        for values in (per_km.add_suffix("_per_km"), ratios):
            types = values.groupby(branches["conductor"])
            uniform = (values / types.transform("median") - 1).abs() < LIBRARY_TOLERANCE
            if uniform.all(axis=None) and (branches["conductor"] != "").all():
                return types.median().reset_index()
        return None

    def long_table(self, times: pd.DatetimeIndex, **columns: Floats) -> pd.DataFrame:
        """(samples, terminals) arrays as a table with a row per sample and terminal."""
        keys = self.terminals[["meter_id", "phase"]].assign(terminal=range(len(self.terminals)))
        return long_table(times, keys, **columns)

    def arrays(self, table: pd.DataFrame, *columns: str) -> tuple[pd.DatetimeIndex, list[Floats]]:
        """The inverse of `long_table`, whatever the order of the rows."""
        sample, times = pd.factorize(table["timestamp"], sort=True)
        arrays = np.full((len(columns), len(times), len(self.terminals)), np.nan)
        arrays[:, sample, table["terminal"]] = table[list(columns)].to_numpy(float).T
        return pd.DatetimeIndex(pd.to_datetime(times, utc=True)), list(arrays)


def long_table(times: pd.DatetimeIndex, keys: pd.DataFrame, **columns: Floats) -> pd.DataFrame:
    """(samples, keys) arrays as a table with a row per sample and key."""
    return pd.DataFrame(
        {
            "timestamp": times.repeat(len(keys)),
            **{name: np.tile(keys[name], len(times)) for name in keys},
            **{name: values.ravel() for name, values in columns.items()},
        }
    )


def build_feeder(scenario: Scenario) -> Feeder:
    network = load_network(scenario)
    customers = _fill_buses(network) if scenario.every_bus else network.customers
    customers = customers.sort_values("meter_id", ignore_index=True)
    if (customers["meter_id"] == HEAD).any():
        raise InputError(f"A load is named {HEAD!r}, as the head meter is. Rename that load.")
    rng = scenario.generator("customers")
    customers = customers.assign(
        is_head=False, metered=~_choose(len(customers), scenario.unmetered, rng)
    )
    head = pd.DataFrame({"meter_id": [HEAD], "bus": network.branches["from_bus"].iloc[0]})
    head = head.assign(load_kw=0.0, load_kvar=0.0, is_head=True, metered=scenario.head)

    if scenario.wiring == "balanced":
        terminals = pd.concat([customers, head]).assign(
            phase="", channel="", phases=3, recorded_phase=""
        )
    elif scenario.wiring == "single-phase-transformer":
        terminals = pd.concat([customers, head]).assign(
            phase="A", channel="", phases=1, recorded_phase=""
        )
    else:
        terminals = pd.concat(
            [_wire_customers(customers, scenario, rng), _on_three_phases(head, per_phase=True)]
        )
    if scenario.wiring == "one-phase":
        terminals["metered"] &= terminals["phase"] == "A"
    if not (terminals["metered"] & ~terminals["is_head"]).any():
        raise InputError("No customer is left with a meter. Meter more of them, or all phases.")
    terminals = terminals.sort_values(["is_head", "meter_id", "phase"], ignore_index=True)
    return Feeder(network.branches, terminals)


def load_network(scenario: Scenario) -> Network:
    if scenario.network == "random":
        rng = scenario.generator("network")
        return random_network(scenario.customers, scenario.depth, not scenario.every_bus, rng)
    if scenario.network in bundled_names():
        return bundled_network(scenario.network)
    if isfile(scenario.network):  # noqa: PTH113 (Path.is_file raises on overlong names)
        from gridpipe.simulation.pandapower_file import read_pandapower

        return read_pandapower(Path(scenario.network))
    raise InputError(
        f"{scenario.network!r} is neither a file nor a bundled network. Give a pandapower JSON "
        f"file, or one of: {', '.join(bundled_names())}, random."
    )


def _fill_buses(network: Network) -> pd.DataFrame:
    """The customers, and one of half the usual size on each bus that has none."""
    customers, buses = network.customers, network.branches["to_bus"]
    idle = buses[~buses.isin(customers["bus"])]
    added = pd.DataFrame({"meter_id": "m" + idle, "bus": idle, "phase": ""})
    added = added.assign(**customers[["load_kw", "load_kvar"]].median() / 2)
    while (taken := added["meter_id"].isin(customers["meter_id"])).any():
        added.loc[taken, "meter_id"] += "_"
    return pd.concat([customers, added])


def _wire_customers(
    customers: pd.DataFrame, scenario: Scenario, rng: np.random.Generator
) -> pd.DataFrame:
    """The terminals of the customers of a three-phase, four-wire feeder."""
    dealt = np.array(PHASES)[rng.permutation(len(customers)) % 3]
    customers = customers.assign(phase=customers["phase"].where(customers["phase"] != "", dealt))
    share = THREE_PHASE_SHARE if scenario.wiring == "mixed" else 0
    three_phase = _choose(len(customers), share, rng)
    single, triple = customers[~three_phase], customers[three_phase]

    wrong = _choose(len(single), scenario.wrong_phases, rng)
    recorded = pd.Index(PHASES).get_indexer(single["phase"]) + wrong * rng.integers(
        1, 3, len(wrong)
    )
    return pd.concat(
        [
            single.assign(channel="", phases=1, recorded_phase=np.array(PHASES)[recorded % 3]),
            _on_three_phases(triple.iloc[0::2], per_phase=True),
            _on_three_phases(triple.iloc[1::2], per_phase=False),
        ]
    )


def _on_three_phases(customers: pd.DataFrame, *, per_phase: bool) -> pd.DataFrame:
    third = customers.assign(
        load_kw=customers["load_kw"] / 3,
        load_kvar=customers["load_kvar"] / 3,
        phases=3,
        recorded_phase="",
    )
    return pd.concat(third.assign(phase=p, channel=p if per_phase else "") for p in PHASES)


def _choose(count: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """A mask over `count` things that marks the given share of them."""
    return rng.permutation(count) < round(share * count)
