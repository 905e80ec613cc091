"""The services of meters without power, which no reading shows.

No known current flows between such a meter and the nearest path to one with power, so the model
has it on that path. A new load there would pass through its service all the same.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from gridpipe.findings import Z_95
from gridpipe.network.feeder import Feeder
from gridpipe.network.parts import ERROR_DRAWS, Branches
from gridpipe.text import fresh_names, some


def with_unseen_services(feeder: Feeder) -> tuple[Feeder, list[str]]:
    """With a branch to each of those meters that the records do not give one, and a note on it.

    It is like the part of a path that a meter with power shares with no other such: their mean,
    with an error by which it may be as long as the longest.
    """
    network, branches, channels = feeder.network, feeder.branches, feeder.channels
    with_power = channels.meter_id[channels.mean_power_va != 0]
    has_power = np.isin(channels.meter_id, with_power)
    known = network.index(feeder.meters.bus[np.isin(feeder.meters.meter_id, with_power)])
    feeds_known = network.count_fed(known)[1:]
    is_recorded = np.append(False, (feeds_known == 0) & (branches.status != ""))
    unseen = channels.is_customer & ~has_power & ~is_recorded[network.channel_bus]
    if not (unseen.any() and len(known)):
        return feeder, []

    z_ohm = np.column_stack([branches.z1_ohm, branches.z0_ohm])
    own_ohm = network.path_sums(z_ohm * (feeds_known == 1)[:, None])[known]
    mean_ohm, longest_ohm = own_ohm.mean(axis=0), own_ohm[own_ohm[:, 0].real.argmax()]
    meter_ids, first, service = np.unique(
        channels.meter_id[unseen], return_index=True, return_inverse=True
    )
    signs = np.random.default_rng(0).choice([-1, 1], (len(meter_ids), ERROR_DRAWS, 1))
    services = Branches.of(
        from_bus=channels.bus[unseen][first],
        to_bus=list(islice(fresh_names("service", network.buses), len(meter_ids))),
        base_v=feeder.base_v[network.channel_bus[unseen][first]],
        z1_ohm=mean_ohm[0],
        z0_ohm=mean_ohm[1],
        errors_ohm=signs * (longest_ohm - mean_ohm) / Z_95,
    )
    bus = channels.bus.copy()
    bus[unseen] = services.to_bus[service]
    note = (
        f"No power is read at {some(meter_ids.tolist())}, so their services do not show. They are "
        "taken to be like the others."
    )
    return replace(feeder.with_channels(bus=bus), branches=branches + services), [note]
