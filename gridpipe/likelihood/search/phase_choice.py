"""Choose among the ways to put the channels on phases, by fitting a tree under each."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.fitting.fit import noise_floor
from gridpipe.likelihood.fitting.joint import Posterior, joint_step
from gridpipe.likelihood.fitting.stepwise import LEAST_FALL, with_new_source
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.linearised import Linearised, linearise
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.observations import Observations
from gridpipe.likelihood.model.phasing import ORDERS, REVERSED, Phasing
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.search.local import improve, prune
from gridpipe.likelihood.search.phase_groups import first_phases, phases_from
from gridpipe.likelihood.search.relabel import best_relabelling, reversed_rotation
from gridpipe.likelihood.search.start import estimate_shared, first_tree
from gridpipe.likelihood.search.tree import search_step

# A start whose first tree misses this many times as far as a finished one is dropped, unless it
# splits a phase. Those can always fit as well, however poor their first tree.
DECISIVE_MISFIT = 10.0
# The search mends a start's few wrong phases, so starts that agree this far lead to the same tree.
SAME_START = 0.85


def choose_phasing(observed: Observations, prior: Prior) -> tuple[Estimate, Floats]:
    """A first tree on the best phases. And (2, channels): the chance that each phase is right,
    and that it is at least still in the larger part if its phase is really several.
    """
    starts = first_phases(observed, prior.records)
    alike, start = Phasing(starts[0]), Estimate.without_branches(observed, Phasing(starts[-1]))
    linear = linearise(start, None, noise_floor(start))
    if len(starts) == 1 and not start.phasing.several_phases:
        return _first_trees(starts[0], linear.annealed(), prior)[0], np.ones(
            (2, len(observed.meter))
        )
    linear, trials = _race(starts, linear, prior, [])
    if _phase_count(linear.estimate, prior) < 3 or linear.misfit(linear.estimate) > linear.freedom:
        # What the best tree leaves of the voltages shows any phases that it has wrongly joined.
        left = observed.whitened(linear.residuals.drop)
        starts = phases_from(observed, prior.records, left)
        if starts := [p for p in starts if not _tried(Phasing(p), trials)]:
            linear, trials = _race(starts, linear, prior, trials)
    best = linear.estimate
    agree = [
        (_confirmed(best, trial.estimate, prior), _agreement(best.phasing, trial.estimate.phasing))
        for trial in trials
    ]
    if _phase_count(best, prior) == 1 and best.phasing.unbalanced and not alike.unbalanced:
        best = _first_trees(alike.phase, linear, prior)[0]  # one phase looks like a balanced feeder
    return best, np.tensordot(softmax(-_costs(trials, linear)), agree, 1)


def _race(
    starts: list[Ints], linear: Linearised, prior: Prior, trials: list[Posterior]
) -> tuple[Linearised, list[Posterior]]:
    """Add the promising starts to the trials, and linearise around the best of all.

    One that more records agree with than with any trial is always tried.
    To be the best, a trial has to earn one unit of log odds for each further phase.
    """
    trees = [min(_first_trees(phase, linear, prior), key=linear.misfit) for phase in starts]
    trees.sort(key=linear.misfit)
    if not trials:
        linear = linearise(trees[0], linear, noise_floor(trees[0]))
    trials = list(trials)
    for tree in trees:
        best, phases = linear.estimate, [trial.estimate.phasing.phase for trial in trials]
        by_records = min(map(prior.records_cost, phases), default=np.inf)
        preferred = prior.records_cost(tree.phasing.phase) < by_records - LEAST_FALL
        if not preferred and _tried(tree.phasing, trials):
            continue
        if trials and _splits(tree, best, prior):
            other = min(_rephased(best, tree.phasing, linear, prior), key=linear.misfit)
            if linear.misfit(other) < linear.misfit(tree):  # perhaps only for having been searched
                moments = linear.annealed().moments
                tree = min((improve(t, moments, prior) for t in (tree, other)), key=linear.misfit)
        elif not preferred and linear.misfit(tree) > DECISIVE_MISFIT * linear.misfit(best):
            continue
        trials.append(_develop(tree, linear.annealed(), prior))
        counts = [_phase_count(trial.estimate, prior) for trial in trials]
        if (_costs(trials, linear) + counts).argmin() == len(trials) - 1:
            linear = linearise(trials[-1].estimate, linear, noise_floor(trials[-1].estimate))
    return linear, trials


def _rephased(best: Estimate, phasing: Phasing, linear: Linearised, prior: Prior) -> list[Estimate]:
    """The best tree refitted on more phases, which it may have mistaken for laterals."""
    trees = [replace(best, phasing=Phasing(phasing.phase, each)).tidied() for each in REVERSED]
    trees = [tree.with_branches(tree.feeds, 0 * tree.impedance) for tree in trees]
    return [prune(with_new_source(t, linear.moments, prior), linear.moments, prior) for t in trees]


def _first_trees(phase: Ints, linear: Linearised, prior: Prior) -> list[Estimate]:
    """A first tree under each rotation, or under one if all customers are on one phase."""
    start = Estimate.without_branches(linear.estimate.observed, Phasing(phase))
    one_phase = len(np.unique(phase[start.observed.is_customer])) == 1
    starts = [replace(start, phasing=Phasing(phase, each)) for each in REVERSED][: 2 - one_phase]
    return [first_tree(s, estimate_shared(s, prior), linear.moments, prior) for s in starts]


def _develop(tree: Estimate, linear: Linearised, prior: Prior) -> Posterior:
    """Improve a first tree: its branches, then its ratios and rotation, then its phases.

    Ratios that were fitted first would adapt to a wrong tree.
    """
    moments = linear.moments
    step = joint_step(improve(tree, moments, prior), moments, prior, rounds=1)
    if other := reversed_rotation(step.estimate, moments, step.prior):
        step = joint_step(improve(other, moments, prior), moments, prior, rounds=1)
    tree = best_relabelling(step.estimate, linear, step.prior) or step.estimate
    return joint_step(search_step(tree, moments, step.prior), moments, step.prior, rounds=1)


def _costs(trials: list[Posterior], linear: Linearised) -> Floats:
    """(trials,): minus their log odds.

    A search ends about one unit for each branch above the best tree, so only differences in the
    fit beyond that count. Each trial pays for its parameters, but not for which channels share a
    phase: one with fewer phases says the same by its laterals. The records count in full.
    """
    slack = max(2, min(len(trial.estimate.feeds) for trial in trials))
    costs = []
    for trial in trials:
        estimate, prior, phase = trial.estimate, trial.prior, trial.estimate.phasing.phase
        fit = objective(estimate, linear, prior) - prior.phase_cost(phase) + trial.complexity
        costs.append(fit / slack + prior.records_cost(phase) / 2)
    return np.array(costs)


def _phase_count(estimate: Estimate, prior: Prior) -> int:
    return len(_phase_sizes(estimate, prior))


def _phase_sizes(estimate: Estimate, prior: Prior) -> Ints:
    """The number of customers' channels on each phase that has any, but for an odd bank's."""
    usual = ~estimate.shifted | prior.records.shifts
    phase = estimate.phasing.phase[estimate.observed.is_customer & usual]
    return np.unique(phase, return_counts=True)[1]


def _splits(trial: Estimate, best: Estimate, prior: Prior) -> bool:
    """Whether the trial has more phases than the best, or divides its largest phase.

    The second test is needed where one three-phase bank already puts meters on all three.
    """
    own, other = _phase_sizes(trial, prior), _phase_sizes(best, prior)
    return len(own) > len(other) or own.max(initial=0) < SAME_START * other.max(initial=0)


def _tried(phasing: Phasing, trials: list[Posterior]) -> bool:
    """Whether a trial has ended on much the same phases, perhaps under other names."""
    for other in (trial.estimate.phasing for trial in trials):
        same_count = len(np.unique(other.phase)) == len(np.unique(phasing.phase))
        if same_count and _agreement(phasing, other).mean() >= SAME_START:
            return True
    return False


def _confirmed(best: Estimate, trial: Estimate, prior: Prior) -> Bools:
    """(channels,): those whose phase the trial confirms. None is, on a phase that it splits."""
    same, phase = _agreement(best.phasing, trial.phasing), best.phasing.phase
    if not _splits(trial, best, prior):
        return same
    return np.isin(phase, phase[~same], invert=True)


def _agreement(phasing: Phasing, other: Phasing) -> Bools:
    """Once the other's phases are renamed to fit: which channels agree."""
    same = ORDERS[:, other.phase] == phasing.phase
    return same[same.sum(axis=1).argmax()]
