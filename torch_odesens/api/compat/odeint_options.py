"""torchdiffeq's methods and options in our terms."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch

from ... import torch_private as private
from ...functions.state import State
from ...methods import ALIASES, METHODS, Method, Tableau, explicit, find_method
from ...runtime.settings import Settings
from ..inputs import read_state, read_times
from ..options import Options, least_rtol, per_component, positive

DEFAULT_RTOL = 1e-7

_THEIR_NAMES: dict[str, Method] = {
    "dopri8": METHODS["dop853"],
    "adaptive_heun": explicit.HEUN_EULER,
    "heun3": explicit.HEUN3,
    "rk4": explicit.THREE_EIGHTHS,
}
# The methods that we lack, and whether each is adaptive.
_LACKING = {
    "fehlberg2": True,
    "scipy_solver": True,
    "explicit_adams": False,
    "implicit_adams": False,
    "fixed_adams": False,
}
_KNOWN = {*_THEIR_NAMES, *_LACKING, *ALIASES, *METHODS}

_CONTROLLER = {"safety": "safety", "ifactor": "most_growth", "dfactor": "most_shrinkage", "min_step": "min_step"}
_OURS = {
    "sensitivity",
    "engine",
    "memory_budget",
    "max_memory",
    "mass",
    "error_control",
    "dense_output",
    "progress",
    "nonnegative",
}
_ADAPTIVE = {"first_step", "max_step", "max_num_steps", "step_t", "jump_t", *_CONTROLLER, *_OURS}
_FIXED = {"step_size", *_OURS}
_CALLBACKS = [[f"callback_{what}step{way}" for what in ("", "accept_", "reject_")] for way in ("", "_adjoint")]


@dataclass
class Request:
    """The arguments of `odeint`, or with `adjoint` those for the backward pass."""

    func: Any
    y0: Any
    rtol: Any
    atol: Any
    method: Any
    options: Any
    adjoint: bool = False

    def __post_init__(self) -> None:
        self.method = "dopri5" if self.method is None else str(self.method).lower()
        self.options = dict(self.options or {})
        if self.method not in _KNOWN:
            raise ValueError(f"Invalid method {self.method!r}. Choose one of: {', '.join(sorted(_KNOWN))}.")
        self.adaptive: bool = _LACKING.get(self.method) or (self.method not in _LACKING and self.ours.adaptive)

    @property
    def ours(self) -> Method:
        return _THEIR_NAMES.get(self.method) or find_method(self.method)

    @property
    def has_default_rtol(self) -> bool:
        return isinstance(self.rtol, float) and self.rtol == DEFAULT_RTOL

    @property
    def callbacks(self) -> bool:
        func, names = self.func, _CALLBACKS[self.adjoint]
        if getattr(type(func), "__getattr__", None) is not torch.nn.Module.__getattr__:
            return any([hasattr(func, name) for name in names])
        # A module takes long to say that it lacks an attribute.
        tables = vars(func), *private.module_tables(func), *map(vars, type(func).__mro__)
        return any([name in table for table in tables for name in names])

    @property
    def needs_an_engine(self) -> bool:
        """Whether it has one of `solve`'s options that plain backpropagation would ignore."""
        return any(name in _OURS and name != "engine" for name in self.options)

    @property
    def changes_the_answer(self) -> bool:
        """Whether it has one of `solve`'s options that torchdiffeq's steppers cannot do without."""
        is_global = self.options.get("error_control", "step") != "step"
        return self.options.get("mass") is not None or is_global or self.has_floors

    @property
    def has_floors(self) -> bool:
        return self.options.get("nonnegative") is not None and self.options["nonnegative"] is not False

    def _has(self, name: str, value: Any) -> bool:
        if not self.adaptive:
            harmless = {
                "interp": value in ("linear", "cubic"),
                "perturb": value is False,
                "grid_constructor": value is None,
            }
            return name in _FIXED or harmless.get(name, False) or name == "norm"
        if name == "norm":
            return self.adjoint and value == "seminorm"
        return name in _ADAPTIVE or (name == "dtype" and value == torch.float64)

    @property
    def lacking(self) -> bool:
        """Whether it takes torchdiffeq's own steppers to do all that is asked."""
        return self.method in _LACKING or self.callbacks or not all(self._has(*item) for item in self.options.items())

    def nearest(self) -> "Request":
        """The request without what we lack."""
        method = self.method
        if method in _LACKING:
            stiff = method == "scipy_solver" and self.options.get("solver", "LSODA") in ("LSODA", "BDF", "Radau")
            method = "ode15s" if stiff else "dopri5"
        return dataclasses.replace(
            self, method=method, options={k: x for k, x in self.options.items() if self._has(k, x)}
        )

    def their_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in _OURS}


def options_for(request: Request) -> Options:
    given, method = request.options, request.ours
    rtol, atol = request.rtol, request.atol
    state = read_state(request.y0, request.func, ())[0]
    if not method.adaptive:
        # Fixed steps have no use for tolerances, so any will do.
        rtol, atol = DEFAULT_RTOL, None
    elif not isinstance(rtol, float | int):
        rtol = float(per_component("rtol", rtol, state).min())
    if rtol == DEFAULT_RTOL:
        rtol = max(rtol, least_rtol(state.real_dtype))
    options = Options(method=method, rtol=rtol, atol=atol, **{name: given[name] for name in _OURS & given.keys()})
    if method.adaptive:
        options.first_step, options.max_step = given.get("first_step"), given.get("max_step")
        options.max_steps = given.get("max_num_steps", options.max_steps)
        stops = [read_times(given[name], name).double() for name in ("jump_t", "step_t") if given.get(name) is not None]
        options.jump_t = torch.cat(stops) if stops else None
        options.extra.update(
            {ours: positive(name, given[name], 0.0) for name, ours in _CONTROLLER.items() if given.get(name)}
        )
        # torchdiffeq takes the largest of the parts' root mean squares. This is never looser.
        options.extra["averaged"] = min(filter(None, state.sizes), default=1) // (1 + state.dtype.is_complex)
        options.extra["steps_per_output"] = "max_num_steps" in given
    elif given.get("step_size") is None:
        options.extra["step_outputs"] = True
    else:
        assert isinstance(method, Tableau)
        options.step_size = given["step_size"]
        options.method = method if given.get("interp") == "cubic" else method.with_linear_output
    return options


def adjoint_settings(request: Request, state: State) -> Settings:
    options = options_for(request)
    options.extra["seminorm"] = request.options.get("norm") == "seminorm"
    return options.settings(state)
