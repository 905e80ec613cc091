"""How the regulators answer a further load, at the worst for one voltage limit.

A regulator cancels a change s in its signal, but for what its band allows. Where in the band it
will then stand is not known. So of a change towards the limit, up to the whole band remains, and of
a change away from it, nothing. A regulator whose rule is not known does not answer.
"""

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.model.answers.source_impedance import behind_source
from gridpipe.model.controls import carried_shares, setting_range
from gridpipe.network.coupling import coupling, load_drops
from gridpipe.network.devices import VOLTAGE
from gridpipe.network.feeder import Feeder
from gridpipe.network.source import SourceImpedance


class Regulation:
    def __init__(self, feeder: Feeder, source: SourceImpedance) -> None:
        self._feeder, devices, count = feeder, feeder.devices, len(feeder.channels)
        self._ruled = np.flatnonzero((devices.signal == VOLTAGE) & ~devices.is_capacitor)
        if len(self._ruled):
            network = behind_source(feeder.with_device_channels, source.z1_ohm, source.z0_ohm)
            every = coupling(network)
            ohm = load_drops(every[:, count:], network.impedance_ohm, every[:, :count]).real
            ohm += (carried_shares(feeder)[:, :count].T.conj() * devices.compensator_ohm).real
            self._per_w = ohm / feeder.reference_v**2

    def change_v(self, exported_w: Floats, sign: int) -> Floats:
        """What the taps add to the voltages. Both are (loads, channels). sign: as in `Limit`."""
        feeder, devices, count = self._feeder, self._feeder.devices, exported_w.shape[1]
        if not len(self._ruled):
            return np.zeros(exported_w.shape)
        lowest, highest = setting_range(devices)
        spare = devices.lowest - lowest if sign > 0 else highest - devices.highest
        rise = np.pad(exported_w @ self._per_w, ((0, 0), (count, 0)))
        for k in self._ruled:
            towards, band = sign * rise[:, count + k], devices.high[k] - devices.low[k]
            cancelled = np.where(towards > 0, np.clip(towards - band, 0, spare[k]), towards)
            rise -= np.outer(sign * cancelled, feeder.device_effects[k])
        return rise[:, :count] * feeder.network.source_response.sum(axis=1) * feeder.reference_v
