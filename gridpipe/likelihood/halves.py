"""Evidence that needs no truth: what each half of the window says, and what a regression achieves.

A half's fit is one Newton step from the whole window's. With d the first half's score less the
second's, the halves have the scores (s + d) / 2 and (s - d) / 2, and half the information.
"""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.likelihood.fitting.fit import Fit
from gridpipe.likelihood.fitting.stepwise import TreeFit
from gridpipe.likelihood.search.candidates import conflicts
from gridpipe.likelihood.search.local import Neighbourhood
from gridpipe.likelihood.search.placement import place_channels
from gridpipe.network import Network
from gridpipe.network.prediction import Prediction
from gridpipe.network.source import FittedSource

# A half contradicts a branch if it gives it no resistance, or prefers a rival by this chi-square.
# It contradicts a phase if it leaves that less than this chance.
CONTRADICTION, LEAST_PHASE_CHANCE = 6.0, 0.05
RIDGE_SAMPLES = 1200
RIDGE_PENALTIES = np.logspace(-2, 5, 8)


def borne_out(
    fit: Fit, tree: TreeFit, around: Neighbourhood, difference: Floats
) -> tuple[Bools, Bools]:
    """(branches,) and (channels,): those branches and phases that neither half contradicts.

    difference: the first half's `Moments.cross` less the second's.
    """
    estimate, added, moments = fit.estimate, around.added, tree.moments.at(fit.estimate.response)
    own = fit.posterior.system.score(difference)
    own = np.pad(own, (0, len(tree.covariance) - len(own)))
    effects = estimate.effects(around.feeds, around.direction)
    of_rivals = replace(moments, cross=difference).score(effects) - own @ added.transfer
    blocked = conflicts(estimate.feeds, around.feeds)
    rivals = blocked & (blocked.sum(axis=0) == 1)
    branches, phases = np.ones(len(tree.size), bool), np.ones(len(estimate.observed.meter), bool)
    for sign in (1, -1):
        half = replace(tree, size=tree.size + sign * (tree.to_sizes @ (tree.covariance @ own)))
        fall = half.exchange_fall(replace(added, score=added.score + sign * of_rivals)) / 2
        fall += tree.cost[:, None] - added.cost
        # A branch on record may be too short to show, and is no claim of the readings.
        branches &= (half.size > 0) | fit.prior.recorded.has(estimate.feeds)
        branches &= ~(rivals & (fall > CONTRADICTION)).any(axis=1)
        if estimate.phasing.several_phases:
            cross = (moments.cross + sign * difference) / 2
            placed = place_channels(
                estimate, replace(moments, gram=moments.gram / 2, cross=cross), fit.prior
            )
            phases &= ~(placed.phase_confidence() < LEAST_PHASE_CHANCE)
    return branches, phases


def ridge_error_v(
    network: Network, power_va: Complexes, voltage_v: Floats, held_out: Bools, model: Prediction
) -> float:
    """The `error_v` of a ridge regression of the voltages on the loads, at the same samples."""
    others = np.flatnonzero(~held_out & np.isfinite(voltage_v).any(axis=1))
    rows = np.r_[model.rows, others[:: 1 + len(others) // RIDGE_SAMPLES]]
    seen, is_scored = ~np.isnan(voltage_v[rows]), np.arange(len(rows)) < len(model.rows)
    source = FittedSource.of(network.source_response, voltage_v[rows])
    offset_v = source.fit.offsets(source.measured_v, seen, 1 if seen.all() else 8)
    drop_v = source.fit.remove(source.measured_v - offset_v) * seen
    loads = np.c_[power_va[rows].real, power_va[rows].imag]
    foretold_v = _ridge(loads, drop_v[~is_scored] / seen.mean(axis=0).clip(min=0.1), ~is_scored)
    left_v = source.fit.remove(drop_v - foretold_v * seen)[is_scored] * seen[is_scored]
    sources = np.linalg.matrix_rank(network.source_response[seen.any(axis=0)])
    freedom = np.maximum(seen[is_scored].sum(axis=1) - sources, 0).sum()
    return float(np.sqrt(np.square(left_v).sum() / max(freedom, 1)))


def _ridge(inputs: Floats, targets: Floats, fitted: Bools) -> Floats:
    """The targets at all rows, from those at the `fitted` ones. Leaving each out picks the penalty.

    This is scikit-learn's `RidgeCV`, whose import would add 0.4 s to every command.
    """
    varies = np.ptp(inputs[fitted], axis=0) > 1e-9 * np.abs(inputs).max()
    inputs, mean = inputs[:, varies] - inputs[fitted][:, varies].mean(axis=0), targets.mean(axis=0)
    inputs /= inputs[fitted].std(axis=0)
    left, singular, right = np.linalg.svd(inputs[fitted], full_matrices=False)
    projected = left.T @ (targets - mean)

    def left_out_error(penalty: float) -> float:
        kept = singular**2 / (singular**2 + penalty)
        squares = np.square(targets - mean - left * kept @ projected).sum(axis=1)
        return float((squares / (1 - left**2 @ kept - 1 / len(left)) ** 2).sum())

    penalty = min(RIDGE_PENALTIES, key=left_out_error)
    return mean + inputs @ right.T * (singular / (singular**2 + penalty)) @ projected
