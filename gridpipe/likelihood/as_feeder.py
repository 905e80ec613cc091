"""Between the method's sets of meters and the named buses and branches of a `Feeder`."""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.model.estimate import ROOT, Estimate, nest
from gridpipe.likelihood.model.observations import NO_METER, Observations
from gridpipe.likelihood.model.phasing import PhaseRecords, Phasing, secondary_connections
from gridpipe.network.feeder import Feeder
from gridpipe.network.phases import (
    ALL_PHASES,
    LAGGING,
    LEADING,
    phase_names,
    phase_numbers,
    physical,
    sequence_impedance,
)
from gridpipe.results import MeterSamples
from gridpipe.text import fresh_names


def to_feeder(samples: MeterSamples, estimate: Estimate, phase_confidence: Floats) -> Feeder:
    """A bus takes the name of the first meter on it. Junctions are J1, J2, ..., largest first."""
    observed, feeds = estimate.observed, estimate.feeds[~estimate.is_source]
    parent, lowest = nest(feeds)
    names = dict(zip(lowest[::-1], observed.meter_ids[::-1], strict=True))
    for head in samples.channels["meter_id"][~observed.is_customer]:
        names[ROOT] = head
    junctions = fresh_names("J", samples.meter_ids)
    for bus in [ROOT, *np.lexsort((feeds.argmax(axis=1), -feeds.sum(axis=1)))]:
        if bus not in names:
            names[bus] = next(junctions)
    channel_bus = np.where(observed.meter == NO_METER, ROOT, lowest[observed.meter])
    feeder = samples.on_tree(
        names[ROOT],
        from_bus=[names[bus] for bus in parent],
        to_bus=[names[bus] for bus in range(len(parent))],
        bus=[names[bus] for bus in channel_bus],
    )
    clock, phase = PhaseRecords.of(samples).as_wound(estimate.phasing, estimate.shifted)
    feeder = feeder.with_branches(clock=clock * estimate.shifts(feeds)).with_channels(
        phase=phase_names(phase, "ABC"),
        phase_confidence=np.where(estimate.phasing.phase == ALL_PHASES, np.nan, phase_confidence),
    )
    return with_estimate(replace(feeder, rotation=estimate.phasing.rotation), estimate)


def with_estimate(feeder: Feeder, estimate: Estimate) -> Feeder:
    """With the impedances and the gains of an estimate that has the same branches, and a source."""
    z1_ohm, z0_ohm = sequence_impedance(estimate.matrices()[~estimate.is_source])
    feeder = feeder.with_branches(z1_ohm=physical(z1_ohm), z0_ohm=physical(z0_ohm))
    return feeder.with_channels(power_gain=estimate.gain[0])


def to_estimate(observed: Observations, feeder: Feeder) -> Estimate:
    """The branches keep their order."""
    network, rotation = feeder.network, feeder.rotation
    first_channel = np.unique(observed.meter, return_index=True)[1][-len(observed.meter_ids) :]
    feeds = network.paths[network.channel_bus[first_channel]].T
    phase = phase_numbers(feeder.channels.phase, "ABC")
    for clock in (LAGGING, LEADING):
        behind = observed.by_channel(feeds[network.clock == clock]).any(axis=0)
        to_primary = np.append(np.argsort(secondary_connections(rotation, clock)[:-1]), ALL_PHASES)
        phase = np.where(behind, to_primary[phase], phase)
    start = Estimate.without_branches(observed, Phasing(phase, rotation))
    gain = start.gain * feeder.channels.power_gain
    return replace(start.with_matrices(feeds, network.impedance_ohm), gain=gain)
