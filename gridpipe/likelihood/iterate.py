"""Alternate the exact power flow, the noise estimate, the joint fit and the tree search."""

from dataclasses import dataclass, replace

import numpy as np

from gridpipe.arrays import Bools
from gridpipe.likelihood.estimate import Estimate
from gridpipe.likelihood.joint import build_system, expected_pool, joint_step
from gridpipe.likelihood.linearise import Linearised, lag_step, linearise
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.search import improve, prune

# The chi-square that a branch must earn. The search tries some hundred branches that are not
# there, and by chance one in ten thousand earns this much.
PENALTY = 14.0
# The search first keeps weaker branches, because a finer tree has fewer local optima.
FINE_PENALTY = 4.0
# Exact readings are searched as if they had this relative noise, which is far below any real
# branch's drop and far above a power-flow solver's error.
SEARCH_FLOOR = 1e-9
SETTLED = 0.03  # a relative fall in the noise level below this is convergence
MAX_ITERATIONS = 30


@dataclass(frozen=True)
class Learned:
    observed: Observations
    estimate: Estimate
    linear: Linearised


def first_fit(observed: Observations, clades: Bools) -> Learned:
    """Size the branches of a given tree, dropping those that come out negative."""
    estimate = Estimate.without_impedance(clades, observed, expected_pool(observed))
    linear = linearise(observed, estimate, None, floor=SEARCH_FLOOR)
    estimate = prune(observed, linear.moments, estimate, 1e-6)
    return Learned(observed, estimate, linear)


def iterate(learned: Learned, penalty: float, *, lags: bool = False) -> Learned:
    """One round: linearise, fit jointly, search."""
    observed, estimate = learned.observed, learned.estimate
    linear = linearise(observed, estimate, learned.linear, floor=SEARCH_FLOOR)
    system = build_system(observed, linear.moments, estimate)
    estimate = joint_step(observed, system, estimate, rounds=2).estimate
    estimate = improve(observed, linear.moments, estimate, penalty)
    if lags and (step := lag_step(observed, linear)).any():
        observed = replace(observed, taps=observed.taps + step)
    return Learned(observed, estimate, linear)


def learn_tree(learned: Learned) -> Learned:
    for penalty in (FINE_PENALTY, PENALTY):
        for step in range(MAX_ITERATIONS):
            before, learned = learned, iterate(learned, penalty, lags=step == 0)
            if learned.linear.level > (1 - SETTLED) * before.linear.level and (
                penalty == FINE_PENALTY or _same(before.estimate.clades, learned.estimate.clades)
            ):
                break
    return learned


def _same(first: Bools, second: Bools) -> bool:
    return {row.tobytes() for row in first} == {row.tobytes() for row in second}
