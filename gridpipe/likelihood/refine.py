"""The final joint fit of a fixed tree."""

from dataclasses import dataclass

from gridpipe.likelihood.estimate import Estimate
from gridpipe.likelihood.iterate import MAX_ITERATIONS
from gridpipe.likelihood.joint import PRIOR_ROUNDS, Fit, joint_step
from gridpipe.likelihood.lack_of_fit import allow_for_lack_of_fit
from gridpipe.likelihood.library import Choice, choose_conductors
from gridpipe.likelihood.linearise import OUTLIER_LIMIT, Linearised, linearise
from gridpipe.likelihood.observations import Observations
from gridpipe.likelihood.system import System, build_system
from gridpipe.network.conductors import Library
from gridpipe.options import Loss

ROUNDING_FLOOR = 1e-14  # the relative noise of a voltage that is exact in double precision
# Least absolute deviations, smoothed within this many standard deviations of zero so that Newton's
# method applies. Its iteration is slower, and gets a few more steps.
LAD_LIMIT = 0.5
LAD_EXTRA_STEPS = 2
LIBRARY_ROUNDS = 3


@dataclass(frozen=True)
class Refined:
    linear: Linearised
    system: System
    fit: Fit
    choice: Choice | None


def refine(observed: Observations, estimate: Estimate, library: Library, loss: Loss) -> Refined:
    """Gauss-Newton steps from the estimate, until the residuals stop falling."""
    limit, extra = (LAD_LIMIT, LAD_EXTRA_STEPS) if loss == "lad" else (OUTLIER_LIMIT, 0)
    linear = None
    for _ in range(MAX_ITERATIONS):
        before = linear
        linear = linearise(observed, estimate, before, floor=ROUNDING_FLOOR, limit=limit)
        linear = allow_for_lack_of_fit(linear)
        system = build_system(observed, linear.moments, estimate)
        rounds = 1 if before is None else PRIOR_ROUNDS
        fit, start = joint_step(observed, system, estimate, rounds=rounds), estimate
        estimate = fit.estimate
        if before is not None and linear.has_settled(before):
            if not extra:
                break
            extra -= 1
    assert linear is not None
    choice = None
    if library and observed.has_reactive:
        for _ in range(LIBRARY_ROUNDS):
            choice = choose_conductors(fit, library)
            fit = joint_step(observed, system, start, known=choice.ratios, rounds=2)
    return Refined(linear, system, fit, choice)
