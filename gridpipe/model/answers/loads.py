"""A user's loads, put on a model's channels and on the phases that they name."""

import numpy as np
import pandas as pd

from gridpipe.arrays import Complexes, Floats
from gridpipe.errors import InputError
from gridpipe.network.feeder import Feeder
from gridpipe.text import count, some

# Phases whose loads differ by less than this share of their mean are balanced.
BALANCED_SHARE = 0.01


def connect_loads(
    feeder: Feeder, readings: pd.DataFrame, times: pd.Index, notes: list[str]
) -> tuple[Feeder, Complexes]:
    """The feeder with its meters on the phases that the loads name, and (times, channels) in VA.

    What was assumed is added to the notes.
    """
    loads = _without_learned_labels(feeder, readings.dropna(subset="p_kw"))
    known = loads["meter_id"].isin(feeder.customers)
    if not known.any():
        raise InputError(
            f"The loads give no power for any meter of {feeder.feeder_id!r}, such as "
            f"{some(feeder.customers, 3)}. Check their IDs."
        )
    if foreign := sorted({*loads["meter_id"][~known]} - {feeder.head_meter}):
        notes.append(f"The model has no place for {some(foreign)}, whose loads are left out.")
    usual_va = feeder.channels.mean_power_va
    feeder = _with_named_phases(feeder, loads[known], notes)

    wide = loads[known].pivot(index="timestamp", columns=["meter_id", "phase"]).reindex(times)
    p_kw, q_kvar = (_by_channel(feeder.channels.frame(), wide[name]) for name in ("p_kw", "q_kvar"))
    absent = np.isnan(p_kw).all(axis=0)
    if len(idle := pd.unique(feeder.channels.meter_id[absent & feeder.channels.is_customer])):
        notes.append(f"The loads have no power for {some(idle)}, which draw nothing.")
    if gaps := int(np.isnan(p_kw[:, ~absent]).sum()):
        notes.append(f"{count(gaps, 'missing power')} took the mean of the meter's others.")
    p_kw = pd.DataFrame(p_kw).pipe(lambda p: p.fillna(p.mean())).fillna(0).to_numpy()
    q_over_p = usual_va.imag.sum() / max(np.abs(usual_va.real).sum(), 1e-9)
    if (np.isnan(q_kvar) & (p_kw > 0)).any():
        notes.append(
            f"Missing reactive power is {q_over_p:.2f} of the consumption, as is usual here."
        )
    q_kvar = np.where(np.isnan(q_kvar), q_over_p * p_kw.clip(min=0), q_kvar)
    return feeder, 1e3 * (p_kw + 1j * q_kvar)


def _without_learned_labels(feeder: Feeder, loads: pd.DataFrame) -> pd.DataFrame:
    """A label says nothing new if it is the meter's phase, or was on the readings it learned from.

    Such a label may have been wrong, or one of three that each repeated the meter's total.
    """
    whole = feeder.channels[feeder.channels.channel == ""].frame().set_index("meter_id")
    own = whole["phase"].where(whole["phase"].str.len() == 1, "")
    learned = [
        (meter, p) for meter, labels in (whole["power_labels"] + own).items() for p in labels
    ]
    is_learned = pd.MultiIndex.from_frame(loads[["meter_id", "phase"]]).isin(learned)
    loads = loads.assign(phase=loads["phase"].mask(is_learned, ""))
    by_channel = loads.groupby(["timestamp", "meter_id", "phase"], as_index=False)
    return by_channel[["p_kw", "q_kvar"]].mean()


def _with_named_phases(feeder: Feeder, loads: pd.DataFrame, notes: list[str]) -> Feeder:
    """A meter that the model knows as a whole gets a channel on each phase that its loads name."""
    channels = feeder.channels.frame()
    whole = channels.index[channels["channel"] == ""]
    row_of = pd.Series(whole, channels["meter_id"][whole])
    labelled = loads[loads["phase"] != ""].drop_duplicates(["meter_id", "phase"])
    read = {*zip(channels["meter_id"], channels["channel"], strict=True)}
    for meter, label in zip(labelled["meter_id"], labelled["phase"], strict=True):
        if not {(meter, label), (meter, "")} & read:
            raise InputError(
                f"The loads put meter {meter!r} on phase {label}, which is none of those that its "
                "readings had. Give its power on those, or without a phase."
            )
    moved = {}
    relabelled = loads["meter_id"].isin(row_of.index.intersection(labelled["meter_id"]))
    for meter, own in loads[relabelled].groupby("meter_id"):
        p_kw = own.pivot(index="timestamp", columns="phase", values="p_kw")
        if not (channels["phase"][row_of[meter]] == "" and _is_balanced(p_kw)):
            _check_move(feeder, row_of[meter], p_kw)
            moved[row_of[meter]] = list(p_kw.columns)
    if not moved:
        return feeder
    names = (f"{channels['meter_id'][row]} on {''.join(to)}" for row, to in moved.items())
    notes.append(f"As the loads say, and unlike the model, these are now connected: {some(names)}.")
    to = pd.Series(moved, channels.index, object).explode()
    return feeder.on_terminals(to.index.to_numpy(), to.fillna(""))


def _is_balanced(p_kw: pd.DataFrame) -> bool:
    """p_kw: by time and label. Its total is all there is to know if the three phases are alike."""
    phases = p_kw.reindex(columns=list("ABC")).dropna()
    spread = phases.max(axis=1) - phases.min(axis=1)
    return len(phases) > 0 and bool((spread <= BALANCED_SHARE * phases.mean(axis=1).abs()).all())


def _check_move(feeder: Feeder, row: int, p_kw: pd.DataFrame) -> None:
    """Raises `InputError` unless the model can say what the channel's load does on those phases."""
    network, labels = feeder.network, list(p_kw.columns)
    meter, rotation = feeder.channels.meter_id[row], feeder.rotation
    if "" in labels or (len(labels) > 1 and (p_kw.count(axis=1) == 1).all()):
        raise InputError(
            f"The loads put meter {meter!r} on different phases at different times, or give its "
            "total beside its phases. Give each arrangement in a file of its own."
        )
    supply = feeder.transformer_above[network.channel_bus[row]] + 1
    there = [name for name in "ABC" if network.phases_fed[supply, rotation.index(name)]]
    shown = feeder.neutral_from_steps or any(feeder.channels.phase[feeder.channels.is_customer])
    if not shown or network.between_phases[row] or not set(labels) <= set(there):
        raise InputError(
            f"The loads put meter {meter!r} on phase {some(labels)}, and the readings have not "
            "shown what a load on that phase does there. Give its power without a phase."
        )


def _by_channel(channels: pd.DataFrame, given: pd.DataFrame) -> Floats:
    """(times, channels). A channel that is not given as such has its share of its meter's total."""
    own = given.reindex(columns=pd.MultiIndex.from_frame(channels[["meter_id", "channel"]]))
    whole = given.columns.get_level_values("phase") == ""
    total, summed = (
        given.loc[:, part].T.groupby("meter_id").sum(min_count=1).T for part in (whole, ~whole)
    )
    total, summed = (
        t.reindex(columns=channels["meter_id"]).to_numpy(float) for t in (total, summed)
    )
    # Beside a phase that is given, one that is not draws nothing, unless the total says otherwise.
    summed = np.where((channels["channel"] == "").to_numpy(), summed, np.nan)
    size = channels.groupby("meter_id").transform("size").to_numpy()
    shared = np.where(np.isnan(total), summed, total) / size
    return np.where(own.notna().any(axis=0), own.to_numpy(float), shared)
