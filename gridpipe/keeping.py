"""When a feeder's window moves on: whether its tree can be kept, and its buses' names if not."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from gridpipe.model.alerts.faults import new_faults
from gridpipe.model.alerts.signatures import Signatures
from gridpipe.model.grid_model import GridModel
from gridpipe.network.feeder import Feeder
from gridpipe.results import MeterSamples, Topology
from gridpipe.text import fresh_names

# A search is overdue once it has not seen this share of the window's samples.
OVERDUE_SHARE = 0.5
# A meter's voltage error on the new days calls for a search from this many times its usual one.
WORSE_FIT = 3.0
# The time of one change is estimated anew from each window, and differs by up to this.
SAME_CHANGE = pd.Timedelta(days=1)


@dataclass(frozen=True)
class CurrentTree:
    """The current model and its topology. searched: the first and last sample of its search."""

    model: GridModel
    topology: Topology
    searched: tuple[pd.Timestamp, pd.Timestamp]


def reason_to_search(samples: MeterSamples, current: CurrentTree, has_failed: bool) -> str:
    """Why the current tree will not do for these samples, or "" if it will.

    has_failed: the feeder's last run gave no good model.
    """
    before, (first, last) = current.model.samples(), current.searched
    is_read = ("has_voltage", "has_power", "has_reactive")
    if not before.channels.equals(samples.channels) or any(
        (getattr(before, name) != getattr(samples, name)).any() for name in is_read
    ):
        return "the meters have changed"
    is_new = (samples.times < first) | (samples.times > last)
    if not is_new.any():
        return "the window is the one that was searched"
    if samples.earlier.size and samples.times[0] > first + SAME_CHANGE:
        reason = "the voltages depend differently on the loads"
    elif has_failed:
        reason = "the last run failed"
    elif _fits_worse(samples, current.model.feeder, is_new):
        reason = "the tree does not fit the new readings"
    else:
        return "a full search is overdue" if is_new.mean() > OVERDUE_SHARE else ""
    # A fault changes the voltages too, and shows best in the tree from before it.
    signatures = Signatures(current.model.feeder)
    return "" if new_faults(samples, signatures, current.topology.power_lag_weights) else reason


def _fits_worse(samples: MeterSamples, feeder: Feeder, is_new: np.ndarray) -> bool:
    new = samples.at(is_new).with_a_voltage().without_steps(feeder)
    if not len(new.times):
        return False
    prediction = feeder.predict(new.filled_power_va(), new.voltage_v)
    squares = pd.DataFrame((new.voltage_v[prediction.rows] - prediction.predicted_v) ** 2)
    usual_v = np.fmax(feeder.channels.error_v, np.nanmedian(feeder.channels.error_v))
    return bool((np.sqrt(squares.mean()) > WORSE_FIT * usual_v).any())


def with_earlier_names(topology: Topology, earlier: Feeder) -> Topology:
    """Each junction takes the name of the earlier one that fed most nearly the same meters.

    A new one gets a name that neither tree has. A bus with a meter is named after that.
    """
    feeder = topology.feeder
    meters = pd.Index(feeder.meters.meter_id).union(pd.Index(earlier.meters.meter_id))
    (names, fed), (earlier_names, earlier_fed) = (_junctions(f, meters) for f in (feeder, earlier))
    both = fed @ earlier_fed.T
    share = both / (np.add.outer(fed.sum(axis=1), earlier_fed.sum(axis=1)) - both)
    pairs = zip(*linear_sum_assignment(share**2, maximize=True), strict=True)
    kept = {names[new]: earlier_names[old] for new, old in pairs if share[new, old] > 1 / 2}
    unused = fresh_names("J", (*meters, *earlier.network.buses))
    renamed = {name: kept.get(name) or next(unused) for name in names}
    return replace(topology, feeder=feeder.renamed(renamed))


def _junctions(feeder: Feeder, meters: pd.Index) -> tuple[list[str], np.ndarray]:
    """The names of the buses that are not a meter's, and (those, meters), which each feeds."""
    network = feeder.network
    at_bus = np.zeros((len(network.buses), len(meters)), np.float32)
    at_bus[network.index(feeder.meters.bus), meters.get_indexer(feeder.meters.meter_id)] = 1
    is_junction = ~pd.Index(network.buses).isin(meters)
    return list(np.array(network.buses, object)[is_junction]), network.subtree_sums(at_bus)[
        is_junction
    ]
