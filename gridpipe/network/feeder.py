"""One feeder, as it passes from the tree search to the answers, the exports and the report.

Units are volts, amperes, ohms and volt-amperes. They are referred to `Feeder.reference_v`, as if
every transformer's nominal ratio were 1, so that ohms add up along a path. Only nameplate values,
`base_v` and the ratings, are on their own levels.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gridpipe.arrays import Bools, Complexes, Floats, Ints, Texts
from gridpipe.network.coupling import injection_drops
from gridpipe.network.devices import Devices, no_switchings, no_taps, value_at
from gridpipe.network.network import TRANSFORMER, Network
from gridpipe.network.parts import Branches, Channels, Supply
from gridpipe.network.phases import phase_impedance, phase_numbers
from gridpipe.network.prediction import Prediction, predict_voltages


@dataclass(frozen=True, eq=False)
class Feeder:
    """Bus 0 is the root, and bus `e + 1` is the end of branch `e`.

    root_bus: the head meter's bus, or without a head meter the first junction.
    reference_v: the nominal voltage of most customers, to which all is referred.
    rotation: the phases' names in positive sequence, "ABC" or "ACB".
    taps: `timestamp, to_bus, phase, ratio` in the order of time: each regulator's ratio from that
        time on. The phase is "" on a balanced feeder.
    switchings: `timestamp, name, q_var`, likewise each capacitor's setting.
    devices: the capacitors, and in a model the regulators too. The `network` has no capacitors.
        What they do on average is in the channels' offsets.
    neutral_from_steps: its meters are all on three phases, and their steps have shown z0.
    """

    feeder_id: str
    root_bus: str
    reference_v: float
    supply: Supply
    branches: Branches
    channels: Channels
    rotation: str = "ABC"
    taps: pd.DataFrame = field(default_factory=no_taps)
    switchings: pd.DataFrame = field(default_factory=no_switchings)
    devices: Devices = field(default_factory=Devices)
    neutral_from_steps: bool = False

    @cached_property
    def network(self) -> Network:
        """Referred, with the regulators at their mean ratios."""
        branches, channels = self.branches, self.channels
        tree = Network.from_ends(self.root_bus, branches.from_bus, branches.to_bus)
        return replace(
            tree,
            impedance_ohm=phase_impedance(branches.z1_ohm, branches.z0_ohm),
            ratio=branches.ratio,
            kind=branches.kind.astype(str),
            clock=branches.clock * ~tree.path_sums(branches.clock != 0)[tree.parent],
            channel_bus=tree.index(channels.bus),
            channel_phase=phase_numbers(channels.phase, self.rotation),
        )

    @property
    def base_v(self) -> Floats:
        """(buses,): the nominal voltages."""
        return np.append(self.supply.base_v, self.branches.base_v)

    @property
    def ohm_factor(self) -> Floats:
        """(buses,): ohms on the bus's own level per referred ohm."""
        return (self.base_v / self.reference_v) ** 2

    @property
    def head_meter(self) -> str:
        """Its ID, or "" if there is none."""
        return next(iter(self.channels.meter_id[self.channels.is_head]), "")

    @property
    def customers(self) -> Texts:
        """The IDs of the other meters."""
        return pd.unique(self.channels.meter_id[self.channels.is_customer])

    @property
    def unbalanced(self) -> bool:
        """Whether any channel is on one phase, or between two."""
        return bool((self.channels.phase != "").any())

    @property
    def has_zero_sequence(self) -> bool:
        """Whether the readings have shown what a load on one phase does."""
        return self.neutral_from_steps or self.unbalanced

    @property
    def from_records(self) -> bool:
        """Whether it was learned from the utility's records."""
        return bool((self.branches.status != "").any())

    @cached_property
    def transformer_above(self) -> Ints:
        """(buses,): the branch that is the nearest transformer above each, or -1."""
        above, parent = np.full(len(self.branches) + 1, -1), self.network.parent
        for branch in self.network.downward:
            is_transformer = self.branches.kind[branch] == TRANSFORMER
            above[branch + 1] = branch if is_transformer else above[parent[branch]]
        return above

    @cached_property
    def meters(self) -> Channels:
        """Each meter's first channel. A meter that reports several phases has none of its own."""
        ids, channels = pd.Index(self.channels.meter_id), self.channels
        several = ids.duplicated(keep=False)
        return channels.assign(
            phase=np.where(several, "", channels.phase),
            phase_confidence=np.where(several, np.nan, channels.phase_confidence),
        )[~ids.duplicated()]

    @cached_property
    def meters_fed(self) -> Ints:
        """(buses,): how many meters are at or below each."""
        return self.network.count_fed(self.network.index(self.meters.bus))

    def unplaced(self, meter_ids: Iterable[str]) -> list[str]:
        """Those of the meters that are not on it."""
        placed = set(self.channels.meter_id)
        return [meter for meter in meter_ids if meter not in placed]

    def with_branches(self, **columns: ArrayLike) -> Self:
        return replace(self, branches=self.branches.assign(**columns))

    def with_channels(self, **columns: ArrayLike) -> Self:
        return replace(self, channels=self.channels.assign(**columns))

    def on_terminals(self, channel: Ints, terminal: ArrayLike) -> Self:
        """With those channels, each as it is or on the terminal "A", "B" or "C" of its meter."""
        rows, terminal = self.channels[channel], np.asarray(terminal, object)
        phase = [
            (order or "ABC")["ABC".index(own)] if own else old
            for order, own, old in zip(rows.phase_order, terminal, rows.phase, strict=True)
        ]
        label = np.where(terminal == "", rows.channel, terminal)
        return replace(self, channels=rows.assign(channel=label, phase=phase))

    def renamed(self, names: Mapping[str, str]) -> Self:
        """With new names for those buses."""

        def new(buses: Texts | pd.Series) -> Texts:
            return np.array([names.get(bus, bus) for bus in buses], object)

        branches = self.branches
        return replace(
            self,
            root_bus=names.get(self.root_bus, self.root_bus),
            branches=branches.assign(from_bus=new(branches.from_bus), to_bus=new(branches.to_bus)),
            channels=self.channels.assign(bus=new(self.channels.bus)),
            taps=self.taps.assign(to_bus=new(self.taps["to_bus"])),
            devices=self.devices.assign(bus=new(self.devices.bus)),
        )

    def predict(
        self, power_va: Complexes, voltage_v: Floats, held_out: Bools | None = None
    ) -> Prediction:
        """`predict_voltages`, from the powers as the meters read them."""
        power_va = power_va * self.channels.power_gain
        return predict_voltages(self.network, power_va, voltage_v, held_out=held_out)

    def tap_ratios(self, times: pd.DatetimeIndex) -> dict[tuple[int, int], Floats]:
        """By branch and phase, a regulator's ratio at each of the times."""
        ratios = {}
        for (bus, name), taps in self.taps.groupby(["to_bus", "phase"]):
            for phase in [self.rotation.index(name)] if name else range(3):
                ratios[self.network.buses.index(bus) - 1, phase] = value_at(taps, "ratio", times)
        return ratios

    def settings(self, times: pd.DatetimeIndex) -> Floats:
        """(times, devices)."""
        settings, devices = np.empty((len(times), len(self.devices))), self.devices
        for k, (name, bus, phase) in enumerate(
            zip(devices.name, devices.bus, devices.phase, strict=True)
        ):
            if devices.is_capacitor[k]:
                own = self.switchings[self.switchings["name"] == name]
                settings[:, k] = value_at(own, "q_var", times)
            else:
                own = self.taps[(self.taps["to_bus"] == bus) & (self.taps["phase"] == phase)]
                settings[:, k] = np.log(value_at(own, "ratio", times))
        return settings

    @cached_property
    def with_device_channels(self) -> Network:
        """The network with a further channel at each device."""
        bus, phase = self.network.index(self.devices.bus), self.devices.phase
        return self.network.with_further_channels(bus, phase_numbers(phase, self.rotation))

    @cached_property
    def device_effects(self) -> Floats:
        """(devices, channels and devices): the rise in log voltage per unit of each's setting."""
        network, devices = self.with_device_channels, self.devices
        own = slice(len(self.channels), None)
        bus, connection = network.channel_bus[own], network.channel_phase[own]
        effects = injection_drops(network, bus, connection).imag.astype(float) / self.reference_v**2
        for k in np.flatnonzero(~devices.is_capacitor):
            share = 1 if connection[k] < 0 else network.phase_shares[:, connection[k]]
            effects[k] = network.beyond(bus[k] - 1)[network.channel_bus] * share
        return effects

    @property
    def capacitor_effects(self) -> Floats:
        """(devices, channels): the same, and 0 for the regulators."""
        if not self.devices.is_capacitor.any():
            return np.zeros((len(self.devices), len(self.channels)))
        return self.device_effects[:, : len(self.channels)] * self.devices.is_capacitor[:, None]

    @property
    def capacitor_rise(self) -> Floats:
        """(channels,): what the capacitors add to the log voltages on average."""
        return self.devices.mean @ self.capacitor_effects

    @cached_property
    def regulator_patterns(self) -> Floats:
        """(units, channels), ordered as `tap_ratios`: the rise in log voltage per log ratio."""
        network, units = self.network, self.tap_ratios(pd.DatetimeIndex([], tz="UTC"))
        fed = [
            network.beyond(e)[network.channel_bus] * network.phase_shares[:, p] for e, p in units
        ]
        return np.reshape(fed, (-1, len(self.channels)))

    def step_factors(self, times: pd.DatetimeIndex) -> Floats:
        """(times, channels): each voltage over what it would be with all devices at their means."""
        taps = [ratio / self.network.ratio[unit] for unit, ratio in self.tap_ratios(times).items()]
        by_taps = np.log(np.reshape(taps, (-1, len(times)))).T @ self.regulator_patterns
        return np.exp(by_taps + (self.settings(times) - self.devices.mean) @ self.capacitor_effects)

    def with_settings_at(self, time: pd.Timestamp) -> Self:
        """With the devices held as they stood at that time, which is then their mean."""
        ratio, then = self.branches.ratio.copy(), pd.DatetimeIndex([time])
        for place, (own,) in self.tap_ratios(then).items():
            ratio[place] = own
        devices = self.devices.assign(mean=self.settings(then)[0])
        return replace(self.with_branches(ratio=ratio), taps=no_taps(), devices=devices)
