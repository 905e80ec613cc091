"""What each channel is: the head or a load, a whole meter or one of its phases."""

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.cleaning import robust
from gridpipe.cleaning.panel import Panel, name_some
from gridpipe.errors import FeederError
from gridpipe.findings import Findings

# A meter measures the whole feeder if its power follows the sum of the others' this closely, from
# sample to sample, and by about one to one. Unmetered loads and losses make up the rest.
HEAD_CORRELATION = 0.8
HEAD_SLOPE = (0.85, 1.3)
# With fewer other meters, a customer can resemble their sum by chance.
MIN_METERS_UNDER_HEAD = 3
# Line losses and meter errors account for up to this share of what the head delivers.
USUAL_LOSSES = 0.05
# Real phases never carry exactly equal power in this share of the samples.
REPEATED_SHARE = 0.95


def feeder_register(feeder_id: str, meters: pd.DataFrame | None, read: set[str]) -> pd.DataFrame:
    """The meters table's rows for this feeder, by meter ID. `read`: the IDs that have readings."""
    if meters is None:
        meters = pd.DataFrame({"meter_id": pd.Series(dtype=object)})
    defaults = {"feeder_id": "", "is_head": pd.NA, "phases": 0, "phase": ""}
    meters = meters.assign(**{k: v for k, v in defaults.items() if k not in meters})
    own = meters["feeder_id"] == feeder_id
    unassigned = meters["feeder_id"] == ""
    register = pd.concat([meters[own], meters[unassigned]]).drop_duplicates("meter_id")
    # A table without feeders may list a whole fleet, whose other meters are not missing here.
    is_read = register["meter_id"].isin(read)
    if is_read.mean() <= 0.5:
        register = register[is_read | (register["feeder_id"] == feeder_id)]
    return register.astype({"is_head": "boolean"}).set_index("meter_id")


def describe_channels(panel: Panel, register: pd.DataFrame) -> None:
    """Give `panel.channels` all its columns, merging the rows that make one channel."""
    known = register.reindex(panel.meter_of)
    recorded = known["phase"].fillna("").to_numpy(dtype=object)
    phases = known["phases"].astype(float).fillna(0).to_numpy(dtype=np.int64)
    panel.channels = panel.channels.assign(
        is_head=panel.meter_of == _find_head(panel, register),
        phases=np.where((phases == 0) & (recorded != ""), 1, phases),
        recorded_phase=np.where(phases == 3, "", recorded),
    )
    labelled = panel.channels["channel"].to_numpy() != ""
    spare = np.zeros(len(labelled), dtype=bool)
    description = {name: column.to_numpy(copy=True) for name, column in panel.channels.items()}
    repeated = []
    for meter in pd.unique(panel.meter_of[labelled]):
        own = np.flatnonzero(panel.meter_of == meter)
        parts = own[labelled[own]]
        is_head = description["is_head"][own[0]]
        if not is_head and _repeats_total(panel, parts):
            repeated.append(meter)
            _merge(panel, own, robust.mean(panel.values[1:, :, parts], axis=2))
            phases = 3
        elif is_head or _reports_each_phase(panel, parts):
            description["phases"][parts] = 1
            description["recorded_phase"][parts] = description["channel"][parts]
            spare[own] = ~labelled[own] & ~np.isnan(panel.voltage[:, parts]).all()
            continue
        else:
            given = description["phases"][own[0]]
            phases = 3 if given == 3 or _overlap(panel.rows[:, parts] > 0) else 1
            latest = parts[
                np.argmax([np.flatnonzero(panel.rows[:, c]).max(initial=0) for c in parts])
            ]
            if phases == 1 and not description["recorded_phase"][own[0]]:
                description["recorded_phase"][own[0]] = description["channel"][latest]
            _merge(panel, own, _total_power(panel, own, labelled[own]))
        description["channel"][own[0]], description["phases"][own[0]] = "", phases
        if phases == 3:
            description["recorded_phase"][own[0]] = ""
        spare[own[1:]] = True
    panel.channels = pd.DataFrame(description)
    _report_unmetered(panel, spare)
    panel.drop_channels(spare, "total beside its phases")
    panel.values[1:, :, panel.is_head] = np.nan
    if repeated:
        panel.note(
            "assumption",
            f"Each phase of {name_some(repeated)} shows the same power, which was taken as the "
            "meter's total.",
        )


def _overlap(present: Bools) -> bool:
    """Whether these columns are mostly read together, rather than one after the other."""
    count = present.sum(axis=1)
    return bool((count > 1).sum() > (count == 1).sum())


def _reports_each_phase(panel: Panel, parts: Ints) -> bool:
    return all(_overlap(~np.isnan(values[:, parts])) for values in panel.values[:2])


def _repeats_total(panel: Panel, parts: Ints) -> bool:
    """Equal power beside unequal voltages. Where both are equal, the feeder is just balanced."""
    voltage, power = panel.values[:2, :, parts]
    loaded = (np.abs(power) > 0).any(axis=1) & ~np.isnan(power).any(axis=1)
    if len(parts) < 2 or not loaded.any():
        return False
    same_power = (np.ptp(power[loaded], axis=1) == 0).mean() > REPEATED_SHARE
    return bool(same_power and (np.ptp(voltage[loaded], axis=1) > 1e-6).any())


def _total_power(panel: Panel, own: Ints, labelled: Bools) -> Floats:
    """(2, samples): the row without a phase where it has a value, or else the phases' sum."""
    power = panel.values[1:, :, own]
    total = _combine(power[:, :, labelled], summed=True)
    return total if labelled.all() else np.where(np.isnan(power[..., 0]), total, power[..., 0])


def _combine(values: Floats, summed: bool) -> Floats:
    """Sum or mean over the last axis; NaN where fewer columns than usual were read."""
    count = (~np.isnan(values)).sum(axis=-1)
    usual = np.median(count[count > 0]) if count.any() else 1
    total = robust.filled(values).sum(axis=-1) if summed else robust.mean(values, axis=-1)
    return np.where(count >= usual, total, np.nan)


def _merge(panel: Panel, own: Ints, power: Floats) -> None:
    """Make the first of a meter's columns the whole meter, with the mean of its voltages."""
    voltage = panel.voltage[:, own]
    if len(own) > 1:
        # A phase that is dead or missing must not pull the mean.
        voltage = np.where(voltage > 0, voltage, np.nan)
    panel.voltage[:, own[0]] = _combine(voltage, summed=False)
    panel.values[1:, :, own[0]] = power
    panel.marks[:, own[0]] = panel.marks[:, own].max(axis=1)
    panel.rows[:, own[0]] = panel.rows[:, own].sum(axis=1)
    panel.rows[:, own[1:]] = 0


def _find_head(panel: Panel, register: pd.DataFrame) -> str | None:
    given = sorted(register.index[register["is_head"].fillna(False).to_numpy(dtype=bool)])
    heads = [meter for meter in given if meter in panel.meter_of]
    if len(heads) > 1:
        raise FeederError(
            f"Feeder {panel.feeder_id!r} has {len(heads)} head meters ({name_some(heads)}), and "
            "can have one. Set is_head for one only, or give each its own feeder_id."
        )
    if heads:
        return heads[0]
    read = pd.DataFrame(~np.isnan(panel.values[:2]).all(axis=1).T, columns=["voltage", "power"])
    read = read.groupby(panel.meter_of).any()
    undeclared = register["is_head"].reindex(read.index).isna()
    voltage_only = list(read.index[undeclared & read["voltage"] & ~read["power"]])
    if len(voltage_only) == 1 and read["power"].any() and not given:
        head, why = voltage_only[0], "it alone reports voltage and no power"
    elif (summing := _summing_meter(panel)) is not None and undeclared[summing]:
        head, why = summing, "its power is about the sum of the others'"
    else:
        return None
    panel.note(
        "assumption",
        f"Meter {head} was taken as the head meter, since {why}. Set is_head in the meters file "
        "to say otherwise.",
    )
    return head


def _meter_power(panel: Panel) -> tuple[Floats, list[str]]:
    """(samples, meters) watts, NaN where a meter gave none, and the meters' IDs."""
    meters, starts = np.unique(panel.meter_of, return_index=True)
    power = np.add.reduceat(robust.filled(panel.power), starts, axis=1)
    whole = np.where(
        panel.channels["channel"].to_numpy()[starts] == "", panel.power[:, starts], np.nan
    )
    power[~np.logical_or.reduceat(~np.isnan(panel.power), starts, axis=1)] = np.nan
    return np.where(np.isnan(whole), power, whole), list(meters)


def _summing_meter(panel: Panel) -> str | None:
    power, meters = _meter_power(panel)
    size = robust.filled(robust.median(np.abs(power)))
    if (size > 0).sum() <= MIN_METERS_UNDER_HEAD:
        return None
    largest = int(size.argmax())
    changes = robust.steps(power)
    own = changes[:, largest]
    rest = robust.filled(changes).sum(axis=1) - own
    own, rest = robust.filled(robust.tamed(np.column_stack([own, rest]))).T
    shared = abs(own @ rest)
    follows = shared > HEAD_CORRELATION * np.sqrt((own @ own) * (rest @ rest))
    return (
        meters[largest]
        if follows and HEAD_SLOPE[0] < shared / (rest @ rest) < HEAD_SLOPE[1]
        else None
    )


def _report_unmetered(panel: Panel, spare: Bools) -> None:
    pass
