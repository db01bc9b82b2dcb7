"""M y' = f, brought to the form that the solver has: x' = f and 0 = g, with some entries of the state algebraic.

That is done in torch, round the user's functions, so the mass matrix gets its derivatives like any tensor they read.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..devices import HOST, matmul, matvec, move
from ..functions.functions import Role
from ..functions.state import State, as_real, from_real, stacked
from ..graph.rank import regular_block
from .inputs import as_tensor

# The rounding of a matrix whose rank is sought, in units of the state's precision.
RANK_ROUNDINGS = 16
# The same in the coarser precision in which it may have been given, where only its entries were rounded.
GIVEN_ROUNDINGS = 2


class Mass(NamedTuple):
    """The solver's equations are `rows` times f, and y is `basis` times the solver's state.

    Attributes:
        rows: a matrix, or its diagonal.
        basis, inverse_basis: None if the solver's state is y itself.
        algebraic: the entries of the solver's state that have no slope.
    """

    rows: Tensor
    algebraic: tuple[int, ...]
    basis: Tensor | None = None
    inverse_basis: Tensor | None = None

    def real_algebraic(self, state: State) -> tuple[int, ...]:
        if not state.dtype.is_complex:
            return self.algebraic
        return tuple(2 * k + part for k in self.algebraic for part in range(2))

    def check_nonnegative(self, marked: Sequence[int]) -> None:
        if marked and (self.basis is not None or set(marked) & set(self.algebraic)):
            raise ValueError(
                "nonnegative can stop only a state that has a slope of its own. With a singular mass, give its "
                "diagonal, and a mask that leaves out the algebraic states."
            )

    def to_solver(self, state: State, parts: Sequence[Tensor]) -> list[Tensor]:
        return _transformed(self.inverse_basis, state, parts)

    def to_user(self, state: State, flat: Tensor) -> Tensor:
        """For states as real entries, [n, size]. A row that is NaN stays so, and takes no cotangent."""
        if self.basis is None:
            return flat
        missing = flat.detach().isnan().any(-1, keepdim=True)
        values = from_real(flat.masked_fill(missing, 0), (len(flat), len(self.basis)), state.dtype)
        return as_real(_times(values, self.basis.mT)).reshape(flat.shape).masked_fill(missing, math.nan)

    def role(self, role: Role, state: State) -> Role:
        """The function as the solver must see it."""
        name, function = role.name, role.function
        if self.basis is None and name in ("event", "reset"):
            return role
        rows, basis, inverse_basis = self.rows, self.basis, self.inverse_basis

        @functools.wraps(function, updated=())
        def transformed(t: Tensor, y: Any, *args: Any, **keywords: Any) -> Any:
            if basis is not None:
                y = state.build(_transformed(basis, state, private.tree_flatten(y)[0]))
            result = function(t, y, *args, **keywords)
            if name in ("func", "reset"):
                parts = state.parts_of(result, name, False)
                return state.build(_transformed(rows if name == "func" else inverse_basis, state, parts))
            if name == "event":
                return result
            matrix = stacked(result, state.real_dtype, state.device).reshape(len(rows), -1)
            matrix = _times(rows, matrix)
            return _times(matrix, basis) if name == "f_Y" and basis is not None else matrix

        return role._replace(function=transformed)


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    dtype = torch.promote_types(matrix.dtype, x.dtype)
    if matrix.dim() == 2:
        return (matvec if x.dim() == 1 else matmul)(matrix.to(dtype), x.to(dtype))
    return (matrix if x.dim() == 1 else matrix[:, None]) * x


def _transformed(matrix: Tensor | None, state: State, parts: Sequence[Tensor]) -> list[Tensor]:
    if matrix is None:
        return list(parts)
    flat = _times(matrix, torch.cat([part.reshape(-1) for part in parts]))
    pieces = flat.split([math.prod(shape) for shape in state.shapes])
    return [piece.reshape(shape) for piece, shape in zip(pieces, state.shapes, strict=True)]


def read_mass(given: Any, state: State, swap: Callable[[Tensor], Tensor] | None) -> Mass:
    if callable(given):
        raise TypeError("mass must be a constant matrix. If it depends on t or y, use torch.linalg.solve in func.")
    mass, size = as_tensor(given, "mass"), sum(math.prod(shape) for shape in state.shapes)
    if swap is not None:
        mass = swap(mass)
    if mass.shape == (size, size) and size == 1:
        mass = mass.reshape(1)
    if mass.shape != (size, size):
        if (mass.dim() and mass.shape not in ((size,), *state.shapes[:1])) or mass.numel() not in (1, size):
            raise ValueError(
                f"mass has shape {tuple(mass.shape)}, but for {size} states it must be a matrix of shape "
                f"({size}, {size}), or its diagonal of shape ({size},)."
            )
        mass = mass.reshape(-1).expand(size)
    own = torch.finfo(mass.dtype).eps if mass.is_floating_point() or mass.is_complex() else 0.0
    rounding = max(RANK_ROUNDINGS * torch.finfo(state.real_dtype).eps, GIVEN_ROUNDINGS * own)
    mass = move(mass, state.device, state.dtype.to_complex() if mass.is_complex() else state.real_dtype)
    with private.outside_transforms():
        values = private.plain_values(mass).resolve_conj().cpu().numpy().reshape(-1, *mass.shape)
    if not np.isfinite(values).all():
        raise ValueError("mass contains non-finite values (NaN or infinity).")
    if mass.dim() == 2 and not private.is_differentiated(mass) and not (values * (1 - np.eye(size))).any():
        mass, values = mass.diagonal(), values.diagonal(axis1=1, axis2=2)
    if mass.dim() == 1:
        return _diagonal(mass, values)
    # On the host and in float64, no product is rounded, nor any in the backward pass.
    rows, algebraic, *bases = _full(move(mass, HOST, torch.promote_types(mass.dtype, torch.float64)), values, rounding)
    back = functools.partial(move, device=mass.device, dtype=mass.dtype)
    return Mass(back(rows), algebraic, *(x if x is None else back(x) for x in bases))


def _unlike_members() -> ValueError:
    return ValueError("Under vmap, mass must be singular in the same way for every member. Map each kind on its own.")


def _diagonal(mass: Tensor, values: np.ndarray) -> Mass:
    zero = values == 0
    if (zero != zero[:1]).any():
        raise _unlike_members()
    return Mass(1 / mass.masked_fill(mass.detach() == 0, 1), tuple(np.flatnonzero(zero.any(0)).tolist()))


def _full(mass: Tensor, values: np.ndarray, rounding: float) -> Mass:
    """With the regular block M11 first: x = y1 + M11^-1 M12 y2, x' = M11^-1 f1, and 0 = f2 - M21 M11^-1 f1."""
    size = len(mass)
    block = regular_block(values, rounding)
    if block is None:
        raise _unlike_members()
    rows, columns = block
    if len(rows) == size:
        return Mass(torch.linalg.inv(mass), ())
    algebraic = np.setdiff1d(np.arange(size), columns)
    identity = torch.eye(size, dtype=mass.dtype, device=mass.device)
    first_rows, other_rows = identity[rows.tolist()], identity[np.setdiff1d(np.arange(size), rows).tolist()]
    first_columns, other_columns = identity[:, columns.tolist()], identity[:, algebraic.tolist()]
    slopes = first_columns @ torch.linalg.solve(first_rows @ mass @ first_columns, first_rows)
    coupling = slopes @ mass @ other_columns @ other_columns.mT
    equations = slopes + other_columns @ other_rows @ (identity - mass @ slopes)
    return Mass(equations, tuple(algebraic.tolist()), identity - coupling, identity + coupling)
