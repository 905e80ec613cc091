"""Between the method's sets of meters and the named buses and branches of a `Topology`."""

from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats, Ints
from gridpipe.likelihood.model.estimate import ROOT, Estimate, nest
from gridpipe.likelihood.model.observations import NO_METER, Observations
from gridpipe.likelihood.model.phasing import PhaseRecords, Phasing, secondary_connections
from gridpipe.network import Network
from gridpipe.network.levels import EUROPEAN_V
from gridpipe.network.phases import (
    ALL_PHASES,
    LAGGING,
    LEADING,
    phase_names,
    phase_numbers,
    sequence_impedance,
)
from gridpipe.results import MeterSamples


def tree_tables(
    samples: MeterSamples, estimate: Estimate, phase_confidence: Floats
) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    """The root bus, the reported branches, and the channels with their places.

    A bus takes the name of the first meter on it. Junctions are J1, J2, ..., largest first.
    """
    observed, feeds = estimate.observed, estimate.feeds[~estimate.is_source]
    parent, lowest = nest(feeds)
    names = dict(zip(lowest[::-1], observed.meter_ids[::-1], strict=True))
    for head in samples.channels["meter_id"][~observed.is_customer]:
        names[ROOT] = head
    taken = {meter.casefold() for meter in samples.meter_ids}
    unused = (name for n in count(1) if (name := f"J{n}").casefold() not in taken)
    for bus in [ROOT, *np.lexsort((feeds.argmax(axis=1), -feeds.sum(axis=1)))]:
        if bus not in names:
            names[bus] = next(unused)
    branches = pd.DataFrame(
        {
            "from_bus": [names[bus] for bus in parent],
            "to_bus": [names[bus] for bus in range(len(parent))],
        },
        dtype=object,
    )
    clock, phase = _as_wound(samples, estimate)
    channel_bus = np.where(observed.meter == NO_METER, ROOT, lowest[observed.meter])
    channels = samples.channels[["meter_id", "channel"]].assign(
        bus=[names[bus] for bus in channel_bus],
        phase=phase_names(phase, "ABC"),
        phase_confidence=np.where(estimate.phasing.phase == ALL_PHASES, np.nan, phase_confidence),
    )
    return (
        names[ROOT],
        branches.assign(**impedance_columns(estimate), clock=clock * estimate.shifts(feeds)),
        channels,
    )


def _as_wound(samples: MeterSamples, estimate: Estimate) -> tuple[int, Ints]:
    """The clock number of the delta-wye banks, and each channel's connection on its own level.

    Only the records can tell the clock numbers apart. Without them it is the region's usual one.
    """
    phase, recorded = estimate.phasing.phase, PhaseRecords.of(samples).recorded
    if not estimate.shifted.any():
        return 0, phase
    named = {
        clock: np.where(
            estimate.shifted, secondary_connections(estimate.phasing.rotation, clock)[phase], phase
        )
        for clock in (LEADING, LAGGING)[:: 1 if samples.reference_v == EUROPEAN_V else -1]
    }
    return max(named.items(), key=lambda each: np.count_nonzero(each[1] == recorded))


def impedance_columns(estimate: Estimate) -> dict[str, Floats]:
    """Of the reported branches."""
    z1, z0 = sequence_impedance(estimate.matrices()[~estimate.is_source])
    if not estimate.phasing.unbalanced:
        z0 = np.full(len(z1), complex(np.nan, np.nan))
    columns = {"r_ohm": z1.real, "x_ohm": z1.imag, "r0_ohm": z0.real, "x0_ohm": z0.imag}
    return {name: np.maximum(values, 0) for name, values in columns.items()}


def read_estimate(
    observed: Observations,
    root_bus: str,
    branches: pd.DataFrame,
    channels: pd.DataFrame,
    rotation: str,
) -> Estimate:
    """From tables as a `Topology` has them. The branches keep their order."""
    network = Network.from_branches(root_bus, branches)
    first_channel = np.unique(observed.meter, return_index=True)[1][-len(observed.meter_ids) :]
    feeds = network.paths[network.index(channels["bus"])[first_channel]].T
    phase = phase_numbers(channels["phase"], "ABC")
    for clock in (LAGGING, LEADING):
        behind = observed.by_channel(feeds[network.clock == clock]).any(axis=0)
        to_primary = np.append(np.argsort(secondary_connections(rotation, clock)[:-1]), ALL_PHASES)
        phase = np.where(behind, to_primary[phase], phase)
    start = Estimate.without_branches(observed, Phasing(phase, rotation))
    gain = start.gain * np.asarray(channels.get("power_gain", 1.0), float)
    return replace(start.with_matrices(feeds, network.impedance_ohm), gain=gain)
