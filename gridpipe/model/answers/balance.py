"""Phase moves: the few single-phase customers whose move most evens out the voltages.

The measure is the customers' mean squared voltage difference from the mean of the head's phases,
over the window. Moves are chosen one at a time in the linear model. The full power flow then says
what each gains, and only those are kept that it bears out.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Complexes, Floats, Ints
from gridpipe.findings import SURE
from gridpipe.model.answers.operation import Baseline
from gridpipe.model.answers.source_impedance import behind_source, phase_currents
from gridpipe.network import Network
from gridpipe.network.coupling import coupling, load_drops
from gridpipe.network.feeder import Feeder
from gridpipe.network.power_flow import solve_power_flow
from gridpipe.network.source import SourceImpedance
from gridpipe.text import some

MOST_TIMES = 500
MOST_CANDIDATES = 150  # those with the largest loads
# A move that lowers the measure by less than this share is within the model's errors.
LEAST_GAIN = 0.005
TITLES = {
    "rms_difference_v": "RMS voltage difference from the head, in V",
    "lowest_v": "Lowest voltage, in V",
    "highest_v": "Highest voltage, in V",
    "unbalance_percent": "Largest departure of a phase from the mean of the three, in %",
    "losses_kw": "Mean losses, in kW",
}


def balance(baseline: Baseline, source: SourceImpedance, moves: int) -> pd.DataFrame:
    """`meter_id, from_phase, to_phase`, the best first. `attrs` has the `notes` and `figures`."""
    feeder = baseline.feeder
    rows = np.random.default_rng(0).permutation(len(baseline.times))[:MOST_TIMES]
    street = _Street(feeder, source, baseline.power_va[rows])
    before = phase = feeder.network.channel_phase
    first = last = street.figures(phase)
    chosen, allowed = [], _possible_moves(feeder)
    for channel, to in street.best_moves(allowed, moves):
        moved = np.where(np.arange(len(phase)) == channel, to, phase)
        figures = street.figures(moved)
        if figures["rms_difference_v"] ** 2 < (1 - LEAST_GAIN) * last["rms_difference_v"] ** 2:
            phase, last = moved, figures
            names = feeder.rotation[before[channel]], feeder.rotation[to]
            chosen.append((feeder.channels.meter_id[channel], *names))
    table = pd.DataFrame(chosen, columns=["meter_id", "from_phase", "to_phase"])
    notes = ["No possible move of one customer would lower the voltage differences."]
    if chosen:
        notes = [
            f"{title}: {first[name]:,.2f} before, and {last[name]:,.2f} after."
            for name, title in TITLES.items()
        ]
        notes.append("Check on site that the main has the new phase where each service leaves it.")
    if (held := _is_single_phase(feeder) & ~allowed.any(axis=1)).any():
        notes.append(
            f"Left where they are: {some(feeder.channels.meter_id[held].tolist())}. Their phase is "
            "in doubt, or no meter shows that their main or their transformer has another."
        )
    table.attrs = {"notes": tuple(notes), "figures": {"before": first, "after": last}}
    return table


class _Street:
    """The feeder behind its source impedance. power_va: (times, channels)."""

    def __init__(self, feeder: Feeder, source: SourceImpedance, power_va: Complexes) -> None:
        self.feeder, self.power_va = feeder, power_va
        self.network = behind_source(feeder.network, source.z1_ohm, source.z0_ohm)
        mean_v = np.array(feeder.supply.mean_v)
        mean_a = phase_currents(feeder.network, feeder.channels.mean_power_va, mean_v.mean())
        self.source_v = mean_v + source.drop_v(mean_a[None])[0]

    def figures(self, phase: Ints) -> dict[str, float]:
        """With the channels on these phases, by the full power flow. Extremes are less 1%."""
        network, is_customer = self._with_head(phase), self.feeder.channels.is_customer
        power_va = np.pad(self.power_va, ((0, 0), (0, 3)))
        flow = solve_power_flow(network, power_va, self.source_v, tolerance=1e-9)
        scale = network.source_response.sum(axis=1)[:-3]
        volts, head_v = (flow.channel_v[:, :-3] / scale)[:, is_customer], flow.channel_v[:, -3:]
        bus_v, current_a = np.abs(flow.bus_voltages()), flow.bus_currents()[:, 2:]
        bus_v = bus_v[:, 1:][:, network.phases_fed[1:].all(axis=1)]
        unbalance = np.abs(bus_v / bus_v.mean(axis=2, keepdims=True) - 1).max(axis=(1, 2))
        drop_v = np.einsum("bpq,tbq->tbp", network.impedance_ohm[1:], current_a)
        difference_v = volts - head_v.mean(axis=1, keepdims=True)
        return {
            "rms_difference_v": float(np.sqrt(np.mean(difference_v**2))),
            "lowest_v": float(np.quantile(volts.min(axis=1), 0.01)),
            "highest_v": float(np.quantile(volts.max(axis=1), 0.99)),
            "unbalance_percent": float(100 * np.quantile(unbalance, 0.99)),
            "losses_kw": float((drop_v * current_a.conj()).real.sum(axis=(1, 2)).mean() / 1e3),
        }

    def _with_head(self, phase: Ints, more: Ints | None = None) -> Network:
        """With a channel on each phase of `more` channels' buses, and then of the head's."""
        bus = self.network.channel_bus
        extra = np.append(bus[:0] if more is None else bus[more], 1)
        return replace(
            self.network,
            channel_bus=np.r_[bus, extra.repeat(3)],
            channel_phase=np.r_[phase, np.tile(range(3), len(extra))],
        )

    def best_moves(self, allowed: Bools, count: int) -> list[tuple[int, int]]:
        """Each one's channel and new phase. allowed: `_possible_moves`."""
        phase, channels = self.network.channel_phase, len(self.feeder.channels)
        size = np.abs(self.power_va).mean(axis=0) * allowed.any(axis=1)
        movable = np.argsort(-size)[: min(MOST_CANDIDATES, np.count_nonzero(size))]
        network = self._with_head(phase, movable)
        every, volts = coupling(network), self.source_v.mean()
        # By each channel's load, how much lower each one reads than the mean of the head's phases.
        drops = load_drops(every, network.impedance_ohm, every) / volts
        drops -= drops[:, -3:].mean(axis=1, keepdims=True)
        unloaded_v = volts - network.phase_shares @ self.source_v
        lower_v = (self.power_va.conj() @ drops[:channels]).real + unloaded_v

        place, is_customer = np.arange(channels), self.feeder.channels.is_customer
        moves: list[tuple[int, int]] = []

        def change_v(channel: int, to: int, read: Ints) -> Floats:
            return np.outer(
                self.power_va[:, channel].conj(), (drops[to] - drops[channel])[read]
            ).real

        def measure(channel: int, to: int) -> float:
            read = np.where(place == channel, to, place)[is_customer]
            return float(np.square(lower_v[:, read] + change_v(channel, to, read)).mean())

        options = {
            (int(channel), int(channels + 3 * k + new)): int(new)
            for k, channel in enumerate(movable)
            for new in np.flatnonzero(allowed[channel])
        }
        while options and len(moves) < count:
            channel, to = best = min(options, key=lambda move: measure(*move))
            moves.append((channel, options[best]))
            lower_v += change_v(channel, to, np.arange(len(drops)))
            place[channel] = to
            options = {move: new for move, new in options.items() if move[0] != channel}
        return moves


def _is_single_phase(feeder: Feeder) -> Bools:
    channels, is_on_one = feeder.channels, np.isin(feeder.network.channel_phase, range(3))
    return is_on_one & channels.is_customer & (channels.channel == "")


def _possible_moves(feeder: Feeder) -> Bools:
    """(channels, 3). A meter's phase must be sure, and its main must have several of its supply's.

    A main that feeds one phase may have no other.
    """
    network, channels = feeder.network, feeder.channels
    meters = feeder.meters_fed
    main = network.channel_bus.copy()
    while (on_service := (main > 0) & (meters[main] == 1)).any():
        main[on_service] = network.parent[main[on_service] - 1]
    supply = feeder.transformer_above[network.channel_bus] + 1
    has_several = network.phases_fed.sum(axis=1) > 1
    is_free = _is_single_phase(feeder) & (channels.phase_confidence >= SURE)
    is_free &= has_several[main] & has_several[supply]
    is_other = network.channel_phase[:, None] != np.arange(3)
    return is_free[:, None] & is_other & (network.phases_fed[supply] | network.phases_fed[main])
