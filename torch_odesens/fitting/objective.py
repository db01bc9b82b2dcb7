"""The user's objective at a flat vector: its value, its derivatives, and the failures that reject a point."""

import contextlib
import functools
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from ..errors import AccuracyWarning, DerivativeError, NonFiniteError, SolveError
from .parameters import Array, Parameters

# These reject a point. Any other error is the user's own.
FAILURES = (SolveError, DerivativeError, AccuracyWarning)
# At a point that fit can do without, a model may also refuse its arguments, as torch.distributions does.
REFUSALS = (*FAILURES, ValueError)
# Two derivatives that differ by more than this share, ten times MATLAB's loose default rtol, are not the same one.
SAME_DERIVATIVE = 1e-2


class Objective:
    """The user's function with its parameters. It can be pickled even if the function is a lambda or a closure."""

    def __init__(self, function: Callable[..., Tensor], parameters: Parameters) -> None:
        self.parameters = parameters
        self._function: Callable[..., Tensor] | bytes | Exception = function
        self._count: int | None = None

    def __getstate__(self) -> dict[str, object]:
        # The function is unpacked only when it is called, so a saved result can be read without the model's code.
        packed = self._function
        if callable(packed):
            try:
                packed = cloudpickle.dumps(packed)
            except (TypeError, RuntimeError, pickle.PicklingError) as error:
                packed = TypeError(f"The objective could not be pickled, for a worker or with a result: {error}")
        return {"parameters": self.parameters, "_function": packed, "_count": self._count}

    def at(self, x: Array) -> "Point":
        """Raises one of `FAILURES` if a solve fails or the loss is not finite."""
        if isinstance(self._function, Exception):
            raise self._function
        function = self._function = self._function if callable(self._function) else pickle.loads(self._function)
        leaf = torch.tensor(x, requires_grad=True)
        output = function(self.parameters.restore(leaf))
        if not isinstance(output, Tensor | float):
            raise TypeError(f"The objective must return one torch tensor, not {type(output).__name__}.")
        point = Point(x, leaf, torch.as_tensor(output), self.parameters)
        self.expect(point.residuals)
        return point

    def loss(self, x: Array, failures: tuple[type[Exception], ...] = FAILURES) -> float:
        """Infinite at a point that fails."""
        try:
            return self.at(x).loss
        except failures:
            return np.inf

    def expect(self, count: int) -> None:
        """Raises an error unless every call has given this many residuals. A likelihood has none."""
        if self._count not in (None, count):
            first, second = (f"{each} residuals" if each else "a scalar" for each in (self._count, count))
            raise ValueError(
                f"The objective returned {first} at one point and {second} at another, so their losses cannot be "
                "compared. Return a residual for every observation, or NaN to reject the point."
            )
        self._count = count


class Point:
    """One call of the objective. Its derivatives are computed on demand, and raise one of `FAILURES` if they fail."""

    def __init__(self, x: Array, leaf: Tensor, output: Tensor, parameters: Parameters) -> None:
        self.x, self._leaf, self._parameters, self.is_likelihood = x, leaf, parameters, output.dim() == 0
        if not output.numel():
            raise ValueError("The objective returned no residuals. Check the mask or index that selects them.")
        if output.is_complex() and self.is_likelihood:
            raise TypeError("The objective returned a complex scalar, but a negative log-likelihood is real.")
        self._output = (torch.view_as_real(output.resolve_conj()) if output.is_complex() else output).flatten()
        self.values = _finite(self._output, "The objective")
        self.residuals = 0 if self.is_likelihood else len(self.values)
        self.loss = float(
            self.values[0] if self.is_likelihood else self._output.detach().cpu().double().square().sum() / 2
        )
        if not np.isfinite(self.loss):
            raise NonFiniteError("The sum of the squared residuals overflows.")

    @property
    def is_connected(self) -> bool:
        return self._output.requires_grad

    @property
    def precision(self) -> float:
        return torch.finfo(self._output.dtype).eps if self._output.is_floating_point() else 0.0

    @functools.cached_property
    def jacobian(self) -> Array:
        """[values, parameters]. It takes one backward pass for each row or for each column, whichever are fewer."""
        zeros = np.zeros((len(self.values), len(self.x)))  # of a branch that returns a constant
        if not self.is_connected:
            return zeros
        matrix = None
        if len(self._output) > len(self._leaf):
            with contextlib.suppress(RuntimeError):  # An operation may have no second backward.
                matrix = _by_columns(self._output, self._leaf)
        if matrix is None:
            matrix = _by_rows(self._output, self._leaf)
        if matrix is None:
            return zeros
        faulty = ~matrix.isfinite().all(0).cpu().numpy()
        return _finite(matrix, f"The objective's derivative by {self._parameters.named(faulty)}")

    @property
    def gradient(self) -> Array:
        return self.jacobian[0] if self.is_likelihood else self.values @ self.jacobian

    @functools.cached_property
    def hessian(self) -> Array:
        """Of a likelihood, as [parameters, parameters]."""
        if not self.is_connected:
            return np.zeros((len(self.x), len(self.x)))
        try:
            (gradient,) = torch.autograd.grad(self._output, self._leaf, create_graph=True)
            matrix = _by_rows(gradient, self._leaf) if gradient.requires_grad else None
        except RuntimeError as error:  # Not only from a solve: an operation may have no second backward.
            raise DerivativeError(f"The Hessian failed: {error}") from error
        if matrix is None:
            return np.zeros((len(self.x), len(self.x)))
        return _finite((matrix + matrix.T) / 2, "The Hessian")


def _by_rows(output: Tensor, leaf: Tensor) -> Tensor | None:
    rows = [torch.autograd.grad(entry, leaf, retain_graph=True, allow_unused=True)[0] for entry in output]
    return None if rows[0] is None else torch.stack(rows)


def _by_columns(output: Tensor, leaf: Tensor) -> Tensor | None:
    """J'w is linear in w, so its derivative by w is J'. Unlike jacfwd, this needs neither forward mode nor vmap."""
    weights = torch.randn(len(output), generator=torch.Generator().manual_seed(0)).to(output).requires_grad_()
    (product,) = torch.autograd.grad(output, leaf, weights, create_graph=True)
    if not product.isfinite().all():
        return product.expand(len(output), -1)  # It shows whose fault that is. Another pass would spread it to all.
    transposed = _by_rows(product, weights)
    if transposed is None:
        return None
    # A custom backward that leaves torch, say for NumPy, drops its part of J without an error.
    transposed = transposed.cpu().to(product)
    mismatch = (transposed @ weights.cpu().to(product) - product).abs()
    return None if (mismatch > SAME_DERIVATIVE * transposed.norm(dim=1)).any() else transposed.T


def _finite(tensor: Tensor, what: str) -> Array:
    array = tensor.detach().cpu().double().numpy()
    if not np.isfinite(array).all():
        raise NonFiniteError(f"{what} is NaN or infinite.")
    return array


_lock, _filters, _users = threading.Lock(), contextlib.ExitStack(), 0


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """The context in which to use an `Objective`: autograd is on, and a lost derivative is an error.

    With on_failure="nan", a derivative whose solve fails counts as zero, which an optimiser would take for a minimum.
    Only a warning tells of it. All threads share the warning filters, so the first in sets them and the last resets.
    """
    global _users
    with _lock:
        if not _users:
            _filters.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("error", "The derivative.* could not be computed", AccuracyWarning)
        _users += 1
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _filters.close()
