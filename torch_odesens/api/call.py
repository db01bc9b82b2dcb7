"""The first half of a public function: it reads the user's arguments and prepares the functions.

`running.py` has the second half.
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
from ..errors import NotCompilableError
from ..methods import Auto
from ..model.lock import building
from ..runtime.plan import Plan
from ..runtime.settings import Settings
from ..torch_check import check_torch
from ..tracing.autocast import current_autocast
from ..tracing.blackbox.black_box import BlackBox
from ..tracing.functions import Functions, Role
from ..tracing.history import NeedsComplexState, Prepared, Start
from ..tracing.observer import Needs, Observer, map_tensors, tensors_in
from ..tracing.outlines import FirstCall
from ..tracing.prepare import prepare
from ..tracing.stagewise import Stagewise
from ..tracing.state import State
from ..tracing.translation import Traced
from .choices import native_obstacle
from .events import roles_of
from .inputs import read_args, read_state, read_times
from .mass import read_mass
from .options import Options, for_algebraic_states, for_steady_state, nonnegative_entries

# Times this many spans from zero would lose two of float32's seven digits.
FAR_FROM_ZERO = 100
# Listing this many times is quicker than indexing one.
FEW_TIMES = 128

Swap = Callable[[Tensor], Tensor]

_NOT_NESTED = contextlib.nullcontext()


class Front(NamedTuple):
    """Where a public function differs from `solve`.

    Attributes:
        broadcasts: func may return any shape that broadcasts to the state's.
        preferred_rule: the derivative rule that "auto" stands for, if func allows it.
        repeats_steps: the steps are taken more than once, so func cannot be run stage by stage.
        locates_switches: derivatives include the jumps at switches.
        may_backpropagate: autograd may follow calls of func itself, so shapes that keep changing are not compiled.
    """

    broadcasts: bool = False
    preferred_rule: str | None = None
    repeats_steps: bool = False
    locates_switches: bool = True
    may_backpropagate: bool = False


SOLVE = Front()


def nested() -> contextlib.AbstractContextManager[Swap | None]:
    """For a solve within a func: steps out of the outer solve's sight, and gives its swap of tensors."""
    outer = private.innermost_mode()
    return _out_of_sight(outer) if isinstance(outer, Observer) else _NOT_NESTED


@contextlib.contextmanager
def _out_of_sight(outer: Observer) -> Iterator[Swap]:
    outer.enter_solve()
    with private.without_innermost_mode(), private.without_dispatch_modes():
        yield outer.substitute


class Call:
    """A call's arguments, checked, and its functions, ready to run.

    Attributes:
        y0: the real entries of the solver's state.
        jumps: the sorted times of `jump_t`, if there are any.
        swap: within another solve's func, the tensors to use in place of the user's.
        form: how the functions are run. None if the state is empty.
        reason: why the native engine is not used.
        needs: what func needs if it is called for real.
        time_dtype: the dtype in which it gets the time.
        first: its real call at the start, if a black box has had one.
        stays_explicit: "auto" keeps to its explicit method, since func must be called once for each stage.
    """

    def __init__(
        self, func: Any, y0: Any, t: Any, options: Options, swap: Swap | None = None, front: Front = SOLVE
    ) -> None:
        check_torch()
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace cannot record a solve: its steps depend on the values, and a trace would hold them "
                "fixed. Call the solver outside the traced function, or use torch.compile."
            )
        self.options, self.swap, self.front = options, swap, front
        jump_t = options.jump_t
        if swap is not None:
            y0, t, jump_t = map_tensors(swap, (y0, t, jump_t))
        args = read_args(options.args)
        self.t = read_times(t)
        roles = _roles(func, options, args, self.t)
        if not self.t.shape[0]:
            raise ValueError("t is empty. It needs at least the time of y0.")
        self.jumps = _sorted_jumps(jump_t)
        state, parts, guessed = read_state(y0, func, args)
        self.mass = None if options.mass is None else read_mass(options.mass, state, swap)
        nonnegative = nonnegative_entries(options.nonnegative, state, parts)
        if self.mass is not None:
            self.mass.check_nonnegative(nonnegative)
            roles, parts = [self.mass.role(role, state) for role in roles], self.mass.to_solver(state, parts)
        self.settings = self._settings(state)
        by_first_arg = options.by_first_arg or options.f_P is not None
        autocast = current_autocast(state.device)
        self.functions = Functions(
            roles,
            args,
            state,
            by_first_arg,
            broadcasts=front.broadcasts,
            autocast=autocast,
            only=options.only,
            nonnegative=nonnegative,
            sign=_direction(self.t) if nonnegative else 1,
        )
        self.form: Traced | BlackBox | Stagewise | None = None
        self.reason: str | None = None
        self.needs = Needs.NOTHING
        self.first: FirstCall | None = None
        if state.size:
            self._accept(self._prepare(parts, guessed), jump_t)
        if self.state is not state:
            self.settings = self._settings(self.state)
        self.stays_explicit = isinstance(self.form, Stagewise) and self._may_stay_explicit()
        if self.stays_explicit:
            assert isinstance(self.settings.method, Auto)
            self.settings = dataclasses.replace(self.settings, method=self.settings.method.explicit)
        self.y0 = self.state.flatten(parts)

    @property
    def state(self) -> State:
        return self.functions.state

    @property
    def plan(self) -> Plan:
        """A black box gets a new one each time, for the tensors that it is known to read by then."""
        if isinstance(self.form, Traced):
            return self.form.plan
        assert isinstance(self.form, BlackBox)
        with building(), private.outside_transforms():
            return Plan(self.form.model(None if self.jumps is None else len(self.jumps)))

    def _settings(self, state: State) -> Settings:
        settings = self.options.settings(state)
        if self.mass is not None and self.mass.algebraic:
            settings = for_algebraic_states(settings, self.mass.real_algebraic(state))
        if settings.method.stiff and private.is_differentiated(self.t):
            settings = dataclasses.replace(settings, needs_slopes=True)
        if _ends_at_infinity(self.t):
            settings = for_steady_state(settings, self.options.sensitivity)
        return settings

    def to_user(self, states: Tensor) -> Tensor:
        """The solver's states [n, size] as the user's, from which a singular mass matrix may make them differ."""
        return states if self.mass is None else self.mass.to_user(self.state, states)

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
        self.functions, state, options = functions, functions.state, self.options
        free = options.engine != "native" and options.sensitivity in ("auto", "discrete")
        explicit = self.can_backpropagate() or self._may_stay_explicit()
        allow_stagewise = free and not self.front.repeats_steps and explicit
        self.time_dtype = _time_dtype(self.t, state.real_dtype)
        try:
            start = Start(self.t, parts, self.time_dtype)
            return prepare(
                functions, start, allow_stagewise, self.front.may_backpropagate and options.engine != "native"
            )
        except NeedsComplexState:
            state = state.with_dtype(state.dtype.to_complex())
        return self._prepare_as(dataclasses.replace(functions, state=state), [part.to(state.dtype) for part in parts])

    def _accept(self, prepared: Prepared, jump_t: Any) -> None:
        self.form, self.reason, self.needs = prepared.form, prepared.reason, prepared.needs
        self.first = prepared.first
        insist = self.options.engine == "native"
        if isinstance(self.form, Traced):
            self.reason = self.reason or native_obstacle(self.form.plan, self.state.device, insist)
        elif isinstance(self.form, BlackBox):
            self.form.supervisor.moving_jumps = _moving_jumps(jump_t)
            self.form.supervisor.locates_switches = self.front.locates_switches
        if insist and self.reason is not None:
            raise NotCompilableError(
                f'func cannot run on the native engine: {self.reason}. Use engine="auto" or "torch".'
            )
        if prepared.ignored_effects is not None:
            warn_of_side_effects(prepared.ignored_effects)


def warn_of_side_effects(what: str) -> None:
    warn(
        f"func has side effects ({what}), but this solve cannot call it just once for each stage and in order, so "
        "what it leaves behind is not to be trusted. That needs an explicit method, the default engine and "
        "sensitivity, no events, Jacobians, jump_t or nonnegative, and a func that changes its own attributes, lists "
        "or buffers in every call. Otherwise compute what you need from the solution, and put modules in eval "
        "mode."
    )


def _roles(func: Any, options: Options, args: list[Any], t: Tensor) -> list[Role]:
    roles = [Role("func", func)]
    if options.f_Y is not None:
        roles.append(Role("f_Y", options.f_Y))
    if options.f_P is not None:
        roles.append(Role("f_P", options.f_P))
    for role in roles:
        if not callable(role.function):
            raise TypeError(
                f"{role.name} must be callable as {role.name}(t, y, *args), but it is a {type(role.function).__name__}."
            )
    if options.f_P is not None or options.by_first_arg:
        if not args or not isinstance(args[0], Tensor):
            raise TypeError("f_P is the Jacobian by the first of args, so pass the parameters as a tensor: args=(p,).")
        # What func reads of the same tensor through a closure is another input.
        args[0] = args[0].view_as(args[0])
    return roles + roles_of(options.events, t, len(args))


def _ends_at_infinity(t: Tensor) -> bool:
    if not (private.is_wrapped(t) or private.transforms_active()):
        return math.isinf(t.tolist()[-1] if len(t) < FEW_TIMES else t[-1].item())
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
    if jump_t is None:
        return None
    jumps = read_times(jump_t, "jump_t").cpu().double()
    with private.outside_transforms():
        if private.plain_values(jumps).isnan().any():
            raise ValueError("jump_t contains non-finite values (NaN). Give the times of the jumps.")
    return jumps.sort().values if len(jumps) else None


def _moving_jumps(jump_t: Any) -> np.ndarray:
    """The values of those times in `jump_t` that are differentiated, of all members under `vmap`."""
    moving = [x for x in tensors_in(jump_t) if private.is_differentiated(x)]
    with private.outside_transforms():
        return np.array([time for x in moving for time in private.plain_values(x).reshape(-1).tolist()])


def _time_dtype(times: Tensor, dtype: torch.dtype) -> torch.dtype:
    """func gets times in the state's precision, unless that is too coarse for times so far from zero."""
    if dtype == times.dtype or dtype == torch.float64:
        return dtype
    with private.outside_transforms():
        first, last = private.stand_in(times)[[0, -1]].tolist()
    return torch.float64 if math.isfinite(first) and abs(first) > FAR_FROM_ZERO * abs(last - first) > 0 else dtype
