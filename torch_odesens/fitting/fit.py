"""`fit`: the search from all starts, and then a closer look at the best."""

import copy
import numbers
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..errors import DerivativeError
from .objective import FAILURES, Objective, differentiating
from .parameters import Bounds, Given, Mask, Parameters
from .restarts import escape
from .result import FitResult, warn
from .search import onto_bounds
from .starts import Outcome, Workers, draw, run_starts
from .uncertainty import CONVERGED, SAME_LOSS, Uncertainty, settle

# One saddle may lead to the next, as when the terms of a model come to life one by one.
MOST_SADDLES = 5


def fit(
    objective: Callable[..., Tensor],
    x0: Given,
    bounds: Bounds | None = None,
    starts: int = 1,
    seed: int | np.random.Generator | None = None,
    absolute_sigma: bool = False,
    workers: Workers = 1,
    progress: bool = False,
) -> FitResult:
    """Estimates parameters and their uncertainty, by least squares or by maximum likelihood.

    A trial point is rejected if a solve fails there, or if the loss or its derivative is not finite.

    Args:
        objective: a differentiable torch function of x, which it gets in the form of x0. It returns residuals, with
            one axis or more, or a negative log-likelihood, as a scalar.
        x0: the first guess: a tensor of any shape, a list of numbers, or a dict of tensors and numbers.
        bounds: (lower, upper), each a number or in the form of x0. What a dict leaves out has no bound, and equal
            bounds fix a parameter.
        starts: how many searches to make: from x0, and from a Latin hypercube between the bounds.
        seed: makes that hypercube repeatable.
        absolute_sigma: whether the residuals are already divided by their known standard deviations. Otherwise their
            variance is estimated from the fit, as in `scipy.optimize.curve_fit`.
        workers: how many processes share the starts, or -1 for one on each core; or a function like `map`, such as
            that of a process pool or of a Dask client.
        progress: whether to show a bar of the starts.

    Returns:
        A `FitResult`. After Ctrl-C it is that of the starts that have ended.

    Raises:
        SolveError, DerivativeError: if every start fails. It is the first start's error.

    Example:
        >>> import torch
        >>> from torch_odesens import fit, solve
        >>> t, data = [0.0, 1.0, 2.0, 3.0], torch.tensor([2.0, 1.2, 0.75, 0.44])
        >>> residuals = lambda x: solve(lambda t, y: -x["rate"] * y, x["y0"], t).y - data
        >>> result = fit(residuals, {"y0": 1.0, "rate": 1.0}, bounds=(0, 10))
        >>> print(f"{result.x['rate']:.3f} +- {result.standard_errors['rate']:.3f}")
        0.500 +- 0.007
    """
    if not isinstance(starts, numbers.Integral) or starts < 1:
        raise ValueError(f"starts must be a positive integer, not {starts!r}.")
    if not (callable(workers) or (isinstance(workers, numbers.Integral) and (workers >= 1 or workers == -1))):
        raise ValueError(f"workers must be a positive integer, -1 or a function like map, not {workers!r}.")
    with differentiating():
        parameters = Parameters(x0, bounds)
        function = Objective(objective, parameters)
        outcomes = run_starts(function, draw(parameters, starts, seed), workers, progress)
        if outcomes[0].failure:
            raise _all_failed(outcomes[0].failure, starts) from outcomes[0].failure
        for outcome in outcomes:
            if not outcome.failure:
                function.expect(outcome.residuals)  # Each worker has seen only its own.
        best, on_bound, uncertainty, message = _refine(function, outcomes[0])
    result = FitResult(function, [best, *outcomes[1:]], on_bound, uncertainty, absolute_sigma)

    faults = [] if result.success else [message]
    if len(outcomes) < starts:
        faults.append(f"Interrupted after {len(outcomes)} of {starts} starts.")
    if uncertainty and uncertainty.undetermined.any():
        faults.append(
            f"The data do not determine {parameters.named(uncertainty.undetermined)} at this estimate, as far as the "
            "derivatives can tell, so the standard error of each is infinite."
        )
    if uncertainty and not absolute_sigma and 0 < best.residuals <= uncertainty.rank:
        faults.append(
            "No residuals are left over to estimate their variance, so the standard errors are infinite. "
            "If it is known, divide them by its root and pass absolute_sigma=True."
        )
    result.message = " ".join([message, *faults] if result.success else faults)
    for fault in faults:
        warn(fault)
    return result


def _all_failed(cause: Exception, starts: int) -> Exception:
    error = DerivativeError() if isinstance(cause, Warning) else copy.copy(cause)
    error.args = (f"{'The start' if starts == 1 else f'All {starts} starts'} failed. At x0: {cause}",)
    return error


def _independent() -> ValueError:
    return ValueError(
        "The objective does not depend on x, at least near x0: its derivatives there are all zero. Compute it from x "
        "with torch operations: detach, item, float, NumPy and torch.tensor(...) all cut the derivative. "
        "Check also that it selects some data."
    )


def _refine(objective: Objective, best: Outcome) -> tuple[Outcome, Mask, Uncertainty | None, str]:
    """The estimate, which parameters are on a bound, the uncertainty if it can be had, and how the search ended."""
    parameters = objective.parameters
    on_bound = np.zeros_like(parameters.free)
    try:
        candidate = objective.at(best.x)
        if not candidate.is_connected and np.array_equal(best.x, parameters.start):
            raise _independent()
        for _ in range(MOST_SADDLES):
            # The estimate stands even if its uncertainty fails.
            point, on_bound = onto_bounds(objective, candidate, parameters.free)
            best = best._replace(x=point.x, loss=point.loss)
            point, on_bound, uncertainty = settle(objective, point, parameters.free)
            best = best._replace(x=point.x, loss=point.loss)
            candidate = escape(objective, point, parameters.free, uncertainty, SAME_LOSS * uncertainty.noise**2)
            if candidate is point:
                break
        else:
            uncertainty = uncertainty._replace(distance=np.inf)
    except KeyboardInterrupt:
        return best, on_bound, None, "Interrupted before the standard errors were known."
    except FAILURES as error:
        return best, on_bound, None, f"The standard errors could not be computed. {error}"
    is_flat = not (point.jacobian.any() or (point.is_likelihood and point.hessian.any()))
    if is_flat and np.array_equal(point.x, parameters.start) and parameters.free.any():
        raise _independent()
    if uncertainty.distance < CONVERGED:
        return best, on_bound, uncertainty, "Converged."
    message = (
        "The search stopped short of a minimum. The objective may fail beyond this point, have a kink or a saddle "
        "here, or need tighter tolerances in its solves."
    )
    return best, on_bound, uncertainty, message
