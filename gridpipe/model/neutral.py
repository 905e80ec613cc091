"""The neutral's impedance on a street of three-phase homes, which report only their total power.

With u_p the unit phasors, let w = sum_p u_p dV_p be the unbalance in a step of a home's voltages.
A current I on phase p at another home, through the z1 and z0 = k z1 that the two share, gives

    w = -u_p (z0 I + conj(z1 I)) / 2.

Most large steps are one appliance, on one phase, two or all three. Over what this formula gives for
a first guess of k, they gather at s u_p, at -s u_p / 2 and at 0. The scale s then corrects 1 + k.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from gridpipe.arrays import Complexes, Floats, Ints
from gridpipe.findings import Note
from gridpipe.model.terminals import unbalance_steps
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO
from gridpipe.network.feeder import Feeder
from gridpipe.network.network import LINE
from gridpipe.network.parts import ERROR_DRAWS
from gridpipe.network.phases import PHASORS, phase_numbers
from gridpipe.results import MeterSamples

SAMPLES_USED, MOST_HOMES = 200, 150
RATIOS = np.geomspace(1, 12, 50)
# A step is used if it is among this share of the largest, and the voltages show it to this share.
LARGE_SHARE, LARGEST_ERROR = 0.03, 0.4
# How far a step lies from its appliance's place, and how far one that is no single appliance does.
PLACE_SPREAD, STRAY_SPREAD = 0.2, 0.8
LEAST_SINGLE_STEPS = 20
USUAL_ROTATION = 5.0  # the log of the odds on ABC, since cables have too little reactance to tell
# No four-wire line has less, so a lower ratio means that the steps were not on one phase.
LEAST_RATIO = 2.0
# How far the ratio may be off for the whole street, and for one branch beside that.
STREET_DOUBT, BRANCH_DOUBT = 0.12, 0.2


def with_neutral(feeder: Feeder, samples: MeterSamples) -> tuple[Feeder, tuple[Note, ...]]:
    """With the lines' z0, if every meter is on three phases and the steps show it."""
    channels, network = feeder.channels, feeder.network
    homes = np.flatnonzero(channels.phase_order != "")
    if feeder.unbalanced or len(homes) < 3:
        return feeder, ()
    zone = feeder.transformer_above[network.channel_bus]
    street = zone == np.bincount(zone[homes] + 1).argmax() - 1
    homes = homes[street[homes]][:MOST_HOMES]
    phases = np.array([phase_numbers(order, "ABC") for order in channels.phase_order[homes]])
    unbalance = (unbalance_steps(samples, homes) * PHASORS[phases]).sum(axis=2)
    step_va = np.diff(samples.filled_power_va(), axis=0)[:, street] * channels.power_gain[street]

    found = {}
    for rotation, w in (("ABC", unbalance), ("ACB", unbalance.conj())):
        found[rotation] = _best_ratio(*_steps_seen(feeder, homes, street, w, step_va))
    rotation = max(found, key=lambda each: found[each][0] + USUAL_ROTATION * (each == "ABC"))
    _, ratio, doubt, single = found[rotation]
    if single < LEAST_SINGLE_STEPS or not LEAST_RATIO < ratio < RATIOS[-2]:
        return feeder, ()

    branches, rng = feeder.branches, np.random.default_rng(0)
    factor = np.where(branches.kind == LINE, ratio, 1)
    draws = np.hypot(doubt, STREET_DOUBT) * rng.standard_normal(ERROR_DRAWS)
    draws = draws + BRANCH_DOUBT * rng.standard_normal((len(branches), ERROR_DRAWS))
    of_z1 = branches.errors_ohm[:, :, 0]
    of_z0 = factor[:, None] * (of_z1 + draws * branches.z1_ohm[:, None])
    feeder = feeder.with_branches(
        z0_ohm=factor * branches.z1_ohm, errors_ohm=np.stack([of_z1, of_z0], axis=2)
    )
    message = (
        f"The homes' steps on one phase show a zero-sequence impedance of {ratio:.1f} times the "
        "positive sequence. All lines are taken to have that."
    )
    return replace(feeder, rotation=rotation, neutral_from_steps=True), (
        Note("assumption", message),
    )


def _steps_seen(
    feeder: Feeder, homes: Ints, loads: np.ndarray, unbalance: Complexes, step_va: Complexes
) -> tuple[Complexes, Floats]:
    """The large steps' places, and their variances. To each, the other homes' steps are noise."""
    network, level_v = feeder.network, feeder.reference_v
    bus, size = network.channel_bus, np.abs(step_va)
    pairs = np.broadcast_arrays(bus[homes, None], bus[loads])
    shared = network.common_ancestor(*(each.ravel() for each in pairs)).reshape(pairs[0].shape)
    rows = np.argsort(-size.max(axis=1))[:SAMPLES_USED]
    drop = network.path_sums(feeder.branches.z1_ohm)[shared] / level_v**2
    drop = drop * np.exp(-1j * np.angle(step_va[rows, None]))
    effect = -(ASSUMED_ZERO_SEQUENCE_RATIO * drop + drop.conj()) / 2  # (rows, homes, loads), per VA
    prior = size[rows] ** 2 + np.median(size**2, axis=0)
    # A step of w holds two samples of three voltages, each with thrice the variance of their mean.
    noise = 18 * (np.nan_to_num(feeder.channels.noise_v[homes], nan=0.1).clip(0.02) / level_v) ** 2
    covariance = effect * prior[:, None] @ effect.conj().mT + np.diag(noise) + 1e-2  # the source's
    weighted = np.linalg.solve(covariance, effect).conj()
    information = (weighted * effect).sum(axis=1).real + 1e-30
    shown = np.einsum("thl,th->tl", weighted, unbalance[rows]) / information
    variance, size = (1 / information - prior).clip(min=0), size[rows]
    used = (size > np.quantile(np.abs(step_va), 1 - LARGE_SHARE)) & (
        variance < (LARGEST_ERROR * size) ** 2
    )
    return shown[used] / size[used], variance[used] / size[used] ** 2


def _best_ratio(place: Complexes, variance: Floats) -> tuple[float, float, float, float]:
    """The log likelihood, k, its relative error, and how many of the steps are on one phase."""
    scale = ((1 + RATIOS) / (1 + ASSUMED_ZERO_SEQUENCE_RATIO))[:, None, None]
    centres = np.r_[PHASORS, -PHASORS / 2, 0, 0]
    spread = variance[:, None] + (scale * np.r_[[PLACE_SPREAD] * 7, STRAY_SPREAD]) ** 2
    density = np.exp(-(np.abs(place[:, None] - scale * centres) ** 2) / spread) / spread + 1e-12
    share = np.full((len(RATIOS), 1, len(centres)), 1 / len(centres))
    for _ in range(20):  # expectation-maximisation
        counts = (share * density / (share * density).sum(axis=2, keepdims=True)).sum(axis=1)
        share = (counts[:, None] + 1) / (len(place) + len(centres))
    fit = np.log((share * density).sum(axis=2)).sum(axis=1)
    mean = softmax(fit) @ np.log(RATIOS)
    doubt = np.sqrt(softmax(fit) @ (np.log(RATIOS) - mean) ** 2)
    return fit.max(), np.exp(mean), doubt, counts[fit.argmax(), :3].sum()
