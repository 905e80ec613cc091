"""The objective with the phases of a whole lateral, or of all customers, in another order.

Within a lateral the voltages show which meters share a phase. Which of the head's or the other
laterals' phases that is shows only in the source's unbalance, and in the records.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from gridpipe.arrays import Bools, Floats
from gridpipe.likelihood.fitting.joint import joint_step
from gridpipe.likelihood.fitting.stepwise import LEAST_FALL, with_new_source
from gridpipe.likelihood.model.estimate import Estimate, within
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.linearised import Linearised
from gridpipe.likelihood.model.numerics import TINY
from gridpipe.likelihood.model.objective import objective
from gridpipe.likelihood.model.phasing import ORDERS, REVERSED, REVERSES, PhaseRecords, Phasing
from gridpipe.likelihood.model.priors import Prior
from gridpipe.likelihood.search.placement import DISPERSION

# Without a head, the source's impedance bends to any phase of so few meters at the root. Each then
# counts as a lateral.
FEW_ALONE = 2


@dataclass(frozen=True)
class Relabelling:
    """estimates: under each of ORDERS. cost: (ORDERS,), their objectives up to a constant."""

    estimates: list[Estimate]
    cost: Floats

    @property
    def fall(self) -> float:
        return float(self.cost[0] - self.cost.min())

    def confidence(self, records: PhaseRecords) -> Floats:
        """(channels,): the chance that its present phase, on its own level, is right."""
        phases = np.array([records.as_wound(e.phasing, e.shifted)[1] for e in self.estimates])
        return softmax(-self.cost / (2 * DISPERSION)) @ (phases == phases[0])


def relabellings(estimate: Estimate, linear: Linearised, prior: Prior) -> list[Relabelling]:
    """A relabelling of all customers, and one of each lateral.

    If no record or head meter names the phases, the largest lateral keeps its names.
    """
    if not estimate.phasing.several_phases:
        return []
    feeds = estimate.feeds[~estimate.is_source]
    laterals = feeds[(within(feeds, feeds).sum(axis=1) == 1) & (feeds.sum(axis=1) > 1)]
    alone = np.eye(feeds.shape[1], dtype=bool)[~laterals.any(axis=0)]
    if not estimate.observed.has_head and len(alone) <= FEW_ALONE:
        laterals = np.vstack([laterals, alone])
    laterals = laterals[np.argsort(-laterals.sum(axis=1), kind="stable")]
    everyone = np.arange(feeds.shape[1]) < estimate.observed.customers
    named = prior.records.names_phases
    groups = {g.tobytes(): g for g in ([everyone, *laterals] if named else laterals[1:])}
    judged, found = {}, []
    for meters in groups.values():
        orders = []
        for number in range(len(ORDERS)):
            other = reordered(estimate, prior, meters, number)
            if (key := (other.phasing.phase.tobytes(), other.phasing.rotation)) not in judged:
                judged[key] = _refitted(other, linear, prior)
            orders.append(judged[key])
        cost = [own + _unbalance_cost(each, meters) for each, own in orders]
        found.append(Relabelling([each for each, _ in orders], np.array(cost)))
    return found


def _refitted(estimate: Estimate, linear: Linearised, prior: Prior) -> tuple[Estimate, float]:
    """With the sizes and the source fitted to its phases. And its objective, up to a constant."""
    estimate = with_new_source(estimate.tidied(), linear.moments, prior, naming=True)
    return estimate, (
        linear.chi_square_at(estimate.response)
        + prior.phase_cost(estimate.phasing.phase)
        + prior.rotation_cost(estimate.phasing)
        + prior.ratio_cost(estimate)
    )


def best_relabelling(estimate: Estimate, linear: Linearised, prior: Prior) -> Estimate | None:
    """The relabelled estimate that lowers the objective most, or None if none does."""
    best = max(relabellings(estimate, linear, prior), key=lambda each: each.fall, default=None)
    return best.estimates[best.cost.argmin()] if best and best.fall > LEAST_FALL else None


def reversed_rotation(estimate: Estimate, moments: Moments, prior: Prior) -> Estimate | None:
    """The estimate with its phases rotating the other way, if that lowers the objective.

    Active power sees the wrong rotation as a negative mutual reactance, so that is turned too.
    """
    if not estimate.phasing.several_phases:
        return None
    reactance = estimate.impedance.imag
    impedance = estimate.impedance.real + 1j * np.where(np.eye(3), reactance, -reactance)
    phasing = replace(estimate.phasing, rotation=REVERSED[estimate.phasing.rotation])
    rival = replace(estimate, phasing=phasing, impedance=impedance)
    steps = [joint_step(each, moments, prior, rounds=1) for each in (estimate, rival)]
    # The first step only frees the rival from ratios that were learned under the other rotation.
    steps = [joint_step(step.estimate, moments, step.prior) for step in steps]
    present, other = (objective(step.estimate, moments, step.prior) for step in steps)
    return steps[1].estimate if other < present else None


def _unbalance_cost(estimate: Estimate, meters: Bools) -> float:
    """How well these meters' phases follow the others' in what no metered load explains.

    The objective takes that for noise, whatever the phases. But the part that the meters share with
    the others is the source's unbalance, which is the same on the same phase.
    """
    observed, phase = estimate.observed, estimate.phasing.phase
    on_phase = (phase == np.arange(3)[:, None]) & observed.has_voltage
    inside = observed.by_channel(meters[None])[0]
    own, other = on_phase & inside, on_phase & ~inside
    known, shared = other.any(axis=1), other.any(axis=1) & own.any(axis=1)
    if known.sum() < 2 or not shared.any():
        return 0.0
    own_v, other_v = (
        observed.unexplained @ (s.T / np.maximum(s.sum(axis=1), 1)) for s in (own, other)
    )
    # Weighted by their channels, the phases' noise is uncorrelated with that of their mean.
    level = np.average(other_v, axis=1, weights=other.sum(axis=1), keepdims=True)
    own_v, other_v = ((v - level)[:, shared] for v in (own_v, other_v))
    own_v -= own_v.mean(axis=1, keepdims=True) * (shared.sum() == 3)
    correlation = np.vdot(own_v, other_v) / (np.linalg.norm(own_v) * np.linalg.norm(other_v) + TINY)
    return float(len(own_v) * np.log1p(-(np.clip(correlation, 0, 1 - 1e-9) ** 2)))


def reordered(estimate: Estimate, prior: Prior, meters: Bools, number: int) -> Estimate:
    """The estimate with these meters' phases, and their branches' impedances, in ORDERS[number].

    Most of the customers show the rotation among themselves, so it reverses with their order.
    """
    order = ORDERS[number]
    phase, rotation = estimate.phasing.phase, estimate.phasing.rotation
    moved = estimate.observed.by_channel(meters[None])[0] & prior.records.open
    phase = np.where(moved, order[phase], phase)
    if REVERSES[number] and 2 * meters.sum() > estimate.observed.customers:
        rotation = REVERSED[rotation]
    inside, back = within(estimate.feeds, meters[None]), np.argsort(order[:3])
    impedance = np.where(
        inside[:, None], estimate.impedance[:, back][:, :, back], estimate.impedance
    )
    return replace(estimate, phasing=Phasing(phase, rotation), impedance=impedance)
