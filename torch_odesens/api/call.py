"""The first half of a public function: it reads the user's arguments and prepares the functions.

`route.py` then chooses how they are run, and `running.py` runs them.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import warn
from ..calling.black_box import BlackBox
from ..calling.stagewise import Stagewise
from ..devices import widest_dtype
from ..functions.functions import Functions, Role, current_autocast
from ..functions.observer import Needs, Observer, map_tensors, tensors_in
from ..functions.state import State, as_real
from ..graph.node import ancestors
from ..methods import Auto
from ..model.model import TIME
from ..preparing.history import Form, NeedsComplexState, Origin, Prepared
from ..preparing.prepare import prepare, prepare_by_guards
from ..preparing.starting import StartFunction
from ..runtime.settings import Settings
from ..torch_check import check_torch
from ..tracing.translation import Traced
from .events import roles_of
from .inputs import read_args, read_state, read_times
from .mass import Mass, read_mass
from .options import Options, for_algebraic_states, for_steady_state, nonnegative_entries

# Times this many spans from zero would lose two of float32's seven digits.
FAR_FROM_ZERO = 100
# Listing this many times is quicker than indexing one.
FEW_TIMES = 256

_UNCHANGED = contextlib.nullcontext()


class Front(NamedTuple):
    """Where a public function differs from `solve`.

    Attributes:
        broadcasts: func may return any shape that broadcasts to the state's.
        preferred_rule: the derivative rule that "auto" stands for, if func allows it.
        repeats_steps: the steps are taken more than once, so func cannot be run stage by stage.
        locates_switches: derivatives include the jumps at switches.
        may_backpropagate: autograd may follow calls of func itself, so shapes that keep changing are not compiled.
        default_rtol: if the caller's default is below what the precision can reach, and was raised from this.
    """

    broadcasts: bool = False
    preferred_rule: str | None = None
    repeats_steps: bool = False
    locates_switches: bool = True
    may_backpropagate: bool = False
    default_rtol: float | None = None


SOLVE, REPEATING = Front(), Front(repeats_steps=True)


def nested() -> contextlib.AbstractContextManager[Observer | None]:
    """The context of a call. Within another solve's func, it leaves that solve's sight, and gives its observer."""
    check_torch()
    if private.is_being_recorded():
        raise RuntimeError(
            "torch.jit.trace cannot record a solve, nor can make_fx or torch.export: its steps depend on the values, "
            "and a graph would hold them fixed. Call the solver outside the recorded function, or use torch.compile."
        )
    outer = private.innermost_mode()
    return _out_of_sight(outer) if isinstance(outer, Observer) else _UNCHANGED


@contextlib.contextmanager
def _out_of_sight(outer: Observer) -> Iterator[Observer]:
    outer.enter_solve()
    with private.without_innermost_mode(), private.without_dispatch_modes():
        yield outer


class Call:
    """A call's arguments, checked, and its functions, ready to run.

    Attributes:
        t: the times, on the host.
        is_timed: they are differentiated.
        jumps: the sorted times of `jump_t`, if there are any.
        y0: the real entries of the solver's state. They are zero if the model computes its start.
        outer: within another solve's func, its observer, which has tensors to use in place of the user's.
        form: how the functions can be run. It is not set if the state is empty.
        needs: what func needs if it is called for real.
        time_dtype: the dtype in which it gets the time.
        stays_explicit: "auto" keeps to its explicit method, since func must be called once for each stage.
    """

    form: Form
    mass: Mass | None = None
    needs = Needs.NOTHING
    stays_explicit = _has_set_state = False

    def __init__(
        self, func: Any, y0: Any, t: Any, options: Options, outer: Observer | None = None, front: Front = SOLVE
    ) -> None:
        self.options, self.outer, self.front = options, outer, front
        jump_t = options.jump_t
        if outer is not None:
            y0, t, jump_t = map_tensors(outer.substitute, (y0, t, jump_t))
        args = read_args(options.args)
        self.t = read_times(t)
        if not self.t.shape[0]:
            raise ValueError("t is empty. It needs at least the time of y0.")
        self.is_timed = private.is_differentiated(self.t)
        self.jumps = None if jump_t is None else _sorted_jumps(jump_t)
        _check_functions(func, options, args)
        if callable(y0):
            self._read_start_function(func, y0, args)
        else:
            self._read(func, y0, args)
        if self.state.size and isinstance(self.form, BlackBox):
            self.form.set_jumps(self.jumps, _moving_jumps(jump_t), front.locates_switches)
        if self.state.size and self.rounds_time and self._needs_time_on_device():
            warn(
                f"The times are far from zero, and {self.state.device} has no float64, so func gets them too coarsely. "
                "Count the time from the start of the span."
            )

    @property
    def rounds_time(self) -> bool:
        """Whether a call of func itself gets the time with too few digits, for want of float64."""
        is_rounded = self.state.device_type != "cpu" and self.time_dtype.itemsize < self.t.dtype.itemsize
        return is_rounded and _is_far(self.t)

    def _needs_time_on_device(self) -> bool:
        """A trace of func gets it on the host, unless it is differentiated, or func has kept it from a real call.

        A reset compares it in float32, as torch would.
        """
        if isinstance(self.form, Traced):
            model = self.form.plan.model
            readers = [event.reset for event in model.events if event.reset is not None]
            return TIME in ancestors(readers + [model.rhs] * (self.is_timed or self._has_set_state))
        return not isinstance(self.form, BlackBox) or self.form.findings.reads_time

    def _read(self, func: Any, y0: Any, args: list[Any]) -> None:
        state, parts, guessed = read_state(y0, func, args)
        parts = self._describe(func, state, parts, args)
        if state.size:
            self._accept(self._prepare(parts, guessed))
        if self.state is not state:
            self.settings = self._settings(self.state)
        self.y0 = self.state.flatten(parts)

    def _read_start_function(self, func: Any, function: Callable[..., Any], args: list[Any]) -> None:
        """It becomes part of the model if both compile, and nothing outside the drivers needs its value."""
        options, start = self.options, StartFunction(function, args)
        may_join = not (self.is_timed or options.dense_output or self.outer) and options.nonnegative is False
        traced = start.by_guards() if may_join else None
        if traced is not None and start.state is not None and options.mass is None:
            self._describe(func, start.state, [], args)
            self.time_dtype = _time_dtype(self.t, start.state)
            if (prepared := prepare_by_guards(self.functions, self.time_dtype, False)) is not None:
                self._accept(prepared)
                self._join(traced)
                return
        with self.outer or _UNCHANGED:
            y0 = function(*args) if self.outer else start.call()
        self._read(func, y0 if self.outer is None else map_tensors(self.outer.substitute, y0), args)
        if (
            may_join
            and self.state.size
            and isinstance(self.form, Traced)
            and (self.mass is None or self.mass.basis is None)
        ):
            if traced is None or start.state is not self.state:
                traced = start.by_trial(self.state)
            if traced is not None:
                self._join(traced)

    def _join(self, start: Traced) -> None:
        assert isinstance(self.form, Traced)
        self.form = self.form.with_start(start)
        self.y0 = torch.zeros(self.state.size, dtype=self.state.real_dtype, device=self.state.device)

    def _describe(self, func: Any, state: State, parts: list[Tensor], args: list[Any]) -> list[Tensor]:
        """Sets the settings and the functions for that form of state, and gives the parts as the solver has them."""
        options, roles = self.options, [Role("func", func)]
        if options.f_Y is not None or options.f_P is not None or options.events is not None:
            roles += [Role(name, f) for name, f in (("f_Y", options.f_Y), ("f_P", options.f_P)) if f is not None]
            roles += roles_of(options.events, self.t, len(args), state.device)
        nonnegative = nonnegative_entries(options.nonnegative, state, parts)
        if options.mass is not None:
            self.mass = read_mass(options.mass, state, None if self.outer is None else self.outer.substitute)
            self.mass.check_nonnegative(nonnegative)
            roles, parts = [self.mass.role(role, state) for role in roles], self.mass.to_solver(state, parts)
        self.state, self.settings = state, self._settings(state)
        self.functions = Functions(
            roles,
            args,
            state,
            options.by_first_arg or options.f_P is not None,
            broadcasts=self.front.broadcasts,
            autocast=current_autocast(state),
            only=options.only,
            nonnegative=nonnegative,
            sign=_direction(self.t) if nonnegative else 1,
        )
        return parts

    def _settings(self, state: State) -> Settings:
        settings = self.options.settings(state)
        if self.mass is not None and self.mass.algebraic:
            settings = for_algebraic_states(settings, self.mass.real_algebraic(state))
        if self.is_timed and settings.method.stiff:
            settings = settings._replace(needs_slopes=True)
        if _ends_at_infinity(self.t):
            settings = for_steady_state(settings, self.options.sensitivity)
        return settings

    def _prepare(self, parts: list[Tensor], guessed: bool) -> Prepared:
        """func's error may come from our choice of its arguments, so the other choices are tried before it stands."""
        given = self.functions
        try:
            return self._prepare_as(given, parts)
        except (RuntimeError, TypeError):
            # Where it wants a number, as in `torch.add(x, y, alpha=t)`, torch takes no tensor that has history.
            others = [dataclasses.replace(given, bare=True)]
            if guessed:
                # The numbers of a list fit float32 tensors in a closure as well as any others.
                single = torch.complex64 if given.state.dtype.is_complex else torch.float32
                others.append(dataclasses.replace(given, state=given.state.with_dtype(single)))
            for functions in others:
                with contextlib.suppress(RuntimeError, TypeError):
                    return self._prepare_as(functions, [part.to(functions.state.dtype) for part in parts])
            raise

    def _prepare_as(self, functions: Functions, parts: list[Tensor]) -> Prepared:
        self.functions, self.state, options = functions, functions.state, self.options
        self.time_dtype = _time_dtype(self.t, self.state)
        # A stiff model may need the compiled engine's float64.
        is_stiff = self.settings.method.stiff
        spares_compiling = self.front.may_backpropagate and options.engine != "native" and not is_stiff
        if (prepared := prepare_by_guards(functions, self.time_dtype, spares_compiling)) is not None:
            return prepared
        free = options.engine != "native" and options.sensitivity in ("auto", "discrete")
        explicit = self.can_backpropagate() or self._may_stay_explicit()
        allow_stagewise = free and not self.front.repeats_steps and explicit
        try:
            return prepare(functions, Origin(self.t, parts, self.time_dtype), allow_stagewise, spares_compiling)
        except NeedsComplexState:
            state = self.state.with_dtype(self.state.dtype.to_complex())
        return self._prepare_as(dataclasses.replace(functions, state=state), [part.to(state.dtype) for part in parts])

    def _accept(self, prepared: Prepared) -> None:
        self.form, self.needs, ignored_effects, self._has_set_state = prepared
        if ignored_effects is not None:
            warn_of_side_effects(ignored_effects)
        if isinstance(self.form, Stagewise) and self._may_stay_explicit():
            assert isinstance(self.settings.method, Auto)
            self.stays_explicit, self.settings = True, self.settings._replace(method=self.settings.method.explicit)

    def can_backpropagate(self) -> bool:
        """Whether plain autograd through the steps can do all that is asked."""
        return self._is_plain() and not self.settings.method.stiff

    def _is_plain(self) -> bool:
        plain = len(self.functions.roles) == 1 and self.jumps is None and not self.functions.nonnegative
        return plain and not private.is_batched(self.t)

    def _may_stay_explicit(self) -> bool:
        """Whether "auto" could do all that is asked by its explicit method and plain autograd."""
        settings = self.settings
        return isinstance(settings.method, Auto) and not (settings.steady or settings.algebraic) and self._is_plain()

    @property
    def inputs(self) -> list[Tensor]:
        """The model's inputs from index 1 on, as real tensors. A black box may find more of them in its solve."""
        inputs = self.form.inputs
        if self.outer is not None:
            inputs = [self.outer.substitute(x) for x in inputs]
        if self.options.only is not None:
            inputs = [x.detach() if self.functions.excludes(x) else x for x in inputs]
        return [as_real(x) for x in inputs]

    @property
    def fixed_times(self) -> Tensor:
        """The times, then any stops, as constants. `autograd.times` supplies their derivatives."""
        times = self.t.detach() if self.is_timed or private.is_wrapped(self.t) else self.t
        return times if self.jumps is None else torch.cat([times.double(), self.jumps.detach()])

    def without_autocast(self) -> contextlib.AbstractContextManager[object]:
        """The context in which to run. The functions turn autocast on again for themselves."""
        autocast = self.functions.autocast
        return _UNCHANGED if autocast is None else autocast.suspended()

    def to_user(self, states: Tensor) -> Tensor:
        """The solver's states [n, size] as the user's, from which a singular mass matrix may make them differ."""
        return states if self.mass is None else self.mass.to_user(self.state, states)


def warn_of_side_effects(what: str) -> None:
    warn(
        f"func has side effects ({what}), but this solve cannot call it just once for each stage and in order, so "
        "what it leaves behind is not to be trusted. That needs an explicit method, the default engine and "
        "sensitivity, no events, Jacobians, jump_t or nonnegative, and a func that changes its own attributes, lists "
        "or buffers in every call. Otherwise compute what you need from the solution, and put modules in eval "
        "mode."
    )


def _check_functions(func: Any, options: Options, args: list[Any]) -> None:
    for name, function in ("func", func), ("f_Y", options.f_Y), ("f_P", options.f_P):
        if (function is not None or name == "func") and not callable(function):
            raise TypeError(f"{name} must be callable as {name}(t, y, *args), but it is a {type(function).__name__}.")
    if options.f_P is not None or options.by_first_arg:
        if not args or not isinstance(args[0], Tensor):
            raise TypeError("f_P is the Jacobian by the first of args, so pass the parameters as a tensor: args=(p,).")
        # What func reads of the same tensor through a closure is another input.
        args[0] = args[0].view_as(args[0])


def _ends_at_infinity(t: Tensor) -> bool:
    if not (private.is_wrapped(t) or private.transforms_active()):
        return math.isinf(t.tolist()[-1] if t.shape[0] < FEW_TIMES else t[-1].item())
    with private.outside_transforms():
        return bool(private.plain_values(t)[..., -1].isinf().any())


def _direction(t: Tensor) -> int:
    with private.outside_transforms():
        times = private.plain_values(t)
        falls, rises = (times[..., -1] < times[..., 0]).any(), (times[..., -1] > times[..., 0]).any()
    if falls and rises:
        raise ValueError("nonnegative needs time to run the same way in all members. Solve the two groups apart.")
    return -1 if falls else 1


def _sorted_jumps(jump_t: Any) -> Tensor | None:
    jumps = read_times(jump_t, "jump_t").double()
    with private.outside_transforms():
        if private.plain_values(jumps).isnan().any():
            raise ValueError("jump_t contains non-finite values (NaN). Give the times of the jumps.")
    return jumps.sort().values if len(jumps) else None


def _moving_jumps(jump_t: Any) -> np.ndarray:
    """The values of those times in `jump_t` that are differentiated, of all members under `vmap`."""
    moving = [x for x in tensors_in(jump_t) if private.is_differentiated(x)]
    with private.outside_transforms():
        return np.array([time for x in moving for time in private.plain_values(x).reshape(-1).tolist()])


def _is_far(times: Tensor) -> bool:
    with private.outside_transforms():
        first, last = private.stand_in(times)[[0, -1]].tolist()
    return math.isfinite(first) and abs(first) > FAR_FROM_ZERO * abs(last - first) > 0


def _time_dtype(times: Tensor, state: State) -> torch.dtype:
    """func gets times in the state's precision, unless that is too coarse for times so far from zero."""
    dtype = state.real_dtype
    if dtype is times.dtype or dtype is torch.float64:
        return dtype
    return widest_dtype(state.device) if _is_far(times) else dtype
