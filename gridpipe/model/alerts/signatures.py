"""How each possible fault would show in what the model leaves unexplained of the voltages.

With e(t) the channels' measured less modelled voltages, per unit, a fault adds -size a s(t):

    fault                        pattern a                           signal s(t)
    a joint in phase p           the channels behind it on p         Re I_p / V
    a joint in the neutral       the same, summed over all phases    Re (I_A + I_B + I_C) / V
    a meter that reads too low   the drops that its load causes      its power
    a load without a meter       the same                            not known

Each current is taken against the voltage of the phase that it acts on. A stretch is a branch, or
the connection of a meter that has no branch of its own.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.network import Network
from gridpipe.network.coupling import coupling, load_drops
from gridpipe.network.feeder import Feeder
from gridpipe.network.phases import PHASORS


class Signatures:
    """coupling: (3 stretches, channels), as `network.coupling` has it.

    own_meter: (stretches,), the channel whose connection it is, or -1 for a branch.
    """

    def __init__(self, feeder: Feeder) -> None:
        self.feeder, network = feeder, feeder.network
        is_customer, bus = feeder.channels.is_customer, network.channel_bus
        shares_bus = feeder.meters_fed[bus] > 1
        own = np.flatnonzero(is_customer & shares_bus)
        self.own_meter: Ints = np.r_[np.full(len(network.parent), -1), own]
        self.stretches = len(self.own_meter)

        # A meter's own connection is a further branch, without impedance.
        at = bus.copy()
        at[own] = len(network.buses) + np.arange(len(own))
        self._network = replace(
            Network((*network.buses, *map(str, own)), np.r_[network.parent, bus[own]]),
            impedance_ohm=np.pad(network.impedance_ohm, ((0, len(own)), (0, 0), (0, 0))),
            clock=np.pad(network.clock, (0, len(own))),
            channel_bus=at,
            channel_phase=network.channel_phase,
        )
        self.coupling = coupling(self._network)

    @cached_property
    def has_neutral(self) -> Bools:
        """(stretches,): whether its neutral can be told from its phases, as it feeds several."""
        single = np.isin(self.feeder.network.channel_phase, range(3))
        return ((abs(self.coupling) @ single).reshape(3, -1) > 0).sum(axis=0) > 1

    @cached_property
    def load_drops(self) -> Complexes:
        """(loaded channel, read channel): the drop per unit, per watt and in `imag` per var."""
        drops = load_drops(self.coupling, self._network.impedance_ohm, self.coupling)
        return drops / self.feeder.reference_v**2

    def currents(self, power_va: Complexes) -> tuple[Floats, Floats]:
        """(3, stretches, samples) twice: the signals of the phases, and the neutral's on each."""
        current = (self.coupling @ power_va.T).conj() / self.feeder.reference_v**2
        current = current.reshape(3, self.stretches, -1)
        neutral = np.tensordot(PHASORS, current, axes=1) * self.has_neutral[:, None]
        return current.real, (neutral * PHASORS.conj()[:, None, None]).real

    def behind(self, stretch: int, phases: list[int]) -> Bools:
        """(channels,): those that draw current through the stretch, on any of these phases."""
        rows = self.coupling[np.array(phases) * self.stretches + stretch]
        return np.asarray(abs(rows).sum(axis=0) > 0)
