"""How much more each meter alone could export or import, at unity power factor.

Each voltage limit leaves it some room, and so do the ratings and its fuse. The least holds.

No readings are used here. When the model was built, `window.describe_window` stored each channel's
extreme voltages and its room within the ratings.
"""

import numpy as np
import pandas as pd

from gridpipe.model.answers.limits import WAYS, Way, voltage_limits
from gridpipe.model.answers.services import with_unseen_services
from gridpipe.model.answers.source_impedance import chosen_source
from gridpipe.model.answers.voltage_room import AMOUNTS, PARTS, VoltageRoom
from gridpipe.model.details import Details, Window
from gridpipe.model.grading import grade
from gridpipe.network.feeder import Feeder
from gridpipe.options import HeadroomOptions
from gridpipe.text import some

HEADROOM_COLUMNS = ("meter_id", *(f"{way}_{part}" for way in WAYS for part in PARTS))
ADVICE = {
    "weak": "The model's verdict is weak, and its errors may be larger than it allows for. Use "
    "this answer to screen connections and to plan surveys, not to approve anything.",
    "fair": "The model's verdict is fair, so where there is an interval, decide on its low end.",
}


def headroom(feeder: Feeder, details: Details, options: HeadroomOptions) -> pd.DataFrame:
    """HEADROOM_COLUMNS for each customer's meter. `attrs["notes"]` says what they rest on."""
    details.require_answers(feeder.feeder_id)
    window = details.window
    at_snapshot, services_notes = with_unseen_services(
        feeder.with_settings_at(details.snapshot_time)
    )
    limits, limits_note = voltage_limits(feeder, options)
    source, source_note = chosen_source(feeder, options)
    tables, notes = [], [limits_note, source_note, *services_notes]
    for way in WAYS:
        searches = [
            VoltageRoom(at_snapshot, window, source, limit) for limit in limits if limit.way == way
        ]
        table = _tightest([*(search.by_meter() for search in searches), _rated_room(feeder, way)])
        tables.append(table.add_prefix(f"{way}_"))
        if any(search.margins.already_passed() for search in searches):
            worst = table["limited_by"].iloc[0]
            notes.append(f"There is no room for {way}: meter {worst} is past the limit already.")
    notes += caveats(feeder, details)
    everyone = [meter for meter in details.meter_ids if meter != feeder.head_meter]
    table = pd.concat(tables, axis=1).reindex(pd.Index(everyone, name="meter_id")).reset_index()
    table.attrs["notes"] = tuple(notes)
    return table


def caveats(feeder: Feeder, details: Details) -> list[str]:
    """What any answer on further loads leaves out, and what the verdict means for it."""
    notes = _ratings_notes(feeder, details.window)
    devices, is_ruled = feeder.devices, feeder.devices.signal != ""
    if len(ruled := devices.label[is_ruled & ~devices.is_capacitor]):
        notes.append(f"These answer the new load, beyond their bands: {some(ruled)}.")
    if len(others := devices.label[(devices.step > 0) & (devices.is_capacitor | ~is_ruled)]):
        notes.append(f"These switch as they did in the window, whatever the load: {some(others)}.")
    if advice := ADVICE.get(grade(feeder, details).level):
        notes.append(advice)
    return notes


def _tightest(rooms: list[pd.DataFrame]) -> pd.DataFrame:
    """By meter, the least of each amount, and what limits the least. The first wins a tie."""
    by_meter = pd.concat(rooms).sort_values("kw", kind="stable").groupby(level=0)
    return by_meter[list(AMOUNTS)].min().assign(limited_by=by_meter.head(1)["limited_by"])


def _rated_room(feeder: Feeder, way: Way) -> pd.DataFrame:
    """PARTS by meter. A new load spreads evenly over its channels, so the tightest one decides."""
    channels, column = feeder.channels[feeder.channels.is_customer], list(WAYS).index(way)
    kw = pd.Series(channels.rated_room_w[:, column] / 1e3, channels.meter_id)
    kw *= kw.groupby(level=0).transform("size")
    # The other feeders on a shared supply may leave nothing of its rating.
    low_kw = 0.0 if _shared_supply(feeder) else kw
    parts = (kw, low_kw, kw, [cause or None for cause in channels.rated_by[:, column]])
    return pd.DataFrame(dict(zip(PARTS, parts, strict=True)))


def _shared_supply(feeder: Feeder) -> list[str]:
    """The rated branches above the root that carry other feeders' load too."""
    above = feeder.supply.branches
    return list(above.name[above.shared & above.is_rated])


def _ratings_notes(feeder: Feeder, window: Window) -> list[str]:
    branches = feeder.branches
    rated, above = int(branches.is_rated.sum()), int(feeder.supply.branches.is_rated.sum())
    notes = ["The ratings of lines and transformers are left out, since no records give them."]
    if rated or above:
        load = "metered load alone" if pd.isna(window.unmetered_kwh) else "load at the head"
        notes = [
            f"The records' ratings are included, against the {load}, for {rated} of the "
            f"{len(branches)} branches and for {above or 'none'} above them."
        ]
    if shared := _shared_supply(feeder):
        notes.append(
            f"Other feeders hang on {some(shared)} too. Their load is not known, so the intervals "
            "start at 0. Learn them all as one feeder to count it."
        )
    fuses = feeder.meters.fuse_a[feeder.meters.is_customer]
    if unknown := np.isnan(fuses).sum():
        notes.append(
            f"The service fuses of {unknown} of the {len(fuses)} meters are left out, "
            "and may allow less. Give them as fuse_a in the meters file."
        )
    return notes
