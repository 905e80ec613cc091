"""Fit the branches that leave one bus together, for when that bus's voltage is not simply read.

Each branch's far voltage plus its drop is a witness of the bus's voltage, and so is a meter on the
bus. Gauss-Newton makes the witnesses agree, up to a gain each. The bus's voltages are unknown at
every sample, and are projected out.
"""

from dataclasses import dataclass

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.impedance.branch import VOLTAGE_RESOLUTION
from gridpipe.impedance.lines import Line

# (views, unknown voltages): what each view reads of the bus, keyed by the number of views.
SIGHT = {1: np.ones((1, 1)), 4: np.vstack([np.eye(3), np.full(3, 1 / 3)])}
# Meters are built to a class of 1% or better.
GAIN_STD = 0.01
# The fit has settled when a step lowers the squared disagreement by less than this share.
SETTLED_SHARE = 1e-2
# Exact readings take about five steps to reach rounding error, and noisy ones two.
MAX_STEPS = 10
# Directions weaker than this share of the strongest are rounding error, like a gain common to all.
RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class JunctionFit:
    """z_ohm: (lines, 2), positive and zero sequence.

    sending_v: (lines, views, samples), the bus's voltage on the scale of each line's meters. NaN
        where no other witness has a say in it.
    """

    z_ohm: Complexes
    sending_v: Floats


def fit_junction(
    lines: list[Line],
    measured_v: Floats,
    first_ohm: Complexes,
    prior_ohm: Floats,
    *,
    reactive: bool,
) -> JunctionFit:
    """measured_v: (views, samples) at the bus, NaN where not read.

    first_ohm, prior_ohm: (lines, 2), the first estimates and their standard deviations.
    reactive: whether reactive power is known. If not, each impedance keeps its direction.
    """
    far_v = np.array([line.voltage_v for line in lines] + [measured_v])
    owner, view = np.nonzero(~np.isnan(far_v).all(axis=2))
    sending_v = np.full(far_v.shape, np.nan)
    seen = ~np.isnan(far_v[owner, view])
    basis = _voltage_basis(SIGHT[len(measured_v)][view], seen)
    contested = seen & (np.square(basis).sum(axis=0) < 1 - 1e-9)
    if not contested.any():
        return JunctionFit(first_ohm, sending_v[:-1])
    witness_v = np.where(seen, far_v[owner, view], far_v[owner, view][seen].mean())

    def disagreement(values: Floats) -> Floats:
        return values * seen - (basis * (basis * values).sum(axis=1, keepdims=True)).sum(axis=0)

    # The unknowns, in prior standard deviations: steps of the impedances, then the gains.
    moves, effects = _moves(lines, first_ohm, prior_ohm, reactive)
    column, witness = np.nonzero(np.array([line for line, _, _ in moves])[:, None] == owner)
    effect_v = np.array([effects[c][view[w]] for c, w in zip(column, witness, strict=True)])
    level_v = witness_v.mean(axis=0)
    gain_slopes = GAIN_STD * level_v * seen
    columns = np.eye(len(moves) + len(owner))[np.r_[column, len(moves) + np.arange(len(owner))]]
    rows = np.r_[witness, np.arange(len(owner))]

    phasor_v = witness_v.astype(complex)
    for w in np.flatnonzero(owner < len(lines)):
        phasor_v[w] += lines[owner[w]].drop_v(*first_ohm[owner[w]])[view[w]]
    position, previous = np.zeros(columns.shape[1]), np.inf
    for steps in range(MAX_STEPS + 1):
        sent_v = np.abs(phasor_v)
        residual_v = disagreement(sent_v + position[len(moves) :, None] * gain_slopes)
        variance = np.square(residual_v).sum() / contested.sum()
        variance = max(variance, (VOLTAGE_RESOLUTION * level_v.mean()) ** 2)
        if variance > (1 - SETTLED_SHARE) * previous or steps == MAX_STEPS:
            break
        previous = variance
        turned = (phasor_v.conj() * (seen / sent_v))[witness] * effect_v.reshape(-1, len(level_v))
        slopes = np.vstack([turned.real, gain_slopes])
        normal = slopes @ slopes.T * (rows[:, None] == rows)
        for unit in basis:
            absorbed = slopes * unit[rows]
            normal -= absorbed @ absorbed.T
        normal = columns.T @ normal @ columns + variance * np.eye(len(position))
        gradient = np.einsum("ct,ct->c", slopes, residual_v[rows]) @ columns + variance * position
        scale = np.sqrt(np.maximum(np.diag(normal), variance))
        step = np.linalg.lstsq(normal / np.outer(scale, scale), -gradient / scale, RANK_TOLERANCE)[
            0
        ]
        position += step / scale
        for c, w, effect in zip(column, witness, effect_v, strict=True):
            phasor_v[w] += step[c] / scale[c] * effect

    z_ohm = first_ohm.copy()
    for (line, sequence, move_ohm), amount in zip(moves, position, strict=False):
        z_ohm[line, sequence] += amount * move_ohm
    sending_v[owner, view] = np.where(contested, sent_v - residual_v, np.nan)
    return JunctionFit(z_ohm, sending_v[:-1])


def _moves(
    lines: list[Line], first_ohm: Complexes, prior_ohm: Floats, reactive: bool
) -> tuple[list[tuple[int, int, complex]], list[Complexes]]:
    """Each free parameter as (line, sequence, change in ohms), and its change to the line's drop."""
    moves, effects = [], []
    for index, line in enumerate(lines):
        for sequence, current_a in enumerate((line.current_a, line.zero_current_a)):
            if current_a is None:
                continue
            own_direction = np.exp(1j * np.angle(first_ohm[index, sequence]))
            for direction in (1, 1j) if reactive else (own_direction,):
                move_ohm = direction * prior_ohm[index, sequence]
                moves.append((index, sequence, move_ohm))
                effects.append(move_ohm * current_a)
    return moves, effects


def _voltage_basis(sight: Floats, seen: Bools) -> Floats:
    """(unknowns, witnesses, samples): per sample, orthonormal patterns that the bus can explain."""
    basis = np.zeros((sight.shape[1], *seen.shape))
    for unknown, weights in enumerate(sight.T):
        pattern = weights[:, None] * seen
        for earlier in basis[:unknown]:
            pattern -= earlier * (earlier * pattern).sum(axis=0)
        size = np.sqrt(np.square(pattern).sum(axis=0))
        np.divide(pattern, size, out=basis[unknown], where=size > 1e-9)
    return basis
