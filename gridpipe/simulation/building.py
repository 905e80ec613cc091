"""Build a scenario's feeder: choose its network, then wire and meter each customer."""

from os.path import isfile
from pathlib import Path

import numpy as np
import pandas as pd

from gridpipe.errors import InputError
from gridpipe.simulation.feeder import HEAD, TrueFeeder, choose
from gridpipe.simulation.generator import GENERATED_NAMES, generate_network
from gridpipe.simulation.networks import NetworkTables, bundled_names, bundled_network
from gridpipe.simulation.scenario import Scenario
from gridpipe.simulation.voltages import with_sequence_impedances

PHASES = ("A", "B", "C")
CONNECTIONS = pd.Index([*PHASES, "AB", "BC", "CA"])
OTHER_FEEDERS = "other feeders"
# With mixed wiring, this share of the customers has three phases.
THREE_PHASE_SHARE = 0.3
# The spread of the log of Q/P between the customers of a feeder that is given a power factor.
POWER_FACTOR_SPREAD = 0.25


def build_feeder(scenario: Scenario) -> TrueFeeder:
    branches, customers = _network(scenario)
    if scenario.every_bus:
        customers = _fill_buses(branches["to_bus"], customers)
    customers = _with_power_factor(customers.sort_values("meter_id", ignore_index=True), scenario)
    if (customers["meter_id"] == HEAD).any():
        raise InputError(f"A load is named {HEAD!r}, as the head meter is. Rename that load.")

    terminals = _terminals(customers, branches["from_bus"].iloc[0], scenario)
    if scenario.wiring == "one-phase":
        terminals["metered"] &= terminals["phase"] == "A"
    if not (terminals["metered"] & ~terminals["is_head"]).any():
        raise InputError("No customer is left with a meter. Meter more of them, or all phases.")
    if scenario.other_feeders:
        terminals = pd.concat([terminals, _other_feeders(terminals, scenario.other_feeders)])
    if not scenario.recorded_phases:
        terminals["recorded_phase"] = ""
    terminals = terminals.sort_values(["is_head", "meter_id", "phase"], ignore_index=True).assign(
        earth_ohm=scenario.earthing_ohm or np.nan,
        rotation=scenario.rotation,
        feeder=scenario.feeder_id,
    )
    feeder = TrueFeeder(branches, terminals)
    return feeder if feeder.transposed else with_sequence_impedances(feeder)


def _network(scenario: Scenario) -> NetworkTables:
    if scenario.network in GENERATED_NAMES:
        return generate_network(scenario)
    if scenario.network in bundled_names():
        return bundled_network(scenario.network)
    if isfile(scenario.network):  # noqa: PTH113 (Path.is_file raises on overlong names)
        from gridpipe.simulation.pandapower_file import read_pandapower

        return read_pandapower(Path(scenario.network))
    raise InputError(
        f"{scenario.network!r} is neither a file nor a bundled network. Give a pandapower JSON "
        f"file, or one of: {', '.join((*bundled_names(), *GENERATED_NAMES))}."
    )


def _fill_buses(buses: pd.Series, customers: pd.DataFrame) -> pd.DataFrame:
    """The customers, and one of half the usual size on each bus that has none."""
    idle = buses[~buses.isin(customers["bus"])]
    added = pd.DataFrame({"meter_id": "m" + idle, "bus": idle})
    added = added.assign(phase="", three_phase=False, transformer_id="")
    added = added.assign(**customers[["load_kw", "load_kvar"]].median() / 2)
    while (taken := added["meter_id"].isin(customers["meter_id"])).any():
        added.loc[taken, "meter_id"] += "_"
    return pd.concat([customers, added])


def _with_power_factor(customers: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    if scenario.power_factor is None:
        return customers
    spread = scenario.generator("power factors").lognormal(0, POWER_FACTOR_SPREAD, len(customers))
    ratio = np.tan(np.arccos(scenario.power_factor)) * spread
    return customers.assign(load_kvar=ratio * customers["load_kw"])


def _terminals(customers: pd.DataFrame, root_bus: str, scenario: Scenario) -> pd.DataFrame:
    """Those of the customers and of the head, as the scenario's wiring has them."""
    rng = scenario.generator("customers")
    customers = customers.assign(
        is_head=False,
        metered=~choose(len(customers), scenario.unmetered, rng),
        recorded_transformer=_recorded_transformers(customers["transformer_id"], scenario, rng),
    )
    three_phase = customers.pop("three_phase")
    names = {"meter_id": HEAD, "bus": root_bus, "transformer_id": "", "recorded_transformer": ""}
    facts = {"load_kw": 0.0, "load_kvar": 0.0, "is_head": True, "metered": scenario.head}
    head = pd.DataFrame([names | facts])
    if scenario.wiring == "balanced" and not scenario.multi_level:
        return pd.concat([customers, head]).assign(
            phase="", channel="", phases=3, recorded_phase=""
        )
    if scenario.wiring == "single-phase-transformer":
        return pd.concat([customers, head]).assign(
            phase="A", channel="", phases=1, recorded_phase=""
        )

    if scenario.wiring == "three-phase":
        homes, mixed_up = (
            _on_three_phases(customers, per_phase=True),
            choose(len(customers), 0.5, rng),
        )
        labels = np.tile(PHASES, (len(customers), 1))
        labels[mixed_up] = rng.permuted(labels[mixed_up], axis=1)
        return pd.concat(
            [homes.assign(channel=labels.ravel()), _on_three_phases(head, per_phase=True)]
        )

    dealt = np.array(PHASES)[rng.permutation(len(customers)) % 3]
    customers["phase"] = customers["phase"].where(customers["phase"] != "", dealt)
    share = THREE_PHASE_SHARE if scenario.wiring == "mixed" else 0
    three_phase |= choose(len(customers), share, rng)
    single, triple = customers[~three_phase], customers[three_phase]
    recorded = _recorded_phases(single["phase"], scenario, rng)
    return pd.concat(
        [
            single.assign(channel="", phases=1, recorded_phase=recorded),
            _on_three_phases(triple.iloc[0::2], per_phase=True),
            _on_three_phases(triple.iloc[1::2], per_phase=False),
            _on_three_phases(head, per_phase=True),
        ]
    )


def _on_three_phases(customers: pd.DataFrame, *, per_phase: bool) -> pd.DataFrame:
    """Three terminals each, whose meter reports them apart or as one total."""
    thirds = customers.iloc[np.arange(len(customers)).repeat(3)]
    phase = np.tile(PHASES, len(customers))
    return thirds.assign(
        load_kw=thirds["load_kw"] / 3,
        load_kvar=thirds["load_kvar"] / 3,
        phase=phase,
        channel=phase if per_phase else "",
        phases=3,
        recorded_phase="",
    )


def _recorded_phases(true: pd.Series, scenario: Scenario, rng: np.random.Generator) -> pd.Index:
    """A wrong record names another phase, or for a pair of phases another pair."""
    wrong = choose(len(true), scenario.wrong_phases, rng)
    is_pair, phase = divmod(CONNECTIONS.get_indexer(pd.Index(true)), 3)
    return CONNECTIONS[3 * is_pair + (phase + wrong * rng.integers(1, 3, len(true))) % 3]


def _recorded_transformers(
    true: pd.Series, scenario: Scenario, rng: np.random.Generator
) -> np.ndarray:
    """A wrong record names any other transformer."""
    recorded = true.to_numpy(copy=True)
    served = recorded != ""
    number, names = pd.factorize(recorded[served])
    wrong = choose(len(number), scenario.wrong_transformers, rng)
    number += wrong * rng.integers(1, max(len(names), 2), len(number))
    recorded[served] = names[number % max(len(names), 1)] if scenario.recorded_transformers else ""
    return recorded


def _other_feeders(terminals: pd.DataFrame, multiple: float) -> pd.DataFrame:
    """An unmetered load beside each terminal of the head."""
    head = terminals[terminals["is_head"]]
    load = multiple * terminals[["load_kw", "load_kvar"]].sum() / len(head)
    return head.assign(meter_id=OTHER_FEEDERS, is_head=False, metered=False, **load)
