"""The coordinates in which a branch's phase impedance matrix is fitted.

    Z = r I + j x1 I + r_m (J - I) + j x_m J + asymmetry

`r` is the self resistance, `r_m + j x_m` the mutual impedance, and J a matrix of ones. The
asymmetry's four resistive and four reactive coordinates leave the sequence impedances as they are.

A branch that feeds one phase, or one pair of phases, shows only the impedance of that loop, so it
has just `r` and `x`. `loops` are as `Estimate.loops` gives them.
"""

import numpy as np

from gridpipe.arrays import Bools, Complexes, Floats
from gridpipe.network.conductors import ASSUMED_ZERO_SEQUENCE_RATIO

_IDENTITY, _ONES = np.eye(3), np.ones((3, 3))
# Differences between three things, scaled so that each thing's mean square is 1.
_DIFFERENCES = np.array([[1, -1, 0], [1, 1, -2]]) * [[np.sqrt(3) / 2], [1 / 2]]
_PAIR = -np.add.outer(np.arange(3), np.arange(3)) % 3  # numbers each pair by the third phase
_ASYMMETRY = np.vstack(
    [_DIFFERENCES[:, None] * _IDENTITY, _DIFFERENCES[:, _PAIR] * (1 - _IDENTITY)]
)

SEVERAL_PHASES = np.array(
    [_IDENTITY, 1j * _IDENTITY, _ONES - _IDENTITY, 1j * _ONES, *_ASYMMETRY, *(1j * _ASYMMETRY)]
)
COORDINATES, ASYMMETRIES = len(SEVERAL_PHASES), slice(4, len(SEVERAL_PHASES))
# How the impedance of one loop divides into self and mutual is a convention, and has no effect.
_SPLIT = _IDENTITY + (_ONES - _IDENTITY) * (1 - 3 / (2 + ASSUMED_ZERO_SEQUENCE_RATIO))
ONE_PHASE = np.array([_SPLIT, 1j * _SPLIT, *np.zeros((COORDINATES - 2, 3, 3))])
_DUAL = np.linalg.pinv(SEVERAL_PHASES.view(float).reshape(COORDINATES, -1))


def feeds_several(loops: Floats) -> Bools:
    return np.asarray(~loops.any(axis=1))


def free_coordinates(loops: Floats, transposed: bool) -> Bools:
    """(branches, COORDINATES): those that each branch has. A transposed line has no asymmetry."""
    several = ASYMMETRIES.start if transposed else COORDINATES
    return np.arange(COORDINATES) < np.where(feeds_several(loops), several, 2)[:, None]


def basis(loops: Floats) -> Complexes:
    """(branches, COORDINATES, 3, 3): one ohm of each coordinate."""
    return np.where(feeds_several(loops)[:, None, None, None], SEVERAL_PHASES, ONE_PHASE)


def to_matrices(coordinates: Floats, loops: Floats) -> Complexes:
    several, one = (np.tensordot(coordinates, each, 1) for each in (SEVERAL_PHASES, ONE_PHASE))
    return np.where(feeds_several(loops)[:, None, None], several, one)


def to_coordinates(impedance: Complexes, loops: Floats) -> Floats:
    """(branches, COORDINATES) from (branches, 3, 3)."""
    flat = np.ascontiguousarray(impedance).reshape(-1, 9)
    coordinates, one = flat.view(float) @ _DUAL, ~feeds_several(loops)
    in_loop = (loops[one, :, None] * loops[one, None]).reshape(-1, 9)
    loop_ohm = (flat[one] * in_loop).sum(axis=1) / (in_loop @ _SPLIT.ravel())
    coordinates[one] = 0
    coordinates[one, 0], coordinates[one, 1] = loop_ohm.real, loop_ohm.imag
    return coordinates
