"""What each channel is: a whole meter or one of its phases, on one phase or three."""

import numpy as np
import pandas as pd

from gridpipe.arrays import Floats, Ints
from gridpipe.cleaning import robust
from gridpipe.cleaning.outages import LIVE_RANGE
from gridpipe.cleaning.register import completed
from gridpipe.cleaning.table import AlignedReadings
from gridpipe.text import some

# Two real loads never carry exactly equal power in this share of the samples.
REPEATED_SHARE = 0.95
# Voltages closer than this are one number, written on each phase.
SAME_VOLTAGE_V = 1e-6


def describe_channels(table: AlignedReadings, register: pd.DataFrame, head: str | None) -> None:
    """Give `table.channels` all its columns, merging the rows that make one channel."""
    known = completed(register.reindex(table.meter_of))
    label = table.channels["channel"].to_numpy(dtype=object, copy=True)
    recorded = known["phase"].to_numpy(dtype=object, copy=True)
    phases = known["phases"].to_numpy(dtype=np.int64, copy=True)
    spare, repeated = np.zeros(len(label), dtype=bool), []
    power_labels, is_head = np.full(len(label), "", dtype=object), table.meter_of == head
    for meter in sorted(pd.unique(table.meter_of[label != ""]), key=lambda name: name == head):
        own = np.flatnonzero(table.meter_of == meter)
        whole, parts = own[0], own[label[own] != ""]
        repeats = meter != head and _repeats_total(table, parts)
        voltages, powers = (_read_together(values[:, parts]) for values in table.values[:2])
        if meter == head:
            # Beside nothing but three-phase totals, only the mean of its phases can be explained.
            by_phase = len(own) == 1 or (voltages and (phases != 3)[~spare & ~is_head].any())
        else:
            by_phase = voltages and powers and not repeats
        if by_phase:
            phases[parts], recorded[parts] = 1, label[parts]
            spare[own] = label[own] == ""
            continue
        if repeats:
            repeated.append(meter)
        if voltages or powers or phases[whole] == 3:
            phases[whole] = 3
        else:
            phases[whole] = 1
            last_read = (table.rows[::-1, parts] > 0).argmax(axis=0)
            recorded[whole] = recorded[whole] or label[parts[last_read.argmin()]]
        if repeats or not powers:
            power_labels[whole] = "".join(
                label[parts[~np.isnan(table.power[:, parts]).all(axis=0)]]
            )
        _merge(table, own, parts, summed=not repeats)
        label[whole], spare[own[1:]] = "", True
    table.channels = table.channels.assign(
        channel=label,
        is_head=is_head,
        phases=np.where((phases == 0) & (recorded != ""), 1, phases),
        recorded_phase=np.where(phases == 3, "", recorded),
        recorded_transformer=known["transformer_id"].to_numpy(dtype=object),
        fuse_a=known["fuse_a"].to_numpy(float),
        power_labels=power_labels,
        **{name: known[name].to_numpy() for name in ("verified", "x", "y")},
    )
    table.drop_channels(spare, "total beside its phases")
    for channel in np.flatnonzero(table.is_head):
        table.mark((np.isnan(table.voltage[:, channel]), channel), "head without voltage")
        table.values[1:, :, channel] = np.nan
    if repeated:
        table.note(
            "assumption",
            f"Each phase of {some(repeated)} shows the same power, which was taken as the "
            "meter's total.",
        )


def phase_unbalance(table: AlignedReadings, times: pd.DatetimeIndex) -> pd.DataFrame:
    """`MeterSamples.unbalance`. Where a voltage was missing or set aside, it is the usual one."""
    own = np.flatnonzero(table.unbalance.any(axis=(0, 1)))
    shares = np.where(np.isnan(table.voltage[:, own]), np.nan, table.unbalance[:, :, own])
    filled = (each.fillna(each.median()).fillna(0) for each in map(pd.DataFrame, shares))
    return pd.DataFrame(
        {
            "timestamp": times.repeat(len(own)),
            "meter_id": np.tile(table.meter_of[own], len(times)),
            **{
                name: each.to_numpy(float).ravel() for name, each in zip("abc", filled, strict=True)
            },
        }
    )


def clear_zero_reactive(table: AlignedReadings) -> None:
    """Take a reactive power that is always 0 as not measured: exports write 0 for no register."""
    reactive = table.values[2]
    zero = (np.fmax.reduce(np.abs(reactive)) == 0) & (table.power > 0).any(axis=0)
    table.channels = table.channels.assign(zero_reactive=zero)
    if zero.any():
        table.mark(zero & (reactive == 0) & (table.marks == 0), "reactive power always zero")
        reactive[:, zero] = np.nan
        table.note(
            "assumption",
            f"The reactive power of {some(pd.unique(table.meter_of[zero]))} is always zero. The "
            "likelihood method takes it as not measured, and the published method as exact.",
        )


def _read_together(values: Floats) -> bool:
    """Whether several columns mostly have values at once, rather than one after the other."""
    count = (~np.isnan(values)).sum(axis=1)
    return bool((count > 1).sum() > (count == 1).sum())


def _repeats_total(table: AlignedReadings, parts: Ints) -> bool:
    """Whether the meter writes its total power on every phase.

    The sign is equal powers with unequal voltages. Where both are equal, the feeder is balanced.
    """
    voltage, power = table.values[:2, :, parts]
    loaded = (np.abs(power) > 0).any(axis=1) & ~np.isnan(power).any(axis=1)
    if len(parts) < 2 or not loaded.any():
        return False
    same_power = (np.ptp(power[loaded], axis=1) == 0).mean() > REPEATED_SHARE
    return bool(same_power and (np.ptp(voltage[loaded], axis=1) > SAME_VOLTAGE_V).any())


def _merge(table: AlignedReadings, own: Ints, parts: Ints, *, summed: bool) -> None:
    """Make the first of a meter's columns the whole meter: mean voltage, and total power."""
    whole, values = own[0], table.values[:, :, parts]
    if len(parts) > 1:
        # The mean with a dead phase would pass for a sag. Make it the dead phase's value instead.
        lowest = np.fmin.reduce(values[0], axis=1, keepdims=True)
        dead = lowest < LIVE_RANGE[0] * np.fmax.reduce(values[0], axis=1, keepdims=True)
        if dead.mean() < 0.5:
            values[0] = np.where(dead, lowest, values[0])
        else:
            values[0][~(values[0] > lowest) & dead] = np.nan
    count = (~np.isnan(values)).sum(axis=2)
    usual = robust.quantile(np.where(count > 0, count, np.nan), 0.9, axis=1)[:, None]
    merged = robust.mean(values, axis=2)
    merged[0][count[0] < usual[0]] = np.nan
    if summed:
        merged[1:] *= np.where(count >= usual, count, np.nan)[1:]
    if whole not in parts:
        total = table.values[:, :, whole]
        merged = np.where(np.isnan(total).all(axis=1, keepdims=True), merged, total)
    if len(parts) > 1:
        live = merged[0] > 0
        for label, volts in zip(table.channels["channel"].iloc[parts], values[0].T, strict=True):
            share = np.nan_to_num(volts[live] / merged[0, live] - 1)
            table.unbalance["ABC".index(label), live, whole] = share
    table.values[:, :, whole] = merged
    table.marks[:, whole] = table.marks[:, own].max(axis=1)
    table.rows[:, whole] = table.rows[:, own].sum(axis=1)
    table.rows[:, own[1:]] = 0
