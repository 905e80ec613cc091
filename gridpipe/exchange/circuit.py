"""A feeder at its snapshot, as a power-flow tool takes it. Every export starts from this.

Phases are in positive sequence here, as the tools have them, whatever the meters call them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.network import Network
from gridpipe.network.devices import Devices
from gridpipe.network.feeder import Feeder
from gridpipe.network.levels import EUROPEAN_V, ROOT_3, SPLIT_PHASE_V, line_voltage
from gridpipe.network.network import LINE, REGULATOR, TRANSFORMER
from gridpipe.network.parts import Branches
from gridpipe.network.phases import ALL_PHASES, PHASORS, phase_numbers, sequence_impedance
from gridpipe.network.power_flow import PowerFlow, solve_power_flow
from gridpipe.text import fresh_name, some

PLACEHOLDER_LENGTH_KM = 1.0  # which makes the values per km those of the whole branch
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
CAPACITOR_ROUNDS = 8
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
    """The feeder's volts and ohms on their own levels, with placeholders for what it lacks.

    feeder: from `with_separate_regulators`.
    notes: what whoever opens the export must know.
    limits: what the tool at hand cannot hold, and what stands for it.
    assumed_windings: the transformers' clock numbers are not from the readings.
    """

    feeder: Feeder
    notes: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()
    assumed_windings: bool = False

    @cached_property
    def network(self) -> Network:
        """With the base voltages that the tools' users expect, such as 400 V for 230 V."""
        feeder, network = self.feeder, self.feeder.network
        level_v = feeder.base_v
        if (level_v == SPLIT_PHASE_V).all() and not (network.kind == TRANSFORMER).any():
            level_v = np.full(len(level_v), EUROPEAN_V)  # a split phase needs its transformer
        levels, level = np.unique(level_v, return_inverse=True)
        base_v = np.array([line_voltage(volts) / ROOT_3 for volts in levels])[level]
        shift = base_v / level_v
        return replace(
            network,
            impedance_ohm=network.impedance_ohm * feeder.ohm_factor[1:, None, None],
            base_v=base_v,
            ratio=network.ratio * (shift[network.parent] / shift[1:])[:, None],
        )

    @property
    def source_v(self) -> Floats:
        """(3,), the root's phase-to-neutral voltages."""
        supply = self.feeder.supply
        return np.multiply(supply.voltage_v, supply.base_v / self.feeder.reference_v)

    @property
    def coordinates(self) -> pd.DataFrame:
        """`x, y` by bus, for those that have them."""
        branches = self.feeder.branches
        x, y = np.r_[branches.from_x, branches.to_x], np.r_[branches.from_y, branches.to_y]
        ends = pd.DataFrame({"x": x, "y": y}, np.r_[branches.from_bus, branches.to_bus])
        return ends.dropna().groupby(level=0, sort=False).first()

    @cached_property
    def base_kv(self) -> Floats:
        """(buses,), line to line."""
        return np.round(self.network.base_v * 3**0.5 / 1e3, 9)

    @property
    def balanced(self) -> bool:
        return not self.network.has_phase_channels and not np.ptp(self.network.ratio, axis=1).any()

    @cached_property
    def flow(self) -> PowerFlow:
        """Each capacitor is a further channel, whose vars go with the square of its voltage."""
        banks, power_va = self.capacitors, self.feeder.channels.power_va
        bus, connection = (
            self.network.index(banks.bus),
            phase_numbers(banks.phase, self.feeder.rotation),
        )
        network, per_unit = self.network.with_further_channels(bus, connection), np.ones(len(banks))
        for _ in range(CAPACITOR_ROUNDS if len(banks) else 1):
            loads_va = np.r_[power_va, -1j * banks.mean * per_unit**2]
            flow = solve_power_flow(network, loads_va[None], self.source_v)
            per_unit = flow.channel_v[0, len(power_va) :] / self.feeder.base_v[bus]
        return flow

    @property
    def capacitors(self) -> Devices:
        """`mean` is the setting at the snapshot, and `highest` the size."""
        return self.feeder.devices[self.feeder.devices.is_capacitor]

    @cached_property
    def split_phase(self) -> Bools:
        """(buses,): those on a 120/240 V secondary, which has one phase of the primary."""
        network = self.network
        single = (network.base_v == SPLIT_PHASE_V) & (network.phases_fed.sum(axis=1) == 1)
        return single & network.path_sums((network.kind == TRANSFORMER) & single[1:])

    @cached_property
    def branches(self) -> pd.DataFrame:
        """`name, start, end, kind, clock, z1_ohm, z0_ohm, conductor, length_km`, the ratings, and
        `placeholders`, which names those of the branch's values that are made up.

        A branch is named after its end, unless its `line_id` names it alone. `rating_va` is that of
        three phases, also where only one is in use.
        """
        network, given = self.network, self.feeder.branches
        least_ohm = MIN_IMPEDANCE_PU * self.base_kv[1:] ** 2
        named = (given.line_id != "") & ~pd.Index(given.line_id).duplicated(keep=False)
        while (clashing := named & pd.Index(given.line_id).isin(given.to_bus[~named])).any():
            named &= ~clashing
        branches = pd.DataFrame(
            {
                "name": np.where(named, given.line_id, given.to_bus),
                "start": network.parent,
                "end": np.arange(1, len(network.buses)),
                "kind": network.kind,
                "clock": network.clock,
                "conductor": np.array([each or None for each in given.conductor], object),
                "length_km": np.where(
                    given.length_m > 0, given.length_m / 1e3, PLACEHOLDER_LENGTH_KM
                ),
                "rating_a": np.where(given.rating_a > 0, given.rating_a, PLACEHOLDER_AMPACITY_A),
                "placeholders": self._placeholders(),
            }
        )
        z1_ohm, z0_ohm = sequence_impedance(network.impedance_ohm)
        for name, z in (("1", z1_ohm), ("0", np.where(given.z0_ohm == 0, z1_ohm, z0_ohm))):
            # A transformer's data are magnitudes, so it cannot take what is negative.
            z = np.where(network.kind == LINE, z, z.real.clip(min=0) + 1j * z.imag.clip(min=0))
            resistance = np.where(np.abs(z) < least_ohm, least_ohm, z.real)
            floor = MIN_X_OVER_R * np.abs(resistance)
            branches[f"z{name}_ohm"] = resistance + 1j * np.where(
                np.abs(z.imag) < floor, floor, z.imag
            )
        rating_va = PLACEHOLDER_UK * 1e6 * self.base_kv[1:] ** 2 / branches["z1_ohm"].abs()
        recorded_va = given.rating_va * np.where(self.split_phase[1:], 3, 1)
        return branches.assign(rating_va=np.where(recorded_va > 0, recorded_va, rating_va))

    def _placeholders(self) -> list[str]:
        branches = self.feeder.branches
        no_zero_sequence = (branches.z0_ohm == 0) | (not self.feeder.has_zero_sequence)
        line = branches.kind != TRANSFORMER
        made_up = pd.DataFrame(
            {
                "x": ~branches.x_known,
                "r0": no_zero_sequence,
                "x0": no_zero_sequence | ~branches.x_known,
                "length": line & ~(branches.length_m > 0),
                "ampacity": line & ~(branches.rating_a > 0),
                "capacitance": line,
                "rating": ~line & ~(branches.rating_va > 0),
                "winding": ~line & (self.assumed_windings | (branches.clock == 0)),
            }
        )
        return [
            "r;x;rating" if kind == REGULATOR else ";".join(made_up.columns[row])
            for kind, row in zip(branches.kind, made_up.to_numpy(), strict=True)
        ]

    @cached_property
    def loads(self) -> list[Load]:
        """A load for each meter."""
        connection = self.network.channel_phase[:, None]
        share = (connection == np.arange(6)) + (connection == ALL_PHASES) * (np.arange(6) < 3) / 3
        power_va, is_head = self.feeder.channels.power_va, self.feeder.channels.is_head
        meters = pd.Series(self.feeder.channels.meter_id).mask(is_head)
        return [
            Load(
                str(meter),
                int(self.network.channel_bus[channels[0]]),
                np.flatnonzero(share[channels].any(axis=0)).tolist(),
                *np.split(power_va[channels] @ share[channels], 2),
            )
            for meter, channels in meters.groupby(meters, sort=False).indices.items()
        ]

    def with_three_phase_elements(self, tool: str) -> "Circuit":
        """For a tool whose transformers have three phases, and one ratio for them all."""
        network, limits = self.feeder.network, []
        if self.split_phase.any():
            limits.append(
                f"{tool} has no single-phase transformers. Each split-phase one is a wye-wye bank "
                "with one phase in use, at 240 V to the neutral. The voltages are the same."
            )
        fed = network.phases_fed[1:] | ~network.phases_fed[1:].any(axis=1, keepdims=True)
        ratio = network.ratio.mean(axis=1, where=fed, keepdims=True)
        equal = replace(self, feeder=self.feeder.with_branches(ratio=ratio))
        if not np.allclose(network.ratio[fed], equal.feeder.branches.ratio[fed], rtol=1e-9):
            moved = np.abs(equal.flow.channel_v / self.flow.channel_v - 1).max()
            limits.append(
                f"{tool} cannot give a regulator's phases different taps. Each regulator has their "
                f"mean, so the voltages behind it are off by up to {100 * moved:.2g}%. "
                "The OpenDSS export has each phase's tap."
            )
        devices = self.feeder.devices
        if len(single := devices.name[devices.is_capacitor & (devices.phase != "")]):
            limits.append(
                f"{tool} has no single-phase capacitors, so {some(single)} are on all three."
            )
        if (devices.signal != "").any():
            limits.append("Only the OpenDSS export has the controls of regulators and capacitors.")
        devices = devices.assign(phase=np.where(devices.is_capacitor, "", devices.phase))
        feeder = replace(equal.feeder, devices=devices)
        return replace(equal, feeder=feeder, limits=(*self.limits, *limits))


def with_separate_regulators(feeder: Feeder) -> Feeder:
    """With each regulator's ratio on a branch of its own, above the rest of its impedance."""
    branches, start_v = feeder.branches, feeder.base_v[feeder.network.parent]
    steps = (branches.kind == TRANSFORMER) | (branches.base_v != start_v)
    # A transformer holds one ratio for all its phases, and a line holds none.
    held = np.where(steps[:, None], branches.ratio[:, :1], 1)
    regulates = (branches.kind == REGULATOR) | (branches.ratio != held).any(axis=1)
    middle, taken = branches.from_bus.copy(), set(feeder.network.buses)
    for branch in np.flatnonzero(regulates):
        middle[branch] = fresh_name(f"{branches.to_bus[branch]}:regulator", taken)
        taken.add(middle[branch])
    regulators = Branches.of(
        from_bus=branches.from_bus,
        to_bus=middle,
        base_v=start_v,
        kind=REGULATOR,
        ratio=branches.ratio,
        from_x=branches.from_x,
        from_y=branches.from_y,
    )
    rest = branches.assign(
        from_bus=middle,
        kind=np.where(steps, TRANSFORMER, LINE),
        ratio=np.where(regulates[:, None], 1, branches.ratio),
    )
    devices, moved = feeder.devices, pd.Series(middle, branches.to_bus)
    bus = np.where(devices.is_capacitor, devices.bus, moved.reindex(devices.bus))
    # A control was learned at the end of the whole branch, so it compensates for the rest of that.
    own_ohm = pd.Series((2 * branches.z1_ohm + branches.z0_ohm) / 3, branches.to_bus)
    further_ohm = np.where(devices.is_capacitor, 0, own_ohm.reindex(devices.bus))
    devices = devices.assign(bus=bus, compensator_ohm=devices.compensator_ohm + further_ohm)
    return replace(feeder, branches=rest + regulators[regulates], devices=devices)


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
