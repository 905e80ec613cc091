"""Allow for residuals that follow the loads in ways that the tree does not.

Noise averages out over the samples, but not everything in the residuals is noise. Unseen load
moves with the metered load, and meters take their snapshots at different moments. Whatever the
loads explain of the residuals beyond chance measures such effects, and the part of them that looks
like a branch is taken to be as large as the part that does not. So, as in the analysis of variance
with random effects, the lack of fit is the error term wherever it exceeds the noise.
"""

from dataclasses import replace

import numpy as np

from gridpipe.arrays import Floats
from gridpipe.likelihood.linearise import Linearised
from gridpipe.likelihood.noise import principal_directions
from gridpipe.likelihood.normal import invert

# On the largest eigenvalue that chance gives, which is a sharp limit only for very many channels.
CHANCE_MARGIN = 1.2
NO_LOAD = 1e-9  # of the largest regressor's energy


def allow_for_lack_of_fit(linear: Linearised) -> Linearised:
    """With less precision in any directions in which the loads explain too much."""
    noise, moments = linear.noise, linear.moments
    if noise.exact:
        return linear
    rows = [band.stop - band.start for band in noise.bands]
    precision = np.array(list(map(_lowered, noise.precision, moments.gram, linear.products, rows)))
    if np.array_equal(precision, noise.precision):
        return linear
    return replace(linear, moments=linear.under(precision), lacks_fit=True)


def _lowered(precision: Floats, gram: Floats, products: Floats, rows: int) -> Floats:
    """One band's precision. gram: of the loads. products: of the residuals and the loads."""
    live = np.diag(gram) > NO_LOAD * np.diag(gram).max()
    regressors, loaded = min(int(live.sum()), rows), int(live[: len(precision)].sum())
    if not loaded:
        return precision
    strength, vectors = principal_directions(precision)
    root = vectors * np.sqrt(strength)
    white = root.T @ products[:, live]
    explained, directions = np.linalg.eigh(white @ invert(gram[np.ix_(live, live)], 1e-9) @ white.T)
    by_chance = (np.sqrt(regressors) + np.sqrt(len(white))) ** 2  # Marchenko and Pastur
    clear = explained > CHANCE_MARGIN * by_chance
    if not clear.any():
        return precision
    # The excess is put down to the active loads alone, since the reactive ones are far smaller.
    excess = (explained - regressors - len(white)) * clear / loaded
    root = root @ directions / np.sqrt(1 + excess)
    return root @ root.T
