"""Remembers what each piece of code did when it was last recorded, and keeps a script if it repeats itself."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..runtime.plan import CACHE, Plan
from .functions import Functions
from .script import Departure, Reading, Script, can_be_scripted
from .trace import Trace


@dataclass
class _Habit:
    """`slots` are those of the model's inputs from number 1 on."""

    plan: Plan
    slots: Sequence[int]
    script: Script | None = None
    tried: bool = False


def _key(functions: Functions, time_dtype: torch.dtype) -> Hashable:
    state = functions.state
    return functions.identity(), functions.signature(), state.shapes, state.dtype, state.device, time_dtype


def note_habit(trace: Trace, functions: Functions, plan: Plan, slots: Sequence[int]) -> None:
    """`model` must hold for any contents of the trace's tensors."""
    key = _key(functions, trace.tensors[0].dtype)
    habit = CACHE.get(key)
    if habit is None or habit.plan is not plan:
        CACHE.put(key, _Habit(plan, slots))
    elif not habit.tried and not trace.has_stand_ins:
        habit.tried = True
        if can_be_scripted(trace):
            habit.script = Script(trace, 1 + len(functions.state.shapes))


def record_again(functions: Functions) -> tuple[Plan, np.ndarray, list[Tensor]] | None:
    """The model, its numbers and its inputs, if the functions keep to their script. Times have the state's dtype."""
    habit = CACHE.get(_key(functions, functions.state.real_dtype))
    script = None if habit is None else habit.script
    if habit is None or script is None or private.transforms_active() or private.in_dual_level():
        return None
    try:
        reading = Reading(script, functions)
    except (Departure, Exception):
        # Any real error comes again. A func that departs once will depart again.
        habit.script = None
        return None
    return habit.plan, np.array([*reading.numbers, 0.0], np.float64), [reading.tensors[k] for k in habit.slots]
