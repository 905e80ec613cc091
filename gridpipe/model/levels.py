"""From the referred network to the real one: kinds of branch, base voltages, ohms and ratios."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats, Ints
from gridpipe.findings import Findings, Note
from gridpipe.model import transformers as hidden
from gridpipe.model.transformers import Placement, find_transformers, seen_impedances
from gridpipe.network import Network
from gridpipe.network.levels import ROOT_3, SPLIT_PHASE_V, nominal_voltage
from gridpipe.network.network import LINE, REGULATOR, TRANSFORMER
from gridpipe.network.prediction import Prediction
from gridpipe.results import CURRENT_COLUMNS, MeterSamples, Topology
from gridpipe.text import some

OHM_COLUMNS = ["r_ohm", "x_ohm", "r_std_ohm", "x_std_ohm", "r0_ohm", "x0_ohm"]


@dataclass(frozen=True)
class Levels:
    """topology: still referred. Its branches have `kind, base_v, transformer_confidence`, and
        include the transformers that the readings do not show.
    reference_v: the level that it is referred to.
    """

    topology: Topology
    reference_v: float
    root_base_v: float
    findings: Findings

    @property
    def branches(self) -> pd.DataFrame:
        """With ohms at each one's `base_v`."""
        branches = self.topology.branches
        return scale_ohms(branches, (branches["base_v"] / self.reference_v) ** 2)

    def loading(self) -> dict[str, pd.Series]:
        """The branches' `peak_a` on their own levels, and `loss_kwh`."""
        columns = ["r_ohm", "r0_ohm", "base_v", *CURRENT_COLUMNS]
        table = self.topology.branches.reindex(columns=columns).astype(float)
        mutual_ohm = (table["r0_ohm"] - table["r_ohm"]).fillna(0)
        loss_wh = table["r_ohm"] * table["phase_a2h"] + 3 * mutual_ohm * table["zero_a2h"]
        peak_a = table["peak_a"] * self.reference_v / table["base_v"]
        return {"peak_a": peak_a, "loss_kwh": loss_wh / 1e3}

    def ohm_factors(self, buses: Ints) -> Floats:
        """Ohms at these buses' own levels, per referred ohm."""
        base_v = np.r_[self.root_base_v, self.topology.branches["base_v"]]
        return (base_v[buses] / self.reference_v) ** 2


def scale_ohms(branches: pd.DataFrame, factor: pd.Series) -> pd.DataFrame:
    return branches.assign(**{n: branches[n] * factor for n in OHM_COLUMNS if n in branches})


def describe_levels(samples: MeterSamples) -> pd.DataFrame:
    """`samples.channels`, completed if they come from a release that knew of one level only.

    one_leg: it reads 120 V on one phase, which may be half of a split phase.
    """
    channels = samples.channels
    if "base_v" not in channels:
        base_v = nominal_voltage(float(np.nanmedian(samples.voltage_v)))
        channels = channels.assign(base_v=base_v, voltage_factor=1.0, recorded_transformer="")
    whole = (channels["phases"] != 3) & (channels["channel"] == "") & ~samples.between_phases
    return channels.assign(one_leg=whole & (channels["base_v"] == SPLIT_PHASE_V / 2))


def find_levels(samples: MeterSamples, topology: Topology, prediction: Prediction) -> Levels:
    """samples: with the channels that `describe_levels` gives."""
    placed, reference_v = samples.channels[topology.placed], samples.reference_v
    power_va = np.nan_to_num(prediction.power_va[:, topology.placed])
    placement = find_transformers(topology, placed, power_va, reference_v)
    regulated = topology.branches["to_bus"].isin(topology.taps["to_bus"])
    branches = topology.branches.assign(
        kind=np.where(regulated, REGULATOR, LINE),
        base_v=reference_v,
        transformer_confidence=np.nan,
        clock=0,
    ).astype({"kind": object})
    if placement is None:
        return Levels(replace(topology, branches=branches), reference_v, reference_v, Findings())

    is_transformer = placement.state == hidden.TRANSFORMER
    sure = placement.probability * branches["confidence"].fillna(1)
    branches.loc[is_transformer, "kind"] = TRANSFORMER
    branches["clock"] = topology.branches.get("clock", 0) * is_transformer
    branches.loc[is_transformer, "transformer_confidence"] = sure[is_transformer]
    topology = _add_unseen(
        replace(topology, branches=branches), placed, placement, samples.meter_ids
    )
    topology = _with_base_voltages(topology, placed, placement.primary_v)
    notes = _notes(placement, list(placed["meter_id"][placement.unseen].unique()))
    return Levels(
        _without_mutuals(topology), reference_v, placement.primary_v, Findings(notes=notes)
    )


def feeding_transformers(network: Network, kind: pd.Series) -> Ints:
    """(buses,): the branch that is each one's transformer, or -1."""
    return network.path_sums(np.where(kind == TRANSFORMER, np.arange(len(kind)) + 1, 0)) - 1


def _add_unseen(
    topology: Topology, placed: pd.DataFrame, placement: Placement, meter_ids: tuple[str, ...]
) -> Topology:
    """A transformer without impedance or confidence for each meter that sits on the primary."""
    if not placement.unseen.any():
        return topology
    channels, branches = topology.channels.copy(), topology.branches
    moved = channels.index.isin(placed.index[placement.unseen])
    old_bus = channels[moved].groupby("meter_id")["bus"].first()
    taken = {name.casefold() for name in (*meter_ids, topology.root_bus, *branches["to_bus"])}
    unused = (name for n in count(1) if (name := f"J{n}").casefold() not in taken)
    # Such a meter takes its name along to its new bus.
    names = {bus: next(unused) for bus in old_bus.unique() if bus in old_bus.index}
    channels["bus"] = channels["bus"].replace(names).mask(moved, channels["meter_id"])
    added = pd.DataFrame({"from_bus": old_bus.replace(names).array, "to_bus": old_bus.index})
    added = added.assign(kind=TRANSFORMER, confidence=0.0, transformer_confidence=0.0, r_ohm=0.0)
    branches = pd.concat(
        [branches.replace({"from_bus": names, "to_bus": names}), added], ignore_index=True
    )
    root_bus = names.get(topology.root_bus, topology.root_bus)
    return replace(
        topology,
        root_bus=root_bus,
        branches=branches.assign(layer=Network.from_branches(root_bus, branches).layers),
        channels=channels,
        taps=topology.taps.replace({"to_bus": names}),
    )


def _with_base_voltages(topology: Topology, placed: pd.DataFrame, primary_v: float) -> Topology:
    """A secondary is at the level of most of its meters, and at 240 V if they read only legs."""
    network = topology.network()
    transformer = feeding_transformers(network, topology.branches["kind"])
    meters = placed.assign(transformer=transformer[network.channel_bus])
    votes = meters.groupby(["transformer", "one_leg", "base_v"]).size().rename("votes")
    votes = votes.reset_index().sort_values(["one_leg", "votes"], ascending=[True, False])
    level = votes.drop_duplicates("transformer").set_index("transformer")
    one_phase = network.phases_fed[level.index + 1].sum(axis=1) == 1
    base_v = level["base_v"].mask(level["one_leg"] & one_phase, SPLIT_PHASE_V)
    base_v = np.where(transformer[1:] < 0, primary_v, base_v.reindex(transformer[1:]))
    return replace(topology, branches=topology.branches.assign(base_v=base_v))


def _without_mutuals(topology: Topology) -> Topology:
    """From a single-phase transformer down, z1 and z0 are both the loop's impedance.

    Nor does a three-phase transformer have a mutual impedance, unless the readings showed one.
    """
    network, branches = topology.network(), topology.branches.copy()
    if not network.has_phase_channels:
        return topology
    transformer = feeding_transformers(network, branches["kind"])[1:]
    single = (transformer >= 0) & (network.phases_fed[transformer + 1].sum(axis=1) == 1)
    seen = seen_impedances(network, branches)
    for name, values in zip(OHM_COLUMNS, seen, strict=False):
        if name in branches:
            branches[name] = branches[name].mask(single & branches[name].notna(), values)
    to_neutral = (network.channel_phase >= 0) & ~network.between_phases
    at_bus = np.bincount(network.channel_bus[to_neutral], minlength=len(network.buses))
    equal = single | ((branches["kind"] == TRANSFORMER) & (network.subtree_sums(at_bus)[1:] == 0))
    branches.loc[equal, ["r0_ohm", "x0_ohm"]] = branches.loc[equal, ["r_ohm", "x_ohm"]].to_numpy()
    return replace(topology, branches=branches)


def _notes(placement: Placement, unseen: list[str]) -> tuple[Note, ...]:
    messages = []
    if placement.assumed:
        messages.append(
            "The impedances show service transformers, but no meter reads the primary. Its ohms "
            f"are stated as if it were {placement.primary_v * ROOT_3 / 1e3:.4g} kV, and scale with "
            "the square of its true voltage."
        )
    if unseen:
        messages.append(
            f"The readings do not show the transformer of {some(unseen)}. Each got one of its "
            "own, without impedance."
        )
    return tuple(Note("assumption", message) for message in messages)
