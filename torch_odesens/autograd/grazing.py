"""The time of an event that only grazes has no derivative. That matters only if it is asked for."""

from torch import Tensor

from .. import torch_private as private
from ..callers import warn
from ..errors import EventError
from ..runtime.failures import GRAZING_CAUSE
from ..runtime.problem import Problem


def without_grazing(problem: Problem, matrix: Tensor, cotangent: Tensor) -> Tensor:
    """`matrix` [..., columns, results] with zeros for its NaN, unless the cotangent needs them."""
    missing = matrix.detach().isnan().any(-2)
    needed = missing & (cotangent.detach() != 0)
    if private.is_legacy_batched(needed):
        needed = private.remove_legacy_batch(needed, private.legacy_batch_level())
    with private.outside_transforms():
        is_needed = bool(private.plain_values(needed).any())
    if is_needed:
        object_to_grazing(problem)
    return matrix.masked_fill(missing.unsqueeze(-2), 0)


def object_to_grazing(problem: Problem) -> None:
    """A cotangent needs such a derivative."""
    if problem.settings.raises:
        raise EventError(f"The derivative of an event's time or state was asked for, but {GRAZING_CAUSE}.")
    warn(f"The derivative of an event's time or state counts as zero: {GRAZING_CAUSE}.")


def warn_of_grazing(problem: Problem) -> None:
    """Forward mode cannot know what will be used."""
    if problem.memo.grazed:
        warn(f"The tangent of an event's time and state is NaN: {GRAZING_CAUSE}.")
