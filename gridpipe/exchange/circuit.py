"""A network at an operating point, as a power-flow tool takes it. Every export starts from this.

Phases are in positive sequence here, as the tools have them, whatever the meters call them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.network import Network
from gridpipe.network.levels import SPLIT_PHASE_V
from gridpipe.network.network import LINE, REGULATOR, TRANSFORMER
from gridpipe.network.phases import ALL_PHASES, PHASORS, sequence_impedance
from gridpipe.network.power_flow import PowerFlow, solve_power_flow

# So high that nobody takes it for a rating, and that no tool reports an overload against it.
PLACEHOLDER_AMPACITY_A = 99_999.0
# A transformer's placeholder rating is the one on which its impedance is this much, per unit.
PLACEHOLDER_UK = 0.04
# Solvers divide by impedances, and pandapower by reactances too. These floors, per unit on 1 MVA
# and as a share of the resistance, keep them converging and move no voltage measurably.
MIN_IMPEDANCE_PU = 1e-7
MIN_X_OVER_R = 1e-6
# Behind unequal phases, the source's reactance drops this share of the voltage at the snapshot.
# Less would hold the root more firmly, and need more power to keep the phases apart.
SOURCE_DROP = 1e-3
RECORDED = ["line_id", "rating_a", "rating_kva"]
SOURCE_UNBALANCE = "placeholder: keeps the measured unbalance of the source"


@dataclass(frozen=True)
class Load:
    """connections: those that the meter draws from, as `network.phases` numbers them.

    star_va, delta_va: (3,), consumed from each phase to the neutral, and to the next phase.
    """

    meter_id: str
    bus: int
    connections: list[int]
    star_va: Complexes
    delta_va: Complexes


@dataclass(frozen=True)
class Circuit:
    """meter_ids: (channels,), the meter whose load each channel is; None for the head's.

    power_va: (channels,), consumed.
    source_v: (3,), the root's phase-to-neutral voltages.
    branch_data: a row per branch, with `length_km`, `conductor`, and `placeholders`, which names
        those of the branch's values that are made up. From records it may also have RECORDED.
    coordinates: `x, y` by bus, for those that have them.
    rotation: the meters' names for the phases.
    notes: what whoever opens the export must know.
    limits: what the tool at hand cannot hold, and what stands for it.
    """

    feeder_id: str
    network: Network
    meter_ids: tuple[str | None, ...]
    power_va: Complexes
    source_v: Floats
    branch_data: pd.DataFrame
    rotation: str
    notes: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()
    coordinates: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["x", "y"]))

    @cached_property
    def base_kv(self) -> Floats:
        """(buses,), line to line."""
        return np.round(self.network.base_v * 3**0.5 / 1e3, 9)

    @property
    def balanced(self) -> bool:
        return not self.network.has_phase_channels and not np.ptp(self.network.ratio, axis=1).any()

    @cached_property
    def flow(self) -> PowerFlow:
        return solve_power_flow(self.network, self.power_va[None], self.source_v)

    @cached_property
    def split_phase(self) -> Bools:
        """(buses,): those on a 120/240 V secondary, which has one phase of the primary."""
        network = self.network
        single = (network.base_v == SPLIT_PHASE_V) & (network.phases_fed.sum(axis=1) == 1)
        return single & network.path_sums((network.kind == TRANSFORMER) & single[1:])

    @cached_property
    def branches(self) -> pd.DataFrame:
        """`branch_data` with `name, start, end, kind, clock, z1_ohm, z0_ohm` and its ratings.

        A branch is named after its end, unless its `line_id` names it alone. `rating_va` is that of
        three phases, also where only one is in use.
        """
        network = self.network
        least_ohm = MIN_IMPEDANCE_PU * self.base_kv[1:] ** 2
        line_id, rating_a, rating_kva = (
            self.branch_data.reindex(columns=RECORDED)[c] for c in RECORDED
        )
        ends = pd.Series(network.buses[1:], line_id.index, object)
        named = line_id.notna() & ~line_id.duplicated(keep=False)
        while (clashing := named & line_id.isin(ends[~named])).any():
            named &= ~clashing
        branches = self.branch_data.assign(
            name=ends.mask(named, line_id),
            rating_a=rating_a.where(rating_a > 0, PLACEHOLDER_AMPACITY_A),
            start=network.parent,
            end=np.arange(1, len(network.buses)),
            kind=network.kind,
            clock=network.clock,
        )
        for name, z in zip("10", sequence_impedance(network.impedance_ohm), strict=True):
            # A transformer's data are magnitudes, so it cannot take what is negative.
            z = np.where(network.kind == LINE, z, z.real.clip(min=0) + 1j * z.imag.clip(min=0))
            resistance = np.where(np.abs(z) < least_ohm, least_ohm, z.real)
            floor = MIN_X_OVER_R * np.abs(resistance)
            branches[f"z{name}_ohm"] = resistance + 1j * np.where(
                np.abs(z.imag) < floor, floor, z.imag
            )
        rating_va = PLACEHOLDER_UK * 1e6 * self.base_kv[1:] ** 2 / branches["z1_ohm"].abs()
        recorded_va = 1e3 * rating_kva * np.where(self.split_phase[1:], 3, 1)
        return branches.assign(rating_va=recorded_va.where(recorded_va > 0, rating_va))

    @cached_property
    def loads(self) -> list[Load]:
        """A load for each meter."""
        connection = self.network.channel_phase[:, None]
        share = (connection == np.arange(6)) + (connection == ALL_PHASES) * (np.arange(6) < 3) / 3
        meters = pd.Series(self.meter_ids, dtype=object)
        return [
            Load(
                str(meter),
                int(self.network.channel_bus[channels[0]]),
                np.flatnonzero(share[channels].any(axis=0)).tolist(),
                *np.split(self.power_va[channels] @ share[channels], 2),
            )
            for meter, channels in meters.groupby(meters, sort=False).indices.items()
        ]

    def with_separate_regulators(self) -> "Circuit":
        """With each regulator's ratio on a branch of its own, above the rest of its impedance."""
        network = self.network
        steps = (network.kind == TRANSFORMER) | (
            network.base_v[1:] != network.base_v[network.parent]
        )
        # A transformer holds one ratio for all its phases, and a line holds none.
        held = np.where(steps[:, None], network.ratio[:, :1], 1)
        regulates = (network.kind == REGULATOR) | (network.ratio != held).any(axis=1)
        split = np.flatnonzero(regulates)
        buses, taken = list(network.buses), set(network.buses)
        for branch in split:
            name = f"{buses[branch + 1]}:regulator"
            while name in taken:
                name += "_"
            buses.append(name)
            taken.add(name)
        parent = network.parent.copy()
        parent[split] = np.arange(len(network.buses), len(buses))
        network = replace(
            network,
            buses=tuple(buses),
            parent=np.append(parent, network.parent[split]),
            impedance_ohm=np.vstack([network.impedance_ohm, np.zeros((len(split), 3, 3))]),
            base_v=np.append(network.base_v, network.base_v[network.parent[split]]),
            ratio=np.vstack([np.where(regulates[:, None], 1, network.ratio), network.ratio[split]]),
            kind=np.append(np.where(steps, TRANSFORMER, LINE), np.full(len(split), REGULATOR)),
            clock=np.pad(network.clock, (0, len(split))),
        )
        data = self.branch_data.reindex(range(len(network.parent)))
        data.loc[network.kind == REGULATOR, "placeholders"] = "r;x;rating"
        return replace(self, network=network, branch_data=data)

    def with_three_phase_elements(self, tool: str) -> "Circuit":
        """For a tool whose transformers have three phases, and one ratio for them all."""
        network, limits = self.network, []
        if self.split_phase.any():
            limits.append(
                f"{tool} has no single-phase transformers. Each split-phase one is a wye-wye bank "
                "with one phase in use, at 240 V to the neutral. The voltages are the same."
            )
        fed = network.phases_fed[1:] | ~network.phases_fed[1:].any(axis=1, keepdims=True)
        ratio = network.ratio.mean(axis=1, where=fed, keepdims=True)
        equal = replace(self, network=replace(network, ratio=ratio))
        if not np.allclose(network.ratio[fed], equal.network.ratio[fed], rtol=1e-9):
            moved = np.abs(equal.flow.channel_v / self.flow.channel_v - 1).max()
            limits.append(
                f"{tool} cannot give a regulator's phases different taps. Each regulator has their "
                f"mean, so the voltages behind it are off by up to {100 * moved:.2g}%. "
                "The OpenDSS export has each phase's tap."
            )
        return replace(equal, limits=(*self.limits, *limits))


@dataclass(frozen=True)
class SymmetricSource:
    """Unequal root voltages, for tools whose sources have equal phases.

    A source with `reactance_ohm` in every sequence supplies the positive sequence. A generator at
    the root, `injection_va` (3,), moves power between the phases until each has its own voltage.

    terminal_v, internal_v: the positive-sequence phasors at the root and behind the reactance.
    """

    reactance_ohm: float
    terminal_v: complex
    internal_v: complex
    injection_va: Complexes


def symmetric_source(circuit: Circuit) -> SymmetricSource:
    source_v, feeder_a = circuit.source_v * PHASORS, circuit.flow.bus_currents()[0, 0]

    reactance_ohm = SOURCE_DROP * circuit.network.base_v[0] / max(np.abs(feeder_a).max(), 1)
    terminal_v = np.mean(source_v / PHASORS)
    internal_v = terminal_v + 1j * reactance_ohm * np.mean(feeder_a / PHASORS)
    source_a = (internal_v * PHASORS - source_v) / (1j * reactance_ohm)
    injection_va = source_v * np.conj(feeder_a - source_a)
    return SymmetricSource(float(reactance_ohm), terminal_v, internal_v, injection_va)
