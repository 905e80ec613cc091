"""How far each impedance may be off.

The posterior of the chosen tree knows only the noise that was modelled. Added to it are what the
scatter between stretches of time shows beyond that, the branches that were too short to see, whose
impedance is now on their neighbours, the model's own error, snapshots at different moments, and
unmeasured reactive power.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.likelihood.fitting.fit import Fit
from gridpipe.likelihood.fitting.stepwise import TreeFit
from gridpipe.likelihood.model import impedance as z
from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.priors import reactive_share
from gridpipe.likelihood.model.spectrum import to_samples
from gridpipe.likelihood.model.timing import snapshot_variance
from gridpipe.likelihood.search.candidates import conflicts
from gridpipe.likelihood.search.confidence import (
    DISTINCT_BUSES,
    MODEL_ERROR,
    ServicePrior,
    bayes_factor,
    chance_after,
    main_scale,
)
from gridpipe.likelihood.search.local import Neighbourhood
from gridpipe.network.parts import ERROR_DRAWS
from gridpipe.network.phases import sequence_impedance

TIME_BLOCKS = 24
LEAST_SERVICE_CHANCE = 0.3  # however few show, a meter may have a branch of its own


@dataclass(frozen=True)
class StandardErrors:
    """Standard errors in ohms: of r1 and x1 (branches,), and of r1 from the root (meters,).

    clearest_z: the largest resistance from the root, over its error from the noise.
    draws: (branches, ERROR_DRAWS, 2), of the errors in z1 and z0 together.
    """

    r: Floats
    r_from_zero: Floats  # without the errors that are shares of r, and so cannot make it zero
    x: Floats
    path_r: Floats
    clearest_z: float
    draws: Complexes


def standard_errors(
    fit: Fit, tree: TreeFit, around: Neighbourhood, blocks: Floats, reactive_doubt: float
) -> StandardErrors:
    """tree, around: the fit's `tree_fit`, and its `survey`. blocks: its `block_crosses`.

    reactive_doubt: the relative standard error of a resistance seen without reactive power.
    """
    estimate, readout = fit.estimate, _readout(fit)
    paths, r_ohm = _paths(estimate), _reported(fit, estimate.impedance).real

    # With C the covariance and N the readings' normal matrix, a quantity q' u has the variance
    # q' C q, of which q' C N C q comes from the noise and the rest from the prior.
    influence = readout @ fit.covariance
    posterior = np.einsum("qa,qa->q", influence, readout)
    from_noise = np.einsum("qa,qa->q", influence @ fit.posterior.system.normal, influence)
    # The scatter between stretches of time measures that part anew. One quantity's scatter is
    # itself noisy, so it is averaged with the feeder's usual excess.
    excess = ((influence @ _block_scores(fit, blocks)) ** 2).sum(axis=1) / (from_noise + TINY)
    beyond_noise = from_noise * np.maximum((excess + np.median(excess)) / 2 - 1, 0)
    variance = posterior + beyond_noise + _from_unseen_branches(fit, tree, around, readout)
    of_r, of_x, of_path = np.split(variance, [len(r_ohm), 2 * len(r_ohm)])

    assumed_q_ohm = reactive_doubt * (1 - reactive_share(estimate, estimate.feeds)) * r_ohm
    model_error_ohm = MODEL_ERROR * estimate.phasing.unbalanced * r_ohm
    from_timing = snapshot_variance(estimate, r_ohm, fit.snapshot_scatter)
    return StandardErrors(
        r=np.sqrt(of_r + assumed_q_ohm**2 + model_error_ohm**2 + from_timing),
        r_from_zero=np.sqrt(of_r + from_timing),
        x=np.sqrt(of_x),
        path_r=np.sqrt(of_path + (paths @ assumed_q_ohm) ** 2),
        clearest_z=float(np.max(paths @ r_ohm / np.sqrt(of_path + TINY))),
        draws=_draws(fit, max(float(np.median(excess)), 1), reactive_doubt),
    )


def _paths(estimate: Estimate) -> Bools:
    """(meters, branches): those between the root and each meter."""
    return estimate.feeds.T * ~estimate.is_source


def _readout(fit: Fit) -> Floats:
    """(quantities, parameters): each branch's r1, then its x1, then each meter's path's r1."""
    estimate, system = fit.estimate, fit.posterior.system
    branch = np.nonzero(system.free)[0]
    z1 = _reported(fit, z.basis(estimate.loops(estimate.feeds)))[system.free]
    by_branch = np.zeros((len(estimate.feeds), len(system.start)), complex)
    by_branch[branch, np.arange(len(branch))] = z1
    return np.vstack([by_branch.real, by_branch.imag, _paths(estimate) @ by_branch.real])


def _draws(fit: Fit, excess: float, reactive_doubt: float) -> Complexes:
    """From the posterior, widened by the usual excess variance, and with the model's own error.

    Neighbours' errors largely cancel along a path, which their standard errors do not tell.
    """
    estimate, system = fit.estimate, fit.posterior.system
    count, loops = int(system.free.sum()), estimate.loops(estimate.feeds)
    rng, coordinates = np.random.default_rng(count), np.zeros((ERROR_DRAWS, *system.free.shape))
    coordinates[:, system.free] = _correlated_normal(rng, fit.covariance[:count, :count])
    coordinates *= np.sqrt(excess)
    errors = np.einsum("dec,ecpq->edpq", coordinates, z.basis(loops), optimize=True)
    # Unmeasured reactive power moves all branches alike, in every section. So do snapshots at
    # different moments: the mean pair of meters misses about as much load as the pairs differ by.
    share = reactive_doubt * (1 - reactive_share(estimate, estimate.feeds))
    share = np.hypot(share, fit.snapshot_scatter) * _balanced_normal(np.random.default_rng(0), 1)
    share += MODEL_ERROR * estimate.phasing.unbalanced * _balanced_normal(rng, len(loops))
    if not estimate.phasing.unbalanced:
        errors = errors[:, :, :1, :1] * np.eye(3)
    errors += share.T[:, :, None, None] * estimate.matrices()[:, None]
    return np.stack(sequence_impedance(errors), axis=2)


def _correlated_normal(rng: np.random.Generator, covariance: Floats) -> Floats:
    """(ERROR_DRAWS, parameters). The symmetric root needs no full rank, and has no order of pivots
    that rounding could change.
    """
    std = np.sqrt(np.abs(np.diag(covariance))) + TINY**0.25
    variance, vectors = np.linalg.eigh(covariance / std / std[:, None])
    return _balanced_normal(rng, len(std)) @ vectors * np.sqrt(variance.clip(0)) @ vectors.T * std


def _balanced_normal(rng: np.random.Generator, count: int) -> Floats:
    """(ERROR_DRAWS, count) normal deviates, each column scaled to a mean square of exactly 1."""
    normal = rng.standard_normal((ERROR_DRAWS, count))
    return normal / np.sqrt(np.mean(normal**2, axis=0))


def _reported(fit: Fit, impedance: Complexes) -> Complexes:
    """z1 of (..., 3, 3)."""
    unbalanced = fit.estimate.phasing.unbalanced
    return sequence_impedance(impedance)[0] if unbalanced else impedance[..., 0, 0]


def block_crosses(fit: Fit) -> Floats:
    """(TIME_BLOCKS, channels, 2 channels): each stretch of time's part of `Moments.cross`."""
    linear, observed = fit.linear, fit.estimate.observed
    blocks = np.array_split(np.arange(len(observed.rows)), TIME_BLOCKS)
    series = [
        [
            to_samples(term.loads.weighting.whiten(rows))
            for rows in (linear.rows @ term.whitening @ term.whitening.T, observed.load_rows)
        ]
        for term in linear.terms
    ]
    return np.array([np.sum([e[rows].T @ x[rows] for e, x in series], axis=0) for rows in blocks])


def _block_scores(fit: Fit, blocks: Floats) -> Floats:
    """(parameters, blocks): each one's part of the score, less the mean part."""
    scores = np.array([fit.posterior.system.score(cross) for cross in blocks])
    return (scores - scores.mean(axis=0)).T * np.sqrt(TIME_BLOCKS / (TIME_BLOCKS - 1))


def _from_unseen_branches(
    fit: Fit, tree: TreeFit, around: Neighbourhood, readout: Floats
) -> Floats:
    """(quantities,): the expected square of what the branches that the tree lacks would change."""
    fits = ~conflicts(fit.estimate.feeds, around.feeds).any(axis=0) & ~around.feeds.all(axis=1)
    added, feeds = around.added.take(np.flatnonzero(fits)), around.feeds[fits]
    bias = readout @ added.transfer[: readout.shape[1]]
    bias[-feeds.shape[1] :] -= feeds.T * _reported(fit, around.direction[fits]).real
    std = added.information**-0.5
    factor, square = bayes_factor(added.score * std**2, std, main_scale(tree))
    service = max(ServicePrior.of(tree).share, LEAST_SERVICE_CHANCE)
    chance = np.where(feeds.sum(axis=1) == 1, service, DISTINCT_BUSES)
    return bias**2 @ (chance_after(chance, factor) * square)
