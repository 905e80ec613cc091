"""The normal equations in all the parameters of a fixed tree."""

from dataclasses import dataclass, replace

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.estimate import UNEVEN_PATTERNS, Estimate
from gridpipe.likelihood.normal import Effects, Moments, per_channel
from gridpipe.likelihood.observations import Observations

BASIS = np.array([[1, 0], [1j, 0], [0, 1], [0, 1j]])  # one ohm of each of `Estimate.values`


@dataclass(frozen=True)
class System:
    """The parameters are the impedances (branch by branch), the log gains, and the unevenness.

    uneven: (patterns, channels, 2 channels), the response to each; none with under two phases.
    """

    moments: Moments
    effects: Effects
    uneven: Floats
    normal: Floats

    def score(self, cross: Floats) -> Floats:
        """(parameters,), for residuals with these `Moments.cross`."""
        moments = replace(self.moments, cross=cross)
        uneven = np.tensordot(self.uneven, cross)
        return np.concatenate([moments.score(self.effects), moments.gain_score, uneven])


def build_system(observed: Observations, moments: Moments, estimate: Estimate) -> System:
    branches, kinds = estimate.values.shape
    effects = estimate.effects(
        observed, np.repeat(estimate.clades, kinds, axis=0), np.tile(BASIS[:kinds], (branches, 1))
    )
    weighed, response = moments.weigh(effects), moments.response
    between = per_channel(np.einsum("bpac,bpac->ac", weighed.sight @ response, weighed.loading))
    gains = (response.T @ moments.precision @ response * moments.gram).sum(axis=0)
    patterns = np.eye(len(UNEVEN_PATTERNS))[: None if observed.has_several_phases else 0]
    uneven = np.array(
        [replace(estimate, uneven=estimate.uneven + one).response(observed) for one in patterns]
    ).reshape(-1, *response.shape)
    normal = np.block(
        [[weighed.normal(effects), between], [between.T, per_channel(per_channel(gains).T)]]
    )
    system = System(moments, effects, uneven - response, np.pad(normal, (0, len(patterns))))
    for row, change in enumerate(system.uneven, start=len(normal)):
        column = system.score((moments.precision @ change @ moments.gram).sum(axis=0))
        system.normal[row] = system.normal[:, row] = column
    return system
