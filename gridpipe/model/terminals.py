"""Three-phase homes that report three voltages and one total power: their terminals' order.

The tree is learned from the mean of the three. What is left, each terminal's difference from that
mean, steps alike in neighbours on the same phase, because they share its main and the neutral.
"""

from itertools import permutations

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from gridpipe.arrays import Floats, Ints
from gridpipe.findings import SURE
from gridpipe.model.answers.window import fitted_flow, terminal_shares
from gridpipe.network.feeder import Feeder
from gridpipe.results import MeterSamples

ORDERS = np.array(list(permutations(range(3))))
# Steps are not independent, nor Gaussian. So many of them count as one sample.
STEPS_PER_SAMPLE = 10


def unbalance_steps(samples: MeterSamples, channels: Ints) -> Floats:
    """(samples - 1, channels, terminals): the changes in `terminal_shares`, and 0 over a gap."""
    steps = np.diff(terminal_shares(samples, channels), axis=0)
    read = ~np.isnan(np.diff(samples.voltage_v[:, channels], axis=0))
    return steps * (read & (np.diff(samples.steps) == 1)[:, None])[:, :, None]


def with_phase_orders(feeder: Feeder, samples: MeterSamples) -> Feeder:
    """With the `phase_order` of every meter with three voltages, where it is sure."""
    channels = feeder.channels
    sure = pd.Series(np.where(channels.phase_confidence >= SURE, channels.phase, ""))
    names = sure.groupby(channels.meter_id).transform("sum").to_numpy(object)
    names[[len(name) != 3 or len(set(name)) != 3 for name in names]] = ""

    three = (samples.unbalance.groupby("meter_id")[list("abc")].std() > 0).all(axis=1)
    homes = np.flatnonzero(np.isin(channels.meter_id, three.index[three]))
    zone = feeder.transformer_above[feeder.network.channel_bus[homes]]
    modelled = _modelled_steps(feeder, samples, homes) if feeder.unbalanced and len(homes) else None
    for own in (zone == each for each in np.unique(zone)):
        steps = unbalance_steps(samples, homes[own])
        if modelled is not None:
            order, chance = _aligned(steps, modelled[:, own])
        else:  # the head names the phases, or else the order that most meters share
            first = np.argmax(channels.is_head[homes[own]])
            order, chance = _aligned(steps, steps[:, [first]] * np.eye(own.sum())[first, :, None])
            if not channels.is_head[homes[own]].any():
                usual, times = np.unique(order, axis=0, return_counts=True)
                order = np.argsort(usual[times.argmax()])[order]
        letters = np.array(list(feeder.rotation), object)[order].sum(axis=1)
        names[homes[own]] = np.where(chance >= SURE, letters, "")
    return feeder.with_channels(phase_order=names)


def _modelled_steps(feeder: Feeder, samples: MeterSamples, homes: Ints) -> Floats:
    """Like `unbalance_steps`, by phase, from the other meters' loads and voltages."""
    bus, further = feeder.network.channel_bus[homes].repeat(3), ((0, 0), (0, 3 * len(homes)))
    network = feeder.network.with_further_channels(bus, np.tile(range(3), len(homes)))
    measured_v = np.pad(samples.voltage_v, further, constant_values=np.nan)
    model_v = fitted_flow(network, np.pad(samples.filled_power_va(), further), measured_v)[1]
    steps = np.diff(np.log(model_v[:, -len(bus) :]), axis=0).reshape(-1, len(homes), 3)
    return np.nan_to_num(steps - steps.mean(axis=2, keepdims=True))


def _aligned(steps: Floats, named: Floats) -> tuple[Ints, Floats]:
    """(homes, 3): each terminal's phase. And (homes,): the chance that all three are right.

    named: like the steps but by phase, or 0 where nothing is known. Each home follows that, or the
    neighbour whose steps tell the orders apart most clearly.
    """
    count, homes = steps.shape[:2]
    steps, named = (
        each / (np.linalg.norm(each, axis=(0, 2), keepdims=True) + 1e-30) for each in (steps, named)
    )
    flat = steps.reshape(count, -1)
    between = (flat.T @ flat).reshape(homes, 3, homes, 3).transpose(0, 2, 1, 3)
    products = np.concatenate([np.einsum("thp,thq->hpq", named, steps)[None], between])
    # (1 + homes, homes, orders): the correlation, with terminal k on the other's order[k].
    correlation = products[:, :, ORDERS, np.arange(3)].sum(axis=3).clip(0, 0.999)
    evidence = -count / STEPS_PER_SAMPLE * np.log1p(-(correlation**2))
    chance = 1 / np.exp(evidence - evidence.max(axis=2, keepdims=True)).sum(axis=2)
    margin = np.diff(np.sort(evidence, axis=2)[:, :, -2:])[:, :, 0]
    tree = minimum_spanning_tree(np.pad(1 / (1 + margin), ((0, 0), (1, 0))))
    visited, parent = breadth_first_order(tree, 0, directed=False)
    order, right = np.tile(range(3), (1 + homes, 1)), np.ones(1 + homes)
    for node in visited[1:]:
        pair = parent[node], node - 1
        order[node] = order[parent[node]][ORDERS[evidence[pair].argmax()]]
        right[node] = right[parent[node]] * chance[pair]
    return order[1:], right[1:]
