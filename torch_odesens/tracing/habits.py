"""Remembers what each piece of code did when it was last recorded, and keeps a script if it repeats itself."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..model.model import Model
from .functions import Functions
from .script import Departure, Reading, Script, can_be_scripted
from .tape import Tape

MOST_HABITS = 64


@dataclass
class _Habit:
    """`slots` are those of the model's inputs from number 1 on."""

    model: Model
    slots: Sequence[int]
    script: Script | None = None
    tried: bool = False


_habits: dict[Hashable, _Habit] = {}


def _key(functions: Functions, time_dtype: torch.dtype) -> Hashable:
    state = functions.state
    return functions.identity(), functions.signature(), state.shapes, state.dtype, state.device, time_dtype


def note_habit(tape: Tape, functions: Functions, model: Model, slots: Sequence[int]) -> None:
    """`model` must hold for any contents of the tape's tensors."""
    key = _key(functions, tape.tensors[0].dtype)
    habit = _habits.get(key)
    if habit is None or habit.model is not model:
        if len(_habits) >= MOST_HABITS:
            _habits.clear()
        _habits[key] = _Habit(model, slots)
    elif not habit.tried and not tape.has_stand_ins:
        habit.tried = True
        if can_be_scripted(tape):
            habit.script = Script(tape, 1 + len(functions.state.shapes))


def record_again(functions: Functions) -> tuple[Model, np.ndarray, list[Tensor]] | None:
    """The model, its numbers and its inputs, if the functions keep to their script. Times have the state's dtype."""
    habit = _habits.get(_key(functions, functions.state.real_dtype))
    script = None if habit is None else habit.script
    if habit is None or script is None or private.transforms_active() or private.in_dual_level():
        return None
    try:
        reading = Reading(script, functions)
    except (Departure, Exception):
        # Any real error comes again. A func that departs once will depart again.
        habit.script = None
        return None
    return habit.model, np.array([*reading.numbers, 0.0], np.float64), [reading.tensors[k] for k in habit.slots]
