"""The one criterion that the search, the joint fit and every choice of phases answer to."""

from gridpipe.likelihood.model.estimate import Estimate
from gridpipe.likelihood.model.jacobian import Moments
from gridpipe.likelihood.model.linearised import Linearised
from gridpipe.likelihood.model.priors import Prior


def objective(estimate: Estimate, readings: Moments | Linearised, prior: Prior) -> float:
    """Minus twice the log posterior, up to a constant. Equation (6) of docs/model.md.

    The noise depends on neither the tree nor the phases, so any two estimates can be compared.
    `Moments` hold the allowance for lack of fit fixed, as a step needs. With the `Linearised`
    readings each estimate gets its own, as a choice between distant estimates needs.
    """
    return (
        readings.chi_square_at(estimate.response)
        + float(prior.branch_cost(estimate.feeds).sum())
        + prior.recorded.cost(estimate)
        + prior.ratio_cost(estimate)
        + prior.gain_cost(estimate)
        + prior.phase_cost(estimate.phasing.phase)
        + prior.rotation_cost(estimate.phasing)
    )
