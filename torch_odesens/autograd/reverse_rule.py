"""The adjoint and discrete rules: derivatives along given directions, never whole tensors.

With S the results as a function of the inputs x, two quantities are closed under differentiation:

    Jvp(v1..vk)    = D^k S(x)[v1..vk]                    a forward solve with 2^k tangents
    Vjp(c, v1..vk) = the gradient of <c, Jvp(v1..vk)>   that solve, and a reverse sweep over it

Both are linear and symmetric in the directions, which follow the problem's tensors; c comes last.
Under global control they serve the forward rule too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..backends.contract import Array
from ..runtime.directions import Directions
from ..runtime.forward import integrate
from ..runtime.global_control.derivatives import Gradient, Tangent
from ..runtime.inputs import Inputs
from ..runtime.problem import Numbers
from ..runtime.repetition import checked_gradient, may_cancel, resolved_gradient
from ..runtime.reverse import pull_back
from ..runtime.time_derivatives import check_amplification
from ..runtime.values import solve_values
from .function import Gradients, Quantity, compute, numbers_of
from .grazing import object_to_grazing, warn_of_grazing


class _Vector(NamedTuple):
    """A direction among the tensors with those numbers, or a cotangent."""

    values: Tensor
    batched: bool
    numbers: Numbers = ()


def _normalised(inputs: Inputs, vectors: Array, units: Array) -> tuple[Array, Array]:
    """Vectors of size one, so that the tolerances mean the same at any scale, and their sizes."""
    sizes = inputs.xp.amax(abs(vectors * units), -1)[..., None]
    return inputs.xp.where((sizes > 0) & (sizes < math.inf), vectors / sizes, 0), sizes


@dataclass(frozen=True)
class _Directional(Quantity):
    """A quantity with directions, each among the tensors with those numbers."""

    directions: tuple[Numbers, ...] = ()

    def _vectors(self, tensors: Sequence[Tensor]) -> list[_Vector]:
        numbers = (*self.directions, ())
        return [_Vector(*parts) for parts in zip(tensors[self.own :], self.batched[self.own :], numbers, strict=False)]

    def _jvp(self, tensors: Sequence[Tensor], directions: Sequence[_Vector]) -> Tensor:
        batched = self.batched[: self.own] + tuple(v.batched for v in directions)
        quantity = Jvp(self.problem, batched, tuple(v.numbers for v in directions))
        return compute(quantity, [*tensors[: self.own], *(v.values for v in directions)])[0]

    def _vjp(self, tensors: Sequence[Tensor], directions: Sequence[_Vector], cotangent: _Vector, by: Numbers) -> Tensor:
        vectors = [*directions, cotangent]
        batched = self.batched[: self.own] + tuple(v.batched for v in vectors)
        quantity = Vjp(self.problem, batched, tuple(v.numbers for v in directions), by)
        return compute(quantity, [*tensors[: self.own], *(v.values for v in vectors)])[0]

    def _varied(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> list[list[_Vector]]:
        """The vectors for each term of the product rule."""
        vectors, numbers = self._vectors(tensors), numbers_of(tangents[: self.own - 1])
        terms = [[_Vector(*self.join(tangents, numbers), numbers), *vectors]] if numbers else []
        for k, tangent in enumerate(tangents[self.own :]):
            if tangent is not None:
                terms.append([*vectors[:k], vectors[k]._replace(values=tangent), *vectors[k + 1 :]])
        return terms

    def _gradients(
        self, tensors: Sequence[Tensor], directions: list[_Vector], cotangent: _Vector, wanted: Sequence[bool]
    ) -> Gradients:
        """Of <cotangent, Jvp(directions)>, by the problem's tensors and by this quantity's own directions."""
        numbers = numbers_of(wanted[: self.own])
        gradients: Gradients = [None] * len(tensors)
        if numbers:
            gradients = self.spread(self._vjp(tensors, directions, cotangent, numbers), tensors, numbers)
        for k, by in enumerate(self.directions):
            if wanted[self.own + k]:
                others = directions[:k] + directions[k + 1 :]
                gradients[self.own + k] = self.gathered(self._vjp(tensors, others, cotangent, by), self.own + k)
        return gradients

    def _joined(self, tensors: Sequence[Tensor]) -> tuple[Inputs, Directions, Array]:
        """The inputs, the directions, and the product of the directions' sizes."""
        inputs = self.inputs(tensors)
        if not self.directions:
            return inputs, Directions((), inputs.zeros(1, 0, 0)), 1.0
        numbers = tuple(sorted(set().union(*self.directions)))
        rows = []
        for vector in self._vectors(tensors)[: len(self.directions)]:
            values, at = inputs.working(vector.values, vector.batched), 0
            for k, size in zip(numbers, self.problem.model.sizes_of(numbers), strict=True):
                rows.append(values[:, at : at + size] if k in vector.numbers else inputs.zeros(1, size))
                at += size * (k in vector.numbers)
        joined, count, units = inputs.side_by_side(rows), len(self.directions), inputs.units(numbers)
        directions, sizes = _normalised(inputs, joined.reshape(len(joined), count, units.shape[1]), units[:, None])
        return inputs, Directions(numbers, directions), sizes.prod(1)


@dataclass(frozen=True)
class Jvp(_Directional):
    """The results' derivative along the directions. With none, the results themselves."""

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        if not self.directions:
            return solve_values(self.inputs(tensors))
        inputs, directions, size = self._joined(tensors)

        def plain() -> Array:
            return integrate(inputs, directions.start(inputs))[0][:, -1]

        controlled = self.problem.memo.controlled
        tangents = plain() if controlled is None else Tangent(controlled, inputs, directions).solve(plain, size)
        warn_of_grazing(self.problem)
        return (tangents * size,)

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        return self._gradients(tensors, self._vectors(tensors), _Vector(cotangent, any(self.batched)), wanted)

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        first, *rest = (self._jvp(tensors, vectors) for vectors in self._varied(tensors, tangents))
        return sum(rest, first)


@dataclass(frozen=True)
class Vjp(_Directional):
    """The gradient of a `Jvp`, by the tensors numbered in `by`."""

    by: Numbers = ()

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        inputs, directions, size = self._joined(tensors)
        cotangents, scale = _normalised(inputs, inputs.working(tensors[-1], self.batched[-1]), 1.0)

        check_amplification(inputs, directions.vectors.shape[1] + 1, (*directions.numbers, *self.by))

        def plain(inputs: Inputs = inputs) -> Array:
            gradients = pull_back(inputs, directions.start(inputs), tuple(k for k in self.by if k), cotangents)
            return gradients[:, 0 if 0 in self.by else inputs.size :]

        controlled = self.problem.memo.controlled
        if controlled is None:
            if may_cancel(inputs, directions.vectors.shape[1] + 1):
                gradients = checked_gradient(inputs, directions, self.by, plain(), plain)
            else:
                gradients = resolved_gradient(plain, inputs)
            return (gradients * (scale * size),)
        job = Gradient(controlled, inputs, directions, self.by, cotangents)
        gradients = job.solve(plain, scale * size)
        if job.meets_grazing:
            object_to_grazing(self.problem)
        return (gradients * (scale * size),)

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        *directions, own_cotangent = self._vectors(tensors)
        directions.append(_Vector(cotangent, any(self.batched), self.by))
        gradients = self._gradients(tensors, directions, own_cotangent, wanted)
        if wanted[-1]:
            gradients[-1] = self.gathered(self._jvp(tensors, directions), len(tensors) - 1)
        return gradients

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        first, *rest = (self._vjp(tensors, vs[:-1], vs[-1], self.by) for vs in self._varied(tensors, tangents))
        return sum(rest, first)
