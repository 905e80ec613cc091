"""Which branches of the referred tree are service transformers.

A hidden Markov model runs down the tree. Each branch is primary, a transformer or secondary, in
that order along every path. It shows its state by its resistance beside the load that it feeds,
and by its X/R. Each meter's own level says on which side of a transformer it must be, and the
transformers on record which meters are likely to share one. A town and a farming district differ in
their spans and their transformers' sizes, so the model is run for each, and the likeliest is taken.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.network import Network
from gridpipe.network import network as network_kinds
from gridpipe.network.feeder import Feeder
from gridpipe.network.levels import (
    AMERICAN_PRIMARY_V,
    MEDIUM_FROM_V,
    SPLIT_PHASE_V,
    nominal_voltage,
)
from gridpipe.network.parts import Branches
from gridpipe.records.naming import OnRecord

PRIMARY, TRANSFORMER, SECONDARY = range(3)
# Without a meter on it, the primary is taken as 12.47 kV above these levels, else as 11 kV.
PLACEHOLDER_PRIMARY_V = {120.0: 7200.0, SPLIT_PHASE_V: 7200.0, 277.0: 7200.0, 347.0: 14399.0}
OTHER_PRIMARY_V = 6351.0

# The typical resistance between two junctions of a primary, in its own ohms: in town and country.
PRIMARY_OHM = (0.3, 3.0)
# A transformer's and a secondary's typical resistance, per unit on its size for each phase. That
# size is its peak load and the VA given here, since neither comes smaller than some standard.
TRANSFORMER_PU, TRANSFORMER_VA = (0.012, 0.03), 15e3
SECONDARY_PU, SECONDARY_VA = 0.005, 5e3
# By state: the spread of log r, the typical X/R, and the spread of log X/R.
R_SPREAD = np.array([1.5, 0.7, 1.3])
X_OVER_R, X_OVER_R_SPREAD = np.array([1.0, 1.5, 0.35]), np.array([0.8, 0.8, 0.8])
# Those spreads are Student's t with this many degrees of freedom, so no one branch decides much.
FREEDOM = 4
# The likelihood of a measured resistance is summed over true ones this far apart in log r.
LOG_R_STEP = 0.2
# The chance that a meter's transformer is too stiff to show as a branch.
UNSEEN = 1e-3
# The chance that a transformer on a North American primary gives 240 V on several phases.
SEVERAL_PHASES = 1e-2
# The share of meters that have the wrong transformer on record. At 1 the records say nothing.
WRONG_RECORDS = (0.1, 0.4, 1.0)
# How much likelier the records are to give a branch's kind rightly than wrongly.
RECORDED_KIND_ODDS = 1e3
# Levels within this factor, such as 230 and 240 V, can share a transformer.
SAME_LEVEL = 1.08

# Without a meter on it, a primary must carry under this share of the typical meter's resistance.
# On a low-voltage feeder the shared mains carry most of it.
PRIMARY_SHARE = 1 / 3
# By the number of phases fed: lines stay under this X/R, and transformers over it. One phase has
# service cables and small transformers, and three have open wire and large ones.
REACTIVE_X_OVER_R = np.array([np.inf, 0.6, 1.8, 1.8])
# The odds, before the impedances are seen, that meters on one level are on several transformers.
PRIOR_ODDS = 1e-3


@dataclass(frozen=True)
class RecordedTransformers:
    """fed: (branches, IDs), how many of each branch's meters have each ID on record.

    share: (IDs,), of all the records. wrong: the share of them that is wrong.
    """

    fed: Floats
    share: Floats
    wrong: float

    @classmethod
    def of(cls, network: Network, channels: pd.DataFrame) -> list["RecordedTransformers"]:
        """Under each of WRONG_RECORDS."""
        own = channels.assign(bus=network.channel_bus).drop_duplicates("meter_id")
        own = own[own["recorded_transformer"] != ""]
        recorded, names = pd.factorize(own["recorded_transformer"])
        at_bus = np.zeros((len(network.buses), len(names)), np.float32)
        np.add.at(at_bus, (own["bus"], recorded), 1)
        fed = network.subtree_sums(at_bus)
        return [cls(fed[1:], fed[0] / len(own), wrong) for wrong in WRONG_RECORDS]

    def log_fit(self, fed: Floats) -> Floats:
        """(sets,): that each set of meters shares a transformer, against records drawn at random.

        If n_k of its n meters name transformer k, that is the mean over k of
        ((1 - wrong) / share_k + wrong)^n_k  wrong^(n - n_k).
        """
        if not len(self.share):
            return np.zeros(len(fed))
        named = special.logsumexp(fed * np.log1p((1 / self.wrong - 1) / self.share), axis=1)
        return named + fed.sum(axis=1) * np.log(self.wrong) - np.log(len(self.share))


@dataclass(frozen=True)
class TransformerPlaces:
    """primary_v: the primary's voltage from phase to neutral; `assumed` if no meter reads it.

    state: (branches,), the likeliest.
    probability: (branches,), that each is a transformer.
    unseen: (channels,), those that need a transformer, and have none among the branches.
    """

    primary_v: float
    assumed: bool
    state: np.ndarray
    probability: Floats
    unseen: Bools
    recorded: RecordedTransformers


def find_transformers(
    feeder: Feeder, on_record: OnRecord, channels: pd.DataFrame, power_va: Complexes
) -> TransformerPlaces | None:
    """None for a feeder on one level.

    channels: with `is_head, base_v, one_leg, recorded_transformer`.
    power_va: (samples, channels), their loads.
    """
    base_v, is_head = channels["base_v"].to_numpy(), channels["is_head"].to_numpy()
    highest_v, head_v = base_v.max(), base_v[is_head].max(initial=0)
    lower = ~channels["one_leg"].to_numpy() & (base_v * SAME_LEVEL < highest_v)
    known = highest_v > MEDIUM_FROM_V or (head_v == highest_v and lower.any())
    wound, reference_v = on_record.kind == network_kinds.TRANSFORMER, feeder.reference_v
    several = len(set(channels["recorded_transformer"]) - {""}) > 1 or wound.sum() > 1
    recorded_v = np.nan_to_num(on_record.base_v).max(initial=0)
    if known:
        primary_v, on_primary = highest_v, base_v * SAME_LEVEL > highest_v
    elif wound.any() and recorded_v > MEDIUM_FROM_V:
        known, primary_v, on_primary = True, nominal_voltage(recorded_v), is_head
    else:
        primary_v = PLACEHOLDER_PRIMARY_V.get(reference_v, OTHER_PRIMARY_V)
        on_primary = is_head
    head_on_secondary = not known and head_v * SAME_LEVEL > reference_v and not several
    if on_primary.all() or head_on_secondary:
        return None

    network = feeder.network
    branches = feeder.branches.as_loops(network.phases_fed[1:].sum(axis=1) == 1)
    evidence = _log_likelihoods(network, branches, power_va, reference_v, primary_v)
    level_v = np.where(on_primary | channels["one_leg"], np.nan, base_v)
    of_transformer = _log_fit_of_levels(
        network, level_v, on_primary, american=known and primary_v in AMERICAN_PRIMARY_V
    )
    of_transformer[np.isin(branches.to_bus, feeder.taps["to_bus"])] += np.log(UNSEEN)
    if wound.any():
        stated = on_record.kind != ""
        of_transformer += np.log(RECORDED_KIND_ODDS) * np.where(wound, 1, -1) * stated
    recorded = RecordedTransformers.of(network, channels)
    by_records = np.column_stack([of_transformer + each.log_fit(each.fed) for each in recorded])
    # Every kind of district, with every share of wrong records.
    evidence = evidence.repeat(len(recorded), axis=2)
    evidence[:, TRANSFORMER] += np.tile(by_records, len(PRIMARY_OHM))
    state, probability, log_odds, trial = _infer(network, evidence, on_primary)
    bus_is_primary = np.r_[True, state == PRIMARY]
    placement = TransformerPlaces(
        float(primary_v),
        not known,
        state,
        probability,
        bus_is_primary[network.channel_bus] & ~on_primary,
        recorded[trial % len(recorded)],
    )
    mixed = (lower & ~is_head).any()
    if known or (
        (log_odds > -np.log(PRIOR_ODDS) or mixed)
        and _is_shown(network, branches, state, several or mixed)
    ):
        return placement
    return None


def _log_likelihoods(
    network: Network,
    branches: Branches,
    power_va: Complexes,
    reference_v: float,
    primary_v: float,
) -> Floats:
    """(branches, states, districts): of each branch's own impedance, as measured."""
    phases = network.phases_fed[1:].sum(axis=1)
    load_va = np.zeros((len(network.buses), len(power_va)), np.complex64)
    np.add.at(load_va, network.channel_bus, power_va.T)
    peak_va = np.abs(network.subtree_sums(load_va)[1:]).max(axis=1) / phases.clip(min=1)
    typical_ohm = reference_v**2 * np.stack(
        np.broadcast_arrays(
            np.divide(PRIMARY_OHM, primary_v**2),
            np.outer(1 / (peak_va + TRANSFORMER_VA), TRANSFORMER_PU),
            SECONDARY_PU / (peak_va[:, None] + SECONDARY_VA),
        ),
        axis=1,
    )
    r, x = branches.z1_ohm.real, branches.z1_ohm.imag
    r_std, x_std = np.nan_to_num([branches.r_std_ohm, branches.x_std_ohm])
    r = r.clip(min=typical_ohm.min(initial=1) / 100)
    r_std = np.hypot(r_std, LOG_R_STEP * r)
    log_r = np.arange(np.log(r.min(initial=1)) - 2, np.log(r.max(initial=1)) + 2, LOG_R_STEP)
    measured = -0.5 * ((np.exp(log_r) - r[:, None]) / r_std[:, None]) ** 2
    expected = _log_density(log_r - np.log(typical_ohm)[..., None], R_SPREAD[:, None, None])
    size = special.logsumexp(measured[:, None, None] + expected, axis=3)

    x = np.maximum(x, np.maximum(x_std, r / 100))
    spread = np.hypot(X_OVER_R_SPREAD, np.hypot(r_std / r, x_std / x)[:, None])
    ratio = _log_density(np.log((x / r)[:, None] / X_OVER_R), spread)
    return size + np.where(branches.x_known[:, None], ratio, 0)[:, :, None]


def _log_density(distance: Floats, spread: Floats) -> Floats:
    """Student's t, up to a constant."""
    return -(FREEDOM + 1) / 2 * np.log1p((distance / spread) ** 2 / FREEDOM) - np.log(spread)


def _log_fit_of_levels(
    network: Network, level_v: Floats, on_primary: Bools, *, american: bool
) -> Floats:
    """(branches,): that one transformer feeds the channels below. level_v: NaN if any will do."""
    levels = np.unique(level_v[~np.isnan(level_v)])
    at_bus = np.zeros((len(network.buses), len(levels) + 1), bool)
    np.logical_or.at(at_bus, network.channel_bus, np.c_[level_v[:, None] == levels, on_primary])
    below = network.subtree_sums(at_bus)[1:]
    highest = np.where(below[:, :-1], levels, 0).max(axis=1, initial=0)
    lowest = np.where(below[:, :-1], levels, np.inf).min(axis=1, initial=np.inf)
    several = american & (highest == SPLIT_PHASE_V) & (network.phases_fed[1:].sum(axis=1) > 1)
    possible = ~below[:, -1] & (highest <= SAME_LEVEL * lowest)
    return np.where(possible, several * np.log(SEVERAL_PHASES), -np.inf)


def _infer(
    network: Network, evidence: Floats, on_primary: Bools
) -> tuple[np.ndarray, Floats, float, int]:
    """The sum-product pass under a primary root: the states, each branch's chance of being a
    transformer, and the log odds of that root against a secondary one.

    evidence: (branches, states, trials). All is of the likeliest trial, whose number comes last.
    """
    customers = np.bincount(network.channel_bus[~on_primary], minlength=len(network.buses))
    as_secondary, given_primary = np.zeros((2, len(network.buses), evidence.shape[2]))
    as_primary = as_secondary + customers[:, None] * np.log(UNSEEN)
    for branch in reversed(network.downward):
        start, end = network.parent[branch], branch + 1
        as_transformer = evidence[branch, TRANSFORMER] + as_secondary[end]
        either = np.logaddexp(evidence[branch, PRIMARY] + as_primary[end], as_transformer)
        given_primary[branch] = np.exp(as_transformer - either)
        as_primary[start] += either - np.log(2)
        as_secondary[start] += evidence[branch, SECONDARY] + as_secondary[end]
    best = as_primary[0].argmax()
    given_primary = given_primary[:-1, best]
    crossed = network.path_sums(given_primary > 0.5)
    state = np.where(
        crossed[network.parent], SECONDARY, np.where(crossed[1:], TRANSFORMER, PRIMARY)
    )
    still_primary = np.exp(network.path_sums(np.log((1 - given_primary).clip(min=1e-300))))
    log_odds = float(as_primary[0, best] - as_secondary[0, best])
    return state, given_primary * still_primary[network.parent], log_odds, int(best)


def _is_shown(network: Network, branches: Branches, state: np.ndarray, expected: bool) -> bool:
    """Whether a primary that no meter reads is more than stout mains with long service cables.

    expected: the records or the meters' levels call for several transformers.
    """
    r, x = branches.z1_ohm.real, branches.z1_ohm.imag
    is_transformer, phases = state == TRANSFORMER, network.phases_fed[1:].sum(axis=1)
    primary, whole = network.path_sums(np.c_[r * (state == PRIMARY), r])[network.channel_bus].T
    if is_transformer.sum() < 2 or np.median(primary) >= PRIMARY_SHARE * np.median(whole):
        return False
    measured = is_transformer & branches.x_known
    if measured.any():
        return expected or bool((x > REACTIVE_X_OVER_R[phases] * r)[measured].mean() > 0.5)
    fed = network.count_fed(network.channel_bus)[1:]
    shared = is_transformer & (fed > 1) & (phases == 1)
    return expected or bool((state == PRIMARY).any() and shared.sum() > is_transformer.sum() / 2)
