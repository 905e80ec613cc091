"""Alternate the exact power flow, the noise estimate, the joint fit and the tree search."""

from dataclasses import dataclass, replace

import numpy as np

from gridpipe.arrays import Bools
from gridpipe.likelihood.estimate import Estimate
from gridpipe.likelihood.expectations import expected_pool, made_plain
from gridpipe.likelihood.joint import joint_step
from gridpipe.likelihood.lack_of_fit import allow_for_lack_of_fit
from gridpipe.likelihood.lags import lag_step
from gridpipe.likelihood.linearise import Linearised, linearise
from gridpipe.likelihood.noise import tempered
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.priors import PENALTY, POSITIVE, Penalty, chance_odds, learn_services
from gridpipe.likelihood.search import improve, prune, service_sizes
from gridpipe.likelihood.shared import SharedResistance, estimate_shared, merge_clusters
from gridpipe.likelihood.stepwise import TreeFit, fit_tree
from gridpipe.likelihood.system import build_system

# The search first keeps weak branches, because a finer tree has fewer local optima.
FINE = Penalty(4.0, 4.0)
# Exact readings are searched as if they had this relative noise, which is far below any real
# branch's drop and far above a power-flow solver's error.
SEARCH_FLOOR = 1e-9
# Magnitudes do not show how far the source's phases are from 120 degrees apart. That leaves errors
# of about this size, which must not be explained by branches.
UNBALANCED_FLOOR = 3e-5
MAX_ITERATIONS = 30
MAX_LAG_STEPS = 4
TREE_PATIENCE = 2  # further rounds for a tree that still changes once the residuals have settled


@dataclass(frozen=True)
class Learned:
    observed: Observations
    estimate: Estimate
    linear: Linearised

    def tree_fit(self) -> TreeFit:
        return fit_tree(self.observed, self.linear.moments, self.estimate)


def _floor(observed: Observations) -> float:
    return UNBALANCED_FLOOR if observed.has_several_phases else SEARCH_FLOOR


def _first_fit(observed: Observations, clades: Bools) -> Learned:
    """Size the branches of a given tree, dropping those that come out negative."""
    estimate = Estimate.without_impedance(clades, observed, expected_pool(observed))
    linear = linearise(observed, estimate, None, floor=_floor(observed), searching=True)
    estimate = prune(observed, linear.moments, estimate, POSITIVE)
    return Learned(observed, estimate, linear)


def grow_tree(observed: Observations, shared: SharedResistance | None = None) -> Learned:
    """Cluster the shared resistances, and improve that tree until it stands."""
    shared = shared or estimate_shared(observed, expected_pool(observed))
    learned = _settle(_first_fit(observed, merge_clusters(shared, observed.has_head)), FINE)
    for _ in range(MAX_LAG_STEPS):
        step = lag_step(learned.observed, learned.linear)
        if not step.any():
            break
        observed = replace(learned.observed, taps=learned.observed.taps + step)
        learned = _iterate(replace(learned, observed=observed), FINE)
    if allow_for_lack_of_fit(learned.linear).lacks_fit:
        rival = _settle(_searched_again(learned), FINE)
        learned = rival if _lead(rival, learned) > _lead(learned, rival) else learned
    fit = learned.tree_fit()
    size, std = service_sizes(fit)
    main = PENALTY + 2 * np.log(chance_odds(fit.estimate.clades, fit.evidence))
    penalty = Penalty(max(main, FINE.main), learn_services(size, std).penalty(std))
    return _settle(learned, penalty, final=True)


def _searched_again(learned: Learned) -> Learned:
    """A search past two barriers behind which no single move pays.

    Ratios and gains bend to a wrong tree, so they are made plain. And shared noise cancels only in
    the right tree, so that one half mended seems worse than one that gives a phase its own cable.
    """
    observed, linear = learned.observed, learned.linear
    moments = linear.under(np.array([tempered(each) for each in linear.noise.precision]))
    estimate = improve(observed, moments, made_plain(observed, learned.estimate), FINE)
    return replace(learned, estimate=estimate)


def _lead(rival: Learned, holder: Learned) -> float:
    """In penalised chi-square, under the noise that the holder has estimated for itself."""
    moments = holder.linear.moments
    ours, theirs = (
        moments.fall(each.estimate.response(holder.observed)) - PENALTY * len(each.estimate.clades)
        for each in (rival, holder)
    )
    return ours - theirs


def _iterate(learned: Learned, penalty: Penalty, *, final: bool = False) -> Learned:
    """One round: linearise, fit jointly, search.

    final: the tree's errors have been mended, so any lack of fit that remains is no tree's.
    """
    observed, estimate = learned.observed, learned.estimate
    linear = linearise(observed, estimate, learned.linear, floor=_floor(observed), searching=True)
    linear = allow_for_lack_of_fit(linear) if final else linear
    system = build_system(observed, linear.moments, estimate)
    estimate = joint_step(observed, system, estimate, rounds=2).estimate
    return Learned(observed, improve(observed, linear.moments, estimate, penalty), linear)


def _settle(learned: Learned, penalty: Penalty, *, final: bool = False) -> Learned:
    """Iterate until the residuals stop falling and, if it is final, the tree stops changing."""
    patience = TREE_PATIENCE if final else 0
    for _ in range(MAX_ITERATIONS):
        before, learned = learned, _iterate(learned, penalty, final=final)
        if learned.linear.has_settled(before.linear):
            if not patience or _same(before.estimate.clades, learned.estimate.clades):
                break
            patience -= 1
    return learned


def _same(first: Bools, second: Bools) -> bool:
    return {row.tobytes() for row in first} == {row.tobytes() for row in second}
