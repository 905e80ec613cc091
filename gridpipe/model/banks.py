"""Transformers that are one three-phase bank.

A bank has no mutual impedance, so with few meters it fits as well as a transformer for each phase.
Two of those are joined if they feed different phases, and if

    log odds = prior + same ID on record + same resistance + same place on the primary  >  0
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from gridpipe.arrays import Floats, Ints
from gridpipe.model.transformers import RecordedTransformers
from gridpipe.network.feeder import Feeder
from gridpipe.network.levels import LOW_V, split_phases
from gridpipe.network.network import LINE, TRANSFORMER
from gridpipe.network.phases import physical

# Of two at one place. Those that shift their phases are each part of some bank, so have even odds.
PRIOR_LOG_ODDS = -1.5
# In the logarithm: a bank's phases seem to differ by the lines below them, and two transformers by
# their sizes.
PHASE_SPREAD, SIZE_SPREAD = 0.1, 1.0
# In such a bank, nothing shows on which side of a branch the other phases' meters are.
INSIDE_CONFIDENCE = 0.5


def with_banks(feeder: Feeder, channels: pd.DataFrame, recorded: RecordedTransformers) -> Feeder:
    """channels: with `base_v, one_leg`."""
    network, branches, base_v = feeder.network, feeder.branches, channels["base_v"].to_numpy()
    of_unit = split_phases(base_v) | ~np.isin(base_v, LOW_V)
    of_unit |= channels["one_leg"].to_numpy() & of_unit.any()
    units = np.flatnonzero(
        (branches.kind == TRANSFORMER)
        & (branches.status == "")
        & (network.phases_fed[1:].sum(axis=1) < 3)
        & (network.count_fed(network.channel_bus[of_unit])[1:] == 0)
        & (branches.z1_ohm.real > 0)
    )
    odds = _log_odds(feeder, units, recorded)
    bank, sure = np.arange(len(units)), np.ones(len(units))
    for one, other in np.argwhere(np.triu(odds > 0))[np.argsort(-odds[np.triu(odds > 0)])]:
        both = np.isin(bank, bank[[one, other]])
        if (network.phases_fed[units[both] + 1].sum(axis=0) <= 1).all():
            bank[both], sure[both] = bank[one], min(*sure[both], expit(odds[one, other]))
    is_alone = np.bincount(bank, minlength=len(bank))[bank] == 1
    doubt = np.ones(len(branches))
    doubt[units[is_alone]] = expit(-odds.max(axis=1, initial=-np.inf))[is_alone]
    feeder = feeder.with_branches(transformer_confidence=branches.transformer_confidence * doubt)
    for number in np.unique(bank[~is_alone]):
        feeder = _joined(feeder, units[bank == number], sure[bank == number].min())
    return feeder


def _log_odds(feeder: Feeder, units: Ints, recorded: RecordedTransformers) -> Floats:
    """(units, units)."""
    network, own = feeder.network, feeder.branches[units].as_loops(np.array(True))
    r_ohm, fed = own.z1_ohm.real, network.phases_fed[units + 1]
    variance = np.nan_to_num(own.r_std_ohm / r_ohm) ** 2
    spread = np.sqrt(PHASE_SPREAD**2 + variance + variance[:, None])
    alike = np.log(SIZE_SPREAD / spread) - (np.log(r_ohm / r_ohm[:, None]) / spread) ** 2 / 2
    near = -(_distances(feeder, network.parent[units]) ** 2) / 2
    possible = ~(fed @ fed.T) & (own.clock == own.clock[:, None])
    odds = np.where(possible, PRIOR_LOG_ODDS * (own.clock == 0) + alike + near, -np.inf)
    # An ID names one transformer, so it counts by the share of its meters that could be on this.
    named, every = recorded.fed[units], recorded.fed[feeder.branches.kind == TRANSFORMER]
    named = named * (named + (np.exp(near) * possible) @ named) / every.sum(axis=0).clip(min=1)
    one, other = np.nonzero(possible)
    first, second = named[one], named[other]
    together, *alone = (recorded.log_fit(each) for each in (first + second, first, second))
    odds[one, other] += together - sum(alone)
    return odds


def _distances(feeder: Feeder, buses: Ints) -> Floats:
    """(buses, buses): the primary's resistance between them, in its standard errors.

    A branch that feeds at most one transformer on each phase may be a part of their bank.
    """
    network, branches = feeder.network, feeder.branches
    wound = network.phases_fed * np.append(0, branches.kind == TRANSFORMER)[:, None]
    is_main = network.subtree_sums(wound)[1:].max(axis=1) > 1
    own = np.c_[branches.z1_ohm.real, np.nan_to_num(branches.r_std_ohm) ** 2] * is_main[:, None]
    path, common = network.path_sums(own), network.common_ancestor(buses, buses[:, None])
    r_ohm, variance = (path[buses] + path[buses, None] - 2 * path[common]).transpose(2, 0, 1)
    return r_ohm / np.sqrt(np.maximum(variance, np.finfo(float).tiny))


def _joined(feeder: Feeder, units: Ints, chance: float) -> Feeder:
    """The one with least resistance is the bank. The others hang on it, with the rest of theirs."""
    network, branches = feeder.network, feeder.branches
    is_unit = np.isin(np.arange(len(branches)), units)
    branches = branches.as_loops(is_unit & (network.phases_fed[1:].sum(axis=1) == 1))
    least = units[branches.z1_ohm.real[units].argmin()]
    bank, is_bank = branches[[least]], np.arange(len(branches)) == least
    is_line, served = is_unit & ~is_bank, network.path_sums(is_unit)[network.channel_bus]
    count, others = (network.count_fed(network.channel_bus[c])[1:] for c in (served, ~served))
    inside = (count > 0) & (others == 0)
    tops = inside & ~np.append(False, inside)[network.parent]
    from_bus = np.where(tops, bank.to_bus, branches.from_bus)
    is_main = inside & (feeder.meters_fed[1:] > 1)
    further_ohm = bank.r_std_ohm * is_line + PHASE_SPREAD / 2 * bank.z1_ohm.real * is_unit
    joined = branches.assign(
        from_bus=np.where(is_bank, branches.from_bus[(count * tops).argmax()], from_bus),
        kind=np.where(is_line, LINE, branches.kind),
        clock=branches.clock * ~is_line,
        z1_ohm=physical(branches.z1_ohm - bank.z1_ohm * is_line),
        z0_ohm=physical(branches.z0_ohm - bank.z0_ohm * is_line),
        r_std_ohm=np.hypot(branches.r_std_ohm, further_ohm),
        errors_ohm=branches.errors_ohm - bank.errors_ohm * is_line[:, None, None],
        confidence=np.minimum(
            branches.confidence, np.select([is_bank, is_main], [chance, INSIDE_CONFIDENCE], 1)
        ),
        transformer_confidence=branches.transformer_confidence
        * np.select([is_bank, is_line], [chance, np.nan], 1),
    )
    return replace(feeder, branches=joined)
