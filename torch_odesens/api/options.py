"""Checks the options of a solve and gives them their defaults."""

import functools
import math
import numbers
import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import warn
from ..devices import to_host
from ..functions.state import State, leaves_of
from ..methods import METHODS, Auto, Tableau, auto_from, find_method
from ..runtime.plan import Cache
from ..runtime.settings import MAX_MEMORY, MAX_STEPS, MEMORY_BUDGET, Settings
from .inputs import as_tensor

DEFAULT_TOLERANCES = {torch.float64: (1e-6, 1e-9), torch.float32: (1e-5, 1e-7)}


@functools.cache
def least_rtol(dtype: torch.dtype) -> float:
    return 8 * torch.finfo(dtype).eps


@dataclass
class Options:
    """The keyword arguments of `solve`, which documents them."""

    args: Any = ()
    method: Any = "ode23"
    rtol: Any = None
    atol: Any = None
    step_size: Any = None
    first_step: Any = None
    max_step: Any = None
    max_steps: Any = MAX_STEPS
    jump_t: Any = None
    events: Any = None
    sensitivity: str = "auto"
    engine: str = "auto"
    on_failure: str = "raise"
    f_Y: Any = None
    f_P: Any = None
    memory_budget: Any = MEMORY_BUDGET
    max_memory: Any = MAX_MEMORY
    mass: Any = None
    error_control: str = "step"
    dense_output: Any = False
    progress: Any = False
    nonnegative: Any = False
    # Set by the fronts: further fields of `Settings`, the only leaf tensors to differentiate by, and
    # whether the first of args must be the model's first input.
    extra: dict[str, Any] = field(default_factory=dict, init=False)
    only: set[int] | None = field(default=None, init=False)
    by_first_arg: bool = field(default=False, init=False)

    @classmethod
    def named(cls, who: str, **given: Any) -> "Options":
        unknown = [name for name in given if name not in NAMES]
        if unknown:
            raise TypeError(f"{who} got an unknown option {unknown[0]!r}. The options are: {', '.join(NAMES)}.")
        return cls(**given)

    def settings(self, state: State) -> Settings:
        """Options that cannot change are checked only once."""
        given = (*_read_for_settings(self), state.real_dtype, *self.extra, *self.extra.values())
        kinds = tuple(map(type, given))
        if not _IMMUTABLE.issuperset(kinds):
            return self._checked_settings(state)
        settings = _SETTINGS.get((given, kinds))
        if settings is None:
            settings = self._checked_settings(state)
            # A tolerance that was raised is warned of each time.
            if self.rtol is None or self.rtol == settings.rtol:
                _SETTINGS.put((given, kinds), settings)
        return settings

    def _checked_settings(self, state: State) -> Settings:
        _check_choice("sensitivity", self.sensitivity, ("auto", "forward", "adjoint", "discrete"))
        _check_choice("engine", self.engine, ("auto", "native", "torch"))
        _check_choice("on_failure", self.on_failure, ("raise", "nan"))
        _check_choice("error_control", self.error_control, ("step", "global"))
        method = find_method(self.method)
        if method.adaptive and self.step_size is not None:
            raise ValueError(
                f"step_size is for fixed-step methods, and {self.method!r} is adaptive. Use max_step or first_step."
            )
        if not method.adaptive:
            if self.error_control == "global":
                raise ValueError(
                    f'error_control="global" needs an adaptive method, such as "ode45"; {self.method!r} takes fixed '
                    "steps, which have no tolerance."
                )
            if self.step_size is None and not self.extra.get("step_outputs"):
                raise ValueError(f"The method {self.method!r} takes fixed steps: give step_size.")
            if self.first_step is not None or self.max_step is not None:
                raise ValueError(
                    f"first_step and max_step are for adaptive methods; {self.method!r} takes only step_size."
                )
        if isinstance(method, Auto) and self.sensitivity == "discrete":
            method = method.explicit
        if method.stiff and self.sensitivity == "discrete":
            raise ValueError(
                'sensitivity="discrete" needs an explicit method. With this one use "forward" or "adjoint".'
            )
        return Settings(
            method,
            *tolerances(self.rtol, self.atol, state),
            step_size=positive("step_size", self.step_size, math.inf),
            first_step=positive("first_step", self.first_step, 0.0),
            max_step=positive("max_step", self.max_step, math.inf),
            max_steps=_count("max_steps", self.max_steps, MAX_STEPS),
            raises=self.on_failure == "raise",
            memory_budget=_count("memory_budget", self.memory_budget, MEMORY_BUDGET),
            max_memory=_count("max_memory", self.max_memory, MAX_MEMORY),
            global_control=self.error_control == "global",
            dense_output=_flag("dense_output", self.dense_output),
            progress=_flag("progress", self.progress),
            **self.extra,
        )

    @property
    def repeats_steps(self) -> bool:
        """Whether the solve may be made more than once, which func must then allow."""
        return self.error_control == "global" or self.dense_output is True or self.dense_output is np.True_


NAMES = [name for name, spec in Options.__dataclass_fields__.items() if spec.init]

_FUNCTIONS_AND_TENSORS = {"args", "jump_t", "events", "f_Y", "f_P", "mass", "nonnegative"}
_read_for_settings = operator.attrgetter(*(name for name in NAMES if name not in _FUNCTIONS_AND_TENSORS))
_IMMUTABLE = {type(None), bool, int, float, str, torch.dtype, Settings, *map(type, METHODS.values())}
_SETTINGS = Cache(64)


def _check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(choices)}.")


def _flag(name: str, value: Any) -> bool:
    if value is False or value is None:
        return False
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _number(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{name} cannot require grad. Detach it.")
    if isinstance(value, numbers.Real) or (isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1):
        return float(value if isinstance(value, numbers.Real) else value.item())
    raise TypeError(f"{name} must be a number, not {value!r}.")


def positive(name: str, value: Any, default: float) -> float:
    if value is None:
        return default
    number = value if type(value) is float else _number(name, value)
    if not number > 0:
        raise ValueError(f"{name} must be positive, not {value!r}, also when time runs backwards.")
    return number


def _count(name: str, value: Any, default: int) -> int:
    if value is default or value is None:
        return default
    number = _number(name, value)
    if not number >= 1:
        raise ValueError(f"{name} must be at least 1, not {value!r}.")
    return int(min(number, 2**60))


def tolerances(rtol: Any, atol: Any, state: State) -> tuple[float, float | Tensor]:
    defaults = DEFAULT_TOLERANCES[state.real_dtype]
    rtol = defaults[0] if rtol is None else rtol if type(rtol) is float else _number("rtol", rtol)
    atol = (
        defaults[1]
        if atol is None
        else float(atol)
        if isinstance(atol, (float, numbers.Real))
        else per_component("atol", atol, state)
    )
    lowest, highest = (atol, atol) if isinstance(atol, float) else (float(atol.min()), float(atol.max()))
    if not (0 <= rtol < math.inf and lowest >= 0 and highest < math.inf) or rtol == highest == 0:
        raise ValueError(
            f"The tolerances rtol and atol must be finite, not negative and not both zero, but "
            f"rtol = {rtol:g} and atol = {lowest:g}."
        )
    least = least_rtol(state.real_dtype)
    if 0 < rtol < least:
        advice = " Use float64 for a tighter tolerance." if state.real_dtype == torch.float32 else ""
        warn(f"rtol = {rtol:g} is below what {state.real_dtype} can reach, so rtol = {least:.2g} is used.{advice}")
    return max(rtol, least), atol


def per_component(name: str, value: Any, state: State) -> Tensor:
    """One number for each real entry of the state."""
    items = [value] * len(state.shapes)
    if state.structure is not None and isinstance(value, tuple | list | dict):
        items = state.matched(value, name)
    parts = []
    for item, shape in zip(items, state.shapes, strict=True):
        part = as_tensor(item, name)
        if part.requires_grad or private.is_batched(part):
            raise ValueError(f"{name} cannot require grad or be mapped over. Give it as a constant.")
        try:
            part = part.reshape(shape) if part.numel() == math.prod(shape) else part.expand(shape)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(part.shape)}, which does not fit the shape {shape} of y0."
            ) from None
        parts.append(to_host(part.reshape(-1)).repeat_interleave(2 if state.dtype.is_complex else 1))
    with private.outside_transforms():
        return torch.cat([private.stand_in(part) for part in parts])


def nonnegative_entries(given: Any, state: State, parts: list[Tensor]) -> tuple[int, ...]:
    """Those that `nonnegative` marks in the flat state, whose initial `parts` must not be negative there."""
    if given is False or given is None:
        return ()
    if state.dtype.is_complex:
        raise ValueError("nonnegative needs a real state, and y0 is complex.")
    if not all(as_tensor(x, "nonnegative").dtype == torch.bool for x in leaves_of(given)[0]):
        raise TypeError(
            "nonnegative must be True, or a mask of booleans shaped like y0, such as [True, False]; not indices or "
            "other numbers."
        )
    marks = per_component("nonnegative", given, state)
    with private.outside_transforms():
        marked = marks.bool()
        lowest = [private.plain_values(x).reshape(-1, x.numel()).amin(0).cpu() for x in parts if x.numel()]
        if lowest and (torch.cat(lowest)[marked] < 0).any():
            raise ValueError("y0 is negative where nonnegative marks it. Clamp y0, or unmark those entries.")
        return tuple(marked.nonzero()[:, 0].tolist())


def for_steady_state(settings: Settings, sensitivity: str) -> Settings:
    """Only a stiff method can take the ever longer steps to infinity, so an explicit one is given one to move to."""
    method = settings.method
    if not method.adaptive or sensitivity == "discrete":
        raise ValueError(
            'A last time of infinity needs an adaptive method, best "auto", and sensitivity="forward" or "adjoint". '
            "Fixed steps and the discrete rule need finite times."
        )
    if isinstance(method, Tableau):
        method = auto_from(method)
    adjoint = settings.adjoint and for_steady_state(settings.adjoint, sensitivity)
    return settings._replace(method=method, steady=True, adjoint=adjoint)


def for_algebraic_states(settings: Settings, algebraic: tuple[int, ...]) -> Settings:
    if not all(x.method.stiff for x in (settings, settings.adjoint or settings)):
        raise ValueError(
            'mass is singular, so some equations are algebraic, and this DAE needs a stiff method: "auto", "ode15s" '
            'or "radau".'
        )
    return settings._replace(algebraic=algebraic)
