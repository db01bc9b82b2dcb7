"""The adjoint and discrete rules: derivatives along given directions, never whole tensors.

With S the results as a function of the inputs x, two quantities are closed under differentiation:

    Jvp(v1..vk)    = D^k S(x)[v1..vk]                    a forward solve with 2^k tangents
    Vjp(c, v1..vk) = the gradient of <c, Jvp(v1..vk)>   that solve, and a reverse sweep over it

Both are linear and symmetric in the directions, which follow the problem's tensors; c comes last.
Under global control they serve the forward rule too.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..backends.contract import Array
from ..control.derivatives import Gradient, Tangent
from ..control.repetition import Directions, adjoint_gradient, check_amplification, forward_derivatives
from ..devices import to_numpy
from ..runtime.inputs import Inputs
from ..runtime.problem import Indices
from .function import Gradients, Quantity, compute, indices_of, parted
from .instance import object_to_grazing, warn_of_grazing


class _Vector(NamedTuple):
    """A direction among the tensors with those indices, or a cotangent."""

    values: Tensor
    batched: bool
    indices: Indices = ()


def _normalised(inputs: Inputs, vectors: Array, sizes: Array) -> tuple[Array, Array]:
    """The vectors over their largest `sizes`, so that the tolerances mean the same at any scale; and that scale."""
    scale = inputs.largest(sizes)
    return inputs.xp.where((scale > 0) & (scale < math.inf), vectors / scale, 0), scale


@dataclass(eq=False)
class _Directional(Quantity):
    """A quantity with directions, each among the tensors with those indices."""

    directions: tuple[Indices, ...] = ()

    def _vectors(self, tensors: Sequence[Tensor]) -> list[_Vector]:
        indices = (*self.directions, ())
        return [_Vector(*parts) for parts in zip(tensors[self.own :], self.batched[self.own :], indices, strict=False)]

    def _jvp(self, tensors: Sequence[Tensor], directions: Sequence[_Vector]) -> Tensor:
        batched = self.batched[: self.own] + tuple(v.batched for v in directions)
        quantity = Jvp(self.instance, batched, tuple(v.indices for v in directions))
        return compute(quantity, [*tensors[: self.own], *(v.values for v in directions)])[0]

    def _vjp(self, tensors: Sequence[Tensor], directions: Sequence[_Vector], cotangent: _Vector, by: Indices) -> Tensor:
        vectors = [*directions, cotangent]
        batched = self.batched[: self.own] + tuple(v.batched for v in vectors)
        quantity = Vjp(self.instance, batched, tuple(v.indices for v in directions), by)
        return compute(quantity, [*tensors[: self.own], *(v.values for v in vectors)])[0]

    def _varied(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> list[list[_Vector]]:
        """The vectors for each term of the product rule."""
        vectors, indices = self._vectors(tensors), indices_of(tangents[: self.own - 1])
        terms = [[_Vector(*self.join(tangents, indices), indices), *vectors]] if indices else []
        for k, tangent in enumerate(tangents[self.own :]):
            if tangent is not None:
                terms.append([*vectors[:k], vectors[k]._replace(values=tangent), *vectors[k + 1 :]])
        return terms

    def _gradients(
        self, tensors: Sequence[Tensor], directions: list[_Vector], cotangent: _Vector, wanted: Sequence[bool]
    ) -> Gradients:
        """Of <cotangent, Jvp(directions)>, by the problem's tensors and by this quantity's own directions."""
        indices = indices_of(wanted[: self.own])
        gradients: Gradients = [None] * len(tensors)
        if indices:
            gradients = self.spread(self._vjp(tensors, directions, cotangent, indices), tensors, indices)
        for k, by in enumerate(self.directions):
            if wanted[self.own + k]:
                others = directions[:k] + directions[k + 1 :]
                gradients[self.own + k] = self.gathered(self._vjp(tensors, others, cotangent, by), self.own + k)
        return gradients

    def _joined(self, tensors: Sequence[Tensor]) -> tuple[Inputs, Directions, Array]:
        """The inputs, the directions, and the product of the directions' sizes."""
        inputs = self.instance.inputs(tensors, self.batched)
        if not self.directions:
            return inputs, Directions((), inputs.zeros(1, 0, 0)), 1.0
        indices = tuple(sorted(set().union(*self.directions)))
        rows = []
        for vector in self._vectors(tensors)[: len(self.directions)]:
            values, at = inputs.working(vector.values, vector.batched), 0
            for k, size in zip(indices, inputs.problem.model.sizes_of(indices), strict=True):
                rows.append(values[:, at : at + size] if k in vector.indices else inputs.zeros(1, size))
                at += size * (k in vector.indices)
        joined, count, units = inputs.side_by_side(rows), len(self.directions), inputs.units(indices)
        joined = joined.reshape(len(joined), count, units.shape[1])
        directions, sizes = _normalised(inputs, joined, abs(joined * units[:, None]))
        return inputs, Directions(indices, directions), sizes.prod(1)


@dataclass(eq=False)
class Jvp(_Directional):
    """The results' derivative along the directions. With none, the results themselves."""

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        if not self.directions:
            return self.instance.solve_values(self.instance.inputs(tensors, self.batched))
        inputs, directions, size = self._joined(tensors)

        def plain() -> Array:
            return forward_derivatives(inputs, directions.indices, directions.start)[0][:, -1]

        controlled = self.instance.controlled
        tangents = plain() if controlled is None else Tangent(controlled, inputs, directions).solve(plain, size)
        warn_of_grazing(self.instance)
        return (tangents * size,)

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        return self._gradients(tensors, self._vectors(tensors), _Vector(cotangent, any(self.batched)), wanted)

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        first, *rest = (self._jvp(tensors, vectors) for vectors in self._varied(tensors, tangents))
        return sum(rest, first)


@dataclass(eq=False)
class Vjp(_Directional):
    """The gradient of a `Jvp`, by the tensors numbered in `by`."""

    by: Indices = ()

    @property
    def has_cotangent(self) -> bool:
        return True

    def evaluate(self, tensors: Sequence[Tensor]) -> tuple[Array, ...]:
        inputs, directions, size = self._joined(tensors)
        given, controlled = inputs.working(tensors[-1], self.batched[-1]), self.instance.controlled
        cotangents, scale = _normalised(inputs, given, abs(given))
        check_amplification(inputs, len(self.directions) + 1, (*directions.indices, *self.by))
        plain = functools.partial(adjoint_gradient, inputs, directions, self.by, cotangents, to_numpy(scale)[:, 0] > 0)
        if controlled is None:
            return (plain() * (scale * size),)
        job = Gradient(controlled, inputs, directions, self.by, cotangents)
        gradients = job.solve(plain, scale * size)
        if job.meets_grazing:
            object_to_grazing(self.instance)
        return (gradients * (scale * size),)

    def backward(self, tensors: Sequence[Tensor], cotangent: Tensor, wanted: Sequence[bool]) -> Gradients:
        *directions, own_cotangent = self._vectors(tensors)
        directions.append(_Vector(cotangent, any(self.batched), self.by))
        gradients = self._gradients(tensors, directions, own_cotangent, wanted)
        if wanted[-1]:
            gradients[-1] = self.gathered(self._jvp(tensors, directions), len(tensors) - 1)
        return gradients

    def slope_along(self, tensors: Sequence[Tensor], cotangent: Tensor, direction: Tensor, indices: Indices) -> Tensor:
        """By forward solves alone, since a sweep would carry the entries that have failed."""
        outer, slope = _Vector(cotangent, any(self.batched), self.by), cotangent.new_zeros(())
        for *directions, weights in self._varied(tensors, parted(direction, tensors, indices)):
            slope = slope + (weights.values * self._jvp(tensors, [*directions, outer])).sum(-1)
        return slope

    def jvp(self, tensors: Sequence[Tensor], tangents: Sequence[Tensor | None]) -> Tensor:
        first, *rest = (self._vjp(tensors, vs[:-1], vs[-1], self.by) for vs in self._varied(tensors, tangents))
        return sum(rest, first)
