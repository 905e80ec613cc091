"""What the stages leave out of a feeder: kinds of branch, base voltages and mean ratios."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridpipe.arrays import Bools, Floats
from gridpipe.findings import Note
from gridpipe.model import transformers as hidden
from gridpipe.model.banks import with_banks
from gridpipe.model.transformers import TransformerPlaces, find_transformers
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO
from gridpipe.network.feeder import Feeder
from gridpipe.network.levels import ROOT_3, SPLIT_PHASE_V
from gridpipe.network.network import LINE, REGULATOR, TRANSFORMER
from gridpipe.network.parts import Branches
from gridpipe.network.phases import ALL_PHASES
from gridpipe.network.prediction import Prediction
from gridpipe.records.naming import OnRecord
from gridpipe.results import MeterSamples
from gridpipe.text import count, fresh_names, some


def with_levels(
    samples: MeterSamples, feeder: Feeder, prediction: Prediction, on_record: OnRecord
) -> tuple[Feeder, tuple[Note, ...]]:
    """With its transformers, also those that the readings do not show. And what was assumed."""
    channels, branches = _with_legs(samples), feeder.branches
    kind = np.where(np.isin(branches.to_bus, feeder.taps["to_bus"]), REGULATOR, LINE)
    places = find_transformers(feeder, on_record, channels, prediction.power_va)
    if places is None:
        return feeder.with_branches(kind=kind, clock=0), ()

    is_transformer = places.state == hidden.TRANSFORMER
    confidence = places.probability * np.nan_to_num(branches.confidence, nan=1)
    feeder = feeder.with_branches(
        kind=np.where(is_transformer, TRANSFORMER, kind),
        clock=branches.clock * is_transformer,
        transformer_confidence=np.where(is_transformer, confidence, np.nan),
    )
    feeder = with_banks(feeder, channels, places.recorded)
    feeder = _with_unseen_transformers(feeder, places.unseen, samples.meter_ids)
    feeder = _without_mutuals(_with_base_voltages(feeder, channels, places.primary_v))
    return feeder, _notes(places, list(channels["meter_id"][places.unseen].unique()))


def _with_legs(samples: MeterSamples) -> pd.DataFrame:
    """`samples.channels` with `one_leg`: it reads 120 V on one phase, perhaps of a split phase."""
    channels = samples.channels
    whole = (channels["phases"] != 3) & (channels["channel"] == "") & ~samples.between_phases
    return channels.assign(one_leg=whole & (channels["base_v"] == SPLIT_PHASE_V / 2))


def _with_unseen_transformers(feeder: Feeder, unseen: Bools, meter_ids: tuple[str, ...]) -> Feeder:
    """A transformer without impedance or confidence for each meter that sits on the primary.

    Its bus takes the meter's name, so any bus that has that name gets another.
    """
    if not unseen.any():
        return feeder
    ids, buses = feeder.channels.meter_id, feeder.network.buses
    moved, first = np.unique(ids[unseen], return_index=True)
    junctions = fresh_names("J", (*meter_ids, *buses))
    feeder = feeder.renamed({meter: next(junctions) for meter in moved if meter in buses})
    added = Branches.of(
        from_bus=feeder.channels.bus[unseen][first],
        to_bus=moved,
        base_v=feeder.reference_v,
        kind=TRANSFORMER,
        x_known=False,
        confidence=0,
        transformer_confidence=0,
    )
    feeder = replace(feeder, branches=feeder.branches + added)
    return feeder.with_channels(bus=np.where(unseen, ids, feeder.channels.bus))


def _with_base_voltages(feeder: Feeder, channels: pd.DataFrame, primary_v: float) -> Feeder:
    """A secondary is at the level of most of its meters, and at 240 V if they read only legs."""
    network, transformer = feeder.network, feeder.transformer_above
    meters = channels.assign(transformer=transformer[network.channel_bus])
    votes = meters.groupby(["transformer", "one_leg", "base_v"]).size().rename("votes")
    votes = votes.reset_index().sort_values(["one_leg", "votes"], ascending=[True, False])
    level = votes.drop_duplicates("transformer").set_index("transformer")
    one_phase = network.phases_fed[level.index + 1].sum(axis=1) == 1
    base_v = level["base_v"].mask(level["one_leg"] & one_phase, SPLIT_PHASE_V)
    base_v = np.where(transformer[1:] < 0, primary_v, base_v.reindex(transformer[1:]))
    supply = replace(feeder.supply, base_v=primary_v)
    return replace(feeder.with_branches(base_v=base_v), supply=supply)


def _without_mutuals(feeder: Feeder) -> Feeder:
    """From a single-phase transformer down, z1 and z0 are both the loop's impedance.

    Nor does a three-phase transformer have a mutual impedance, unless the readings showed one.
    A line whose loads all reach it through delta windings has no zero-sequence drop.
    """
    if not feeder.unbalanced:
        return feeder
    network, transformer = feeder.network, feeder.transformer_above[1:]
    single = (transformer >= 0) & (network.phases_fed[transformer + 1].sum(axis=1) == 1)
    to_neutral = (network.channel_phase >= 0) & ~network.between_phases
    no_neutral = network.count_fed(network.channel_bus[to_neutral])[1:] == 0
    past_delta = network.path_sums(network.delta)
    seen = network.count_fed(network.channel_bus[to_neutral & ~past_delta[network.channel_bus]])
    three_wire = ~no_neutral & (seen[1:] == 0) & ~past_delta[1:]
    new = feeder.branches.as_loops(single)
    z0_ohm = np.where(no_neutral & (new.kind == TRANSFORMER), new.z1_ohm, new.z0_ohm)
    new = new.assign(z0_ohm=z0_ohm * ~three_wire)

    # The error of a path's resistance stays the same share of it.
    before, after = (
        network.path_sums(each.z1_ohm.real)[network.channel_bus] for each in (feeder.branches, new)
    )
    factor = np.divide(after, before, out=np.ones(len(before)), where=before > 0)
    feeder = feeder.with_channels(path_r_std_ohm=feeder.channels.path_r_std_ohm * factor)
    return replace(feeder, branches=new)


def _notes(places: TransformerPlaces, unseen: list[str]) -> tuple[Note, ...]:
    messages = []
    if places.assumed:
        messages.append(
            "The impedances show service transformers, but no meter reads the primary. Its ohms "
            f"are stated as if it were {places.primary_v * ROOT_3 / 1e3:.4g} kV, and scale with "
            "the square of its true voltage."
        )
    if unseen:
        messages.append(
            f"The readings do not show the transformer of {some(unseen)}. Each got one of its "
            "own, without impedance."
        )
    return tuple(Note("assumption", message) for message in messages)


def zero_sequence_notes(feeder: Feeder) -> tuple[Note, ...]:
    """On the branches whose z0 is assumed. Below a single-phase transformer there is none."""
    network, branches = feeder.network, feeder.branches
    has_own = (branches.z0_ohm != branches.z1_ohm) & feeder.unbalanced
    on_one_phase = network.channel_bus[network.channel_phase != ALL_PHASES]
    messages = []
    if loops := int((has_own & (network.phases_fed[1:].sum(axis=1) == 1)).sum()):
        messages.append(
            f"On {count(loops, 'single-phase branch', 'single-phase branches')}, only the loop "
            "impedance is measured. Unless the records say otherwise, their zero-sequence "
            f"impedance is taken as {ASSUMED_ZERO_SEQUENCE_RATIO:g} times the positive sequence."
        )
    if totals := int((has_own & (network.count_fed(on_one_phase)[1:] == 0)).sum()):
        messages.append(
            f"On {count(totals, 'branch', 'branches')}, the zero-sequence impedance is not "
            "measured. They feed only three-phase meters, and take the feeder's typical ratio."
        )
    return tuple(Note("assumption", message) for message in messages)


def with_mean_ratios(feeder: Feeder, offset_v: Floats, unloaded_v: Floats) -> Feeder:
    """With the mean ratios of its transformers and regulators, from how high their meters read.

    The stages take every ratio as 1, so a tap off its nominal place is left in the meters' offsets.
    Those also hold the meters' own errors, which a transformer with few meters therefore takes on.
    What the capacitors add stays in the offsets.

    offset_v: (channels,), how much higher than the fit each reads; NaN without a voltage.
    unloaded_v: (channels,), what each would read without load.
    """
    network, kind = feeder.network, feeder.branches.kind
    if (kind == LINE).all():
        return feeder.with_channels(offset_v=np.nan_to_num(offset_v))
    share, bus = network.phase_shares, network.channel_bus
    log_ratio, left = np.zeros((len(network.buses), 3)), np.log1p(offset_v / unloaded_v)
    left -= feeder.capacitor_rise

    def settle(at: int, below: Bools, witnesses: Bools) -> None:
        log_ratio[at] = _phase_medians(left[witnesses], share[witnesses])
        left[below] -= share[below] @ log_ratio[at]

    # The root's voltage first, then each regulator from the root down, then the transformers.
    regulators_above = network.path_sums((kind == REGULATOR).astype(int))
    head = feeder.channels.is_head & ~np.isnan(left)
    settle(0, np.ones(len(bus), bool), head if head.any() else regulators_above[bus] == 0)
    for branch in (each for each in network.downward if kind[each] == REGULATOR):
        below = network.beyond(branch)[bus]
        nearest = below & (regulators_above[bus] == regulators_above[branch + 1])
        settle(branch + 1, below, nearest if nearest.any() else below)
    transformer = feeder.transformer_above[bus]
    served = transformer >= 0
    means = pd.Series(left[served]).groupby(transformer[served]).mean().fillna(0)
    log_ratio[means.index + 1] += means.to_numpy()[:, None]
    left[served] -= log_ratio[transformer[served] + 1, 0]
    left += feeder.capacitor_rise

    ratio, supply, taps = np.exp(log_ratio), feeder.supply, feeder.taps
    phase = [feeder.rotation.index(name) if name else 0 for name in taps["phase"]]
    return replace(
        feeder,
        supply=replace(
            supply,
            voltage_v=tuple((supply.voltage_v * ratio[0]).tolist()),
            mean_v=tuple((supply.mean_v * ratio[0]).tolist()),
        ),
        branches=feeder.branches.assign(ratio=ratio[1:]),
        channels=feeder.channels.assign(offset_v=np.nan_to_num(np.expm1(left) * unloaded_v)),
        taps=taps.assign(ratio=taps["ratio"] * ratio[network.index(taps["to_bus"]), phase]),
    )


def _phase_medians(values: Floats, share: Floats) -> Floats:
    """(3,): of the channels that depend most on each phase, or of all if none does."""
    values, share = values[~np.isnan(values)], share[~np.isnan(values)]
    if not len(values):
        return np.zeros(3)
    return np.array([np.median(values[part == part.max()]) for part in share.T])
