"""The ratios between a branch's impedances that are expected before any evidence."""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.estimate import Estimate, Pool
from gridpipe.likelihood.observations import Observations

# x1/r1 of low-voltage cables and of medium-voltage lines, and the mutual impedance over z1 for a
# neutral like the phase conductors.
LOW_VOLTAGE_V = 1000.0
LOW_VOLTAGE_X_OVER_R = 0.35
MEDIUM_VOLTAGE_X_OVER_R = 0.8
MUTUAL_OVER_OWN = 1.0
# Ratios are expected to differ between branches by this share of their mean plus this amount.
RATIO_SPREAD_SHARE = 0.4
RATIO_SPREAD_FLOOR = 0.05


def expected_pool(observed: Observations) -> Pool:
    low = np.median(observed.voltage_v[0]) < LOW_VOLTAGE_V
    x_over_r = LOW_VOLTAGE_X_OVER_R if low else MEDIUM_VOLTAGE_X_OVER_R
    mean = np.array([x_over_r, MUTUAL_OVER_OWN, MUTUAL_OVER_OWN * x_over_r])
    mean = mean if observed.terminals.unbalanced else mean[:1]
    return Pool(mean, expected_spread(mean))


def expected_spread(mean: Floats) -> Floats:
    return RATIO_SPREAD_SHARE * np.abs(mean) + RATIO_SPREAD_FLOOR


def made_plain(observed: Observations, estimate: Estimate) -> Estimate:
    """The same tree and own resistances, with one even kind of cable and with true meters.

    The rest of an estimate bends to make up for a wrong tree or phase order. The mutual resistance,
    above all, falls to zero between meters that are wrongly joined.
    """
    pool = expected_pool(observed)
    is_reactance = np.arange(len(pool.mean)) % 2 == 0
    pool = replace(pool, mean=np.where(is_reactance, estimate.pool.mean, pool.mean))
    size = estimate.impedance.sum(axis=1).real / pool.direction.sum().real
    plain = Estimate.without_impedance(estimate.clades, observed, pool)
    return replace(plain, impedance=np.outer(size, pool.direction))
