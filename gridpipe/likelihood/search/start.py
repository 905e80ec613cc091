"""A first tree, from the resistance that each two meters' paths share."""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Bools, Floats, Ints
from gridpipe.likelihood.fitting.stepwise import with_new_source
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.jacobian import Moments, branch_effects
from gridpipe.likelihood.model.numerics import TINY, invert
from gridpipe.likelihood.model.observations import Observations
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.search.candidates import join_in_turn
from gridpipe.likelihood.search.local import prune
from gridpipe.results import SharedResistance

RIDGES = np.logspace(-9, 0, 10)  # relative to each load's variance; cross-validation picks one
# Reactive power gets a coefficient of its own, held this many times more firmly than the rest:
# it only has to take up how far the branches' ratios are from the typical one.
REACTIVE_FIRMNESS = 10.0
# Without a head meter, this quantile of the shared resistances is taken to be zero.
ROOT_QUANTILE = 0.1
# For the same relative drop between two phases, a main has this many times a loop's resistance.
PAIR_OVER_LOOP = 3.0
LARGEST_WEIGHT = 1e4  # over the median one, so that no one coefficient decides a constant


def ridge_regression(
    regressors: Floats, targets: Floats, firmness: Floats
) -> tuple[Floats, Floats]:
    """Coefficients (targets, regressors) and their variances.

    In the eigenvectors of X'X, with eigenvalues s, a ridge k gives the coefficients X'y / (s + k).
    Generalised cross-validation takes the ridge with the least `squared error / freedom^2`.
    """
    scale = np.linalg.norm(regressors, axis=0) * np.sqrt(firmness)
    live = scale > 1e-9 * scale.max(initial=0)
    scaled = regressors[:, live] / scale[live]
    strength, vectors = np.linalg.eigh(scaled.T @ scaled)
    strength, projected = np.maximum(strength, 0), vectors.T @ (scaled.T @ targets)

    inverse = 1 / (strength + RIDGES[:, None])
    total = (targets**2).sum(axis=0)
    explained = (inverse * (2 - strength * inverse)) @ projected**2
    squared_error = np.maximum(total - explained, 1e-13 * total)
    freedom = np.maximum(len(targets) - (strength * inverse).sum(axis=1), 1e-9)
    best = (np.log(squared_error + TINY).mean(axis=1) - 2 * np.log(freedom)).argmin()

    coefficients, per_noise = np.zeros((targets.shape[1], len(live))), np.full(len(live), np.inf)
    coefficients[:, live] = (vectors * inverse[best] @ projected).T / scale[live]
    per_noise[live] = vectors**2 @ inverse[best] / scale[live] ** 2
    return coefficients, np.outer(squared_error[best] / freedom[best] + TINY, per_noise)


def estimate_shared(estimate: Estimate, prior: Prior) -> SharedResistance:
    """Regress every voltage on every meter's load. The result is the Laplacian's inverse.

    The unknown source voltage adds a constant to each column of each phase, which symmetry fixes.
    """
    observed, phasing = estimate.observed, estimate.phasing
    drops, loads = -observed.whitened(observed.log_voltage), observed.whitened(observed.loads)
    customers = np.eye(observed.customers, len(observed.meter_ids), dtype=bool)
    mains = np.repeat(prior.typical_main(phasing)[None], len(customers), axis=0)
    own = observed.by_channel(customers)
    currents = branch_effects(phasing, own, phasing.coupling(mains), estimate.gain).loads
    reactive = loads[:, len(observed.meter) :] @ own.T
    firmness = np.repeat([1, REACTIVE_FIRMNESS], len(customers))

    value, weight = np.zeros((2, len(observed.meter), len(customers)))
    shares, group = np.unique(phasing.voltage_share.T, axis=0, return_inverse=True)
    constant, seen = np.zeros((len(shares), len(customers))), observed.seen.mean(axis=0)
    for number, share in enumerate(shares):
        rows = (group == number) & observed.has_voltage
        if (count := rows.sum()) < 2:
            continue
        regressors = np.hstack([loads @ np.tensordot(share, currents, 1).T, reactive])
        at_head = _at_head(estimate, share)
        apart = np.c_[drops[:, rows], drops @ at_head] - drops[:, rows].mean(axis=1, keepdims=True)
        coefficients, variance = ridge_regression(regressors, apart, firmness)
        seen_share = np.r_[seen[rows], seen @ at_head][:, None]
        found = coefficients[:, : len(customers)] / seen_share
        value[rows] = found[:count]
        weight[rows] = (seen_share**2 / variance)[:count, : len(customers)]
        constant[number] = found[-1] if at_head.size else np.quantile(found, ROOT_QUANTILE, axis=0)
    shared = _symmetrise(value, weight, constant, group, observed)
    # Behind a delta-wye bank, the neutral couples two phases the other way than the primary does.
    behind = _both_shifted(estimate)
    shared = replace(shared, ohm=np.where(behind, abs(shared.ohm), shared.ohm))
    return _scaled(shared, np.where(behind, 1 / PAIR_OVER_LOOP, 1))


def _both_shifted(estimate: Estimate) -> Bools:
    """(customers, customers)."""
    observed = estimate.observed
    shifted = np.isin(np.arange(observed.customers), observed.meter[estimate.shifted])
    return np.outer(shifted, shifted)


def _scaled(shared: SharedResistance, factor: Floats) -> SharedResistance:
    return replace(shared, ohm=shared.ohm * factor, std_ohm=shared.std_ohm * factor)


def _at_head(estimate: Estimate, share: Floats) -> Floats:
    """(channels, 1): the mean of the head's voltages that stands for this `voltage_share`.

    It has no column if the head does not read those phases.
    """
    observed, phasing = estimate.observed, estimate.phasing
    phases = abs(phasing.terminals[0].T) / abs(phasing.terminals[0]).sum(axis=1)
    wanted, read = phases @ share, phases @ phasing.voltage_share
    mean = wanted @ read * (~observed.is_customer & observed.has_voltage)
    mean /= mean.sum() or 1
    return mean[:, None][:, : int(np.allclose(read @ mean, wanted))]


def _symmetrise(
    value: Floats, weight: Floats, constant: Floats, group: Ints, observed: Observations
) -> SharedResistance:
    """value, weight: (channels, meters), the regressions' coefficients and their precisions.

    With g the `group` of meter i's channels, the coefficient is R_ij + c_gj. The first
    `constant` is read off the head. It is corrected by least squares, so that the two estimates
    H_ij and H_ji of each R_ij agree:

        minimise  sum_ij  w_ij (H_ij - H_ji)^2,      H_ij = H0_ij - sum_g share_gij dc_gj.
    """
    meters, in_group = value.shape[1], group == np.arange(group.max() + 1)[:, None]
    if weight.max() <= 0:
        return nothing_shared(observed.meter_ids[:meters])
    weight = np.minimum(weight, LARGEST_WEIGHT * np.median(weight[weight > 0]))

    # H0 is the weighted mean over each meter's channels, in which each group has a share.
    to_meter = (observed.meter == np.arange(meters)[:, None]).astype(float)
    precision = to_meter @ weight + 1e-9 * weight.mean()
    first = to_meter @ (weight * (value - constant[group])) / precision
    share = np.array([to_meter * rows @ weight / precision for rows in in_group])

    both_ways = precision + precision.T
    pair_weight = precision * precision.T / both_ways
    normal = -np.einsum("gij,ij,hji->gjhi", share, pair_weight, share)
    same_column = np.einsum("gij,ij,hij->jgh", share, pair_weight, share)
    normal[:, np.arange(meters), :, np.arange(meters)] += same_column
    normal = normal.reshape(constant.size, constant.size)
    # The first constants count as one more row, which settles what symmetry leaves open.
    normal[np.diag_indices_from(normal)] += np.tile(precision.mean(axis=0), len(in_group)) / 2
    score = np.einsum("gij,ij->gj", share, pair_weight * (first - first.T))
    correction = (invert(normal) @ score.ravel()).reshape(constant.shape)

    weighted = precision * (first - np.einsum("gij,gj->ij", share, correction))
    shared_ohm = (weighted + weighted.T) / both_ways
    return SharedResistance(observed.meter_ids[:meters], shared_ohm, both_ways**-0.5)


def nothing_shared(meter_ids: tuple[str, ...]) -> SharedResistance:
    """Where the readings show none."""
    shape = (len(meter_ids),) * 2
    return SharedResistance(meter_ids, np.zeros(shape), np.full(shape, np.inf))


def merge_clusters(shared: SharedResistance) -> Bools:
    """(branches, customers): the binary tree that joins first the meters that share the most."""
    singles, weight = np.eye(len(shared.ohm), dtype=bool), 1 / shared.std_ohm**2 + TINY
    return np.vstack([singles, *join_in_turn(singles, weight * shared.ohm, weight, power=1)])


def first_tree(
    start: Estimate, shared: SharedResistance, moments: Moments, prior: Prior
) -> Estimate:
    """The clustered tree below the source's impedance, sized and pruned."""
    shared = _scaled(shared, np.where(_both_shifted(start), PAIR_OVER_LOOP, 1))
    feeds = np.pad(merge_clusters(shared), ((0, 0), (0, start.observed.has_head)))
    feeds = feeds[start.admits(feeds) & ~feeds.all(axis=1)]
    tree = start.with_branches(feeds, np.zeros((len(feeds), 3, 3), complex))
    if start.phasing.several_phases:
        tree = with_new_source(tree, moments, prior)
    return prune(tree, moments, prior)
