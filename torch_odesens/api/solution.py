"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .. import torch_private as private
from ..devices import move
from ..solver import progress
from .dense import DenseOutput, NoSteps

_COUNTS = {
    "steps": progress.STEPS,
    "rejected_steps": progress.REJECTED,
    "evaluations": progress.EVALUATIONS,
    "jacobians": progress.JACOBIANS,
    "factorisations": progress.FACTORISATIONS,
    "crossings": progress.CROSSINGS,
}


@dataclass(frozen=True)
class _Outcome:
    t: Tensor
    y: Any
    engine: str
    _report: Tensor = field(repr=False)
    executor: str | None = field(default=None, kw_only=True)
    error: Any = field(default=None, kw_only=True, repr=False)
    _dense: DenseOutput | NoSteps | None = field(default=None, kw_only=True, repr=False)

    def at(self, times: Any) -> Any:
        """The states at any times in the span, as [*times.shape, *y0.shape]. It needs `dense_output=True`.

        They come from the stored steps, and can be differentiated like `y`, by `times` too. On a jump they are
        the states just before it.
        """
        if self._dense is None:
            raise ValueError("This solution has not kept its steps. To use sol.at, pass dense_output=True to solve.")
        return self._dense.at(times)

    @property
    def status(self) -> Tensor:
        """A `Status`, as an integer tensor so that `vmap` can return it."""
        return self._report[..., progress.STATUS].long().to(self.t.device)

    @property
    def stats(self) -> dict[str, Any]:
        """Counts of the work done, and the time reached. They are numbers, or tensors under `vmap`."""
        stats: dict[str, Any] = {name: self._report[..., k].long() for name, k in _COUNTS.items()}
        stats["t_reached"] = self._report[..., progress.REACHED]
        if self._report.dim() > 1 or private.is_batched(self._report):
            return {name: move(value, self.t.device) for name, value in stats.items()}
        return {name: value.item() for name, value in stats.items()}


@dataclass(frozen=True)
class Solution(_Outcome):
    """The result of `solve`.

    Attributes:
        t: the output times.
        y: the states, [len(t), *y0.shape], or a tuple or dict of such like y0.
        error: with `error_control="global"`, the estimated error of each entry of y. Otherwise None.
        engine: "native" or "torch".
        executor: what took the steps. "compiled" is the native engine. The torch engine is "interpreted", or "eager"
            if autograd has followed calls of func itself.
        sensitivity: the derivative rule in force: "forward", "adjoint" or "discrete".
        fallback_reason: why func did not suit the native engine, or None.
        event_t, event_y, event_index: for each event that occurred, its time, the state just before it, and which
            one it was.
        status: an integer tensor that compares with `Status`.
        stats: a dict with the counts of steps, evaluations and so on, and the time reached.

    Example:
        >>> from torch_odesens import Status, solve
        >>> sol = solve(lambda t, y: -y, [1.0, 2.0], [0, 1, 2], dense_output=True)
        >>> list(sol.y.shape), bool(sol.status == Status.SUCCESS), list(sol.at([0.5]).shape)
        ([3, 2], True, [1, 2])
    """

    sensitivity: str
    fallback_reason: str | None
    event_t: Tensor | None = None
    event_y: Any = None

    @property
    def event_index(self) -> Tensor | None:
        """Which event each occurrence was, counting the entries of all event functions from zero."""
        return None if self.event_t is None else self._report[..., progress.SUMMARY_SIZE :].long().to(self.t.device)


@dataclass(frozen=True)
class Sensitivities(_Outcome):
    """The result of `sensitivities`, for T times, M states and K parameters.

    Attributes:
        y: the states, [T, *y0.shape].
        V: dy/dp, [T, M, K].
        W: dy/dy0, [T, M, M].
        H: with `order=2`, the second derivatives by (y0, p), [T, M, M + K, M + K].

    Example:
        >>> from torch_odesens import sensitivities
        >>> s = sensitivities(lambda t, y, p: -p.sum() * y, [1.0, 2.0], [0, 1], [0.1, 0.2, 0.3], order=2)
        >>> [list(x.shape) for x in (s.V, s.W, s.H)]
        [[2, 2, 3], [2, 2, 2], [2, 2, 5, 5]]
    """

    V: Tensor
    W: Tensor
    H: Tensor | None
    fallback_reason: str | None


def _register(kind: type) -> None:
    """Let `vmap` return a whole result."""

    def flatten(outcome: Any) -> tuple[list[Any], Any]:
        fixed = {name: x for name, x in vars(outcome).items() if x is None or isinstance(x, str | NoSteps)}
        moving = {name: x for name, x in vars(outcome).items() if name not in fixed}
        return list(moving.values()), (tuple(moving), tuple(fixed.items()))

    private.register_pytree(
        kind, flatten, lambda values, names: kind(**dict(zip(names[0], values, strict=True)), **dict(names[1]))
    )


_register(Solution)
_register(Sensitivities)
