"""One call of a public function, from the user's arguments to a problem that autograd can work on."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..autograd.function import compute
from ..autograd.times import first_quantity
from ..errors import NotCompilableError
from ..model.system import building
from ..runtime.plan import Plan
from ..runtime.problem import Problem
from ..tracing.blackbox.black_box import BlackBox
from ..tracing.capture import NeedsComplexState, Recorded, record
from ..tracing.functions import Functions, Role
from ..tracing.habits import record_again
from ..tracing.observer import Observer, Untraceable, map_tensors
from ..tracing.state import State, as_real
from .choices import cheapest_rule, native_obstacle
from .events import roles_of
from .inputs import read_args, read_state, read_times
from .options import Options

Swap = Callable[[Tensor], Tensor]


def nested() -> contextlib.AbstractContextManager[Swap | None]:
    """For a solve within a func: steps out of the outer solve's sight, and gives its swap of tensors."""
    outer = private.innermost_mode()
    return _out_of_sight(outer) if isinstance(outer, Observer) else contextlib.nullcontext()


@contextlib.contextmanager
def _out_of_sight(outer: Observer) -> Iterator[Swap]:
    outer.enter_solve()
    with private.without_innermost_mode():
        yield outer.substitute


class Call:
    """
    Attributes:
        y0: the state's real entries.
        black_box: the functions, if they could not be recorded.
        reason: why the native engine is not used.
    """

    def __init__(self, func: Any, y0: Any, t: Any, options: Options, swap: Swap | None = None) -> None:
        self.options, self._swap = options, swap
        jump_t = options.jump_t
        if swap is not None:
            y0, t, jump_t = map_tensors(swap, (y0, t, jump_t))
        args = read_args(options.args)
        self.t = read_times(t)
        roles = _roles(func, options, args, self.t)
        if not self.t.shape[0]:
            raise ValueError("t is empty. It needs at least the time of y0.")
        self.jumps = None if jump_t is None else _sorted_jumps(jump_t)
        self.state, parts, guessed = read_state(y0, func, args)
        self.settings = options.settings(self.state)
        self.black_box: BlackBox | None = None
        self.recorded: Recorded | None = None
        self.reason: str | None = None
        self.functions = Functions(roles, args, self.state, options.by_first_arg or options.f_P is not None)
        try:
            self._examine(parts)
        except (RuntimeError, TypeError) as error:
            self._try_again(error, parts, guessed)
        if options.engine == "native" and self.reason is not None:
            raise NotCompilableError(
                f'func cannot run on the native engine: {self.reason}. Use engine="auto" or "torch".'
            )

    def _try_again(self, error: Exception, parts: list[Tensor], guessed: bool) -> None:
        """Two of func's errors may come from our choice of its arguments."""
        message = str(error)
        if (isinstance(error, TypeError) and "Tensor" in message) or "deepcopy" in message:
            # Where it wants a number, as in `torch.full(shape, t)`, torch takes no tensor that has history.
            self.functions.bare = True
            self._examine(parts)
        elif guessed and type(error) is RuntimeError and "type" in message.lower():
            # The numbers of a list fit float32 tensors in a closure as well as any others.
            self._change_dtype(torch.complex64 if self.state.dtype.is_complex else torch.float32, parts)
        else:
            raise error

    def _change_dtype(self, dtype: torch.dtype, parts: list[Tensor]) -> None:
        self.functions.state = self.state = State(self.state.shapes, self.state.structure, dtype, self.state.device)
        self.settings = self.options.settings(self.state)
        self._examine([part.to(dtype) for part in parts])

    def _examine(self, parts: list[Tensor]) -> None:
        """Record the functions, or else get ready to call them."""
        state = self.state
        self.y0 = state.flatten(parts)
        if not state.size:
            return
        usual_times = state.real_dtype in (self.t.dtype, torch.float64)
        again = record_again(self.functions) if usual_times else None
        if again is None:
            self._record(parts)
        else:
            self.recorded = Recorded(*again)
        if self.recorded is not None:
            insist = self.options.engine == "native"
            self.reason = self.recorded.reason or native_obstacle(self.recorded.plan.model, self.state.device, insist)

    def _record(self, parts: list[Tensor]) -> None:
        state = self.state
        with private.outside_transforms():
            times = private.stand_in(self.t) if private.is_wrapped(self.t) else self.t.detach()
            plain = [private.stand_in(x) if private.is_wrapped(x) or x.is_inference() else x for x in parts]
            start = times[0].to(state.device, _time_dtype(times, state.real_dtype))
        try:
            self.recorded = record(self.functions, start, plain)
            return
        except NeedsComplexState:
            return self._change_dtype(state.dtype.to_complex(), parts)
        except Untraceable as error:
            self.reason, hidden = error.what, error.hidden
        if self.options.engine != "native":
            with private.outside_transforms():
                self.black_box = BlackBox(self.functions, start, state.flatten(plain).detach(), hidden)
            if self.black_box.complex_result and not state.dtype.is_complex:
                self._change_dtype(state.dtype.to_complex(), parts)

    @property
    def plan(self) -> Plan:
        return self.pose()[0].plan

    def pose(self) -> tuple[Problem, list[Tensor]]:
        """The problem, and the model's inputs from number 1 on."""
        state, options = self.state, self.options
        if self.recorded is not None:
            plan, numbers, inputs = self.recorded.plan, self.recorded.numbers, self.recorded.inputs
        else:
            assert self.black_box is not None
            with building(), private.outside_transforms():
                plan = Plan(self.black_box.model(None if self.jumps is None else len(self.jumps)))
                numbers, inputs = np.zeros(1), self.black_box.captured
        if self._swap is not None:
            inputs = [self._swap(x) for x in inputs]
        if options.only is not None:
            inputs = [
                x if id(x) in options.only or not x.is_leaf or private.is_wrapped(x) else x.detach() for x in inputs
            ]
        inputs = [as_real(x) for x in inputs]
        if self.black_box is not None and self.jumps is not None:
            self.black_box.supervisor.located_jumps = private.is_differentiated(self.jumps)
            inputs.append(self.jumps)

        wanted = [x for x in (self.y0, *inputs) if private.is_differentiated(x)]
        rule = options.sensitivity
        if rule == "auto":
            columns = sum(x.numel() for x in wanted) + state.size * (
                private.is_differentiated(self.t) and not private.is_differentiated(self.y0)
            )
            members = max(map(private.batch_size, (self.y0, self.t, *inputs))) if private.transforms_active() else 1
            rule = cheapest_rule(self.settings, columns, state.size, members * self.t.shape[0])
        native = self.reason is None and options.engine != "torch"
        keep_tape = rule != "forward" and torch.is_grad_enabled() and any(x.requires_grad for x in wanted)
        problem = Problem(
            plan,
            self.settings,
            numbers,
            self.t.shape[0],
            state.real_dtype,
            state.device,
            native,
            rule,
            keep_tape,
        )
        return problem, inputs

    def tensors(self, y0: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        times = self.t.detach() if private.is_wrapped(self.t) or private.is_differentiated(self.t) else self.t
        if self.jumps is not None:
            times = torch.cat([times.cpu().double(), self.jumps.detach()])
        return [y0, *inputs, times]

    def solve(
        self, start: Callable[[Problem, list[Tensor]], Tensor] | None = None
    ) -> tuple[Problem, list[Tensor], Tensor, Tensor]:
        """The problem, its inputs, its results and its report. `start` gives another initial state."""
        # Forward mode differentiates at once, before it is known what else a called func reads.
        rehearse = self.black_box is not None and private.in_dual_level()
        while True:
            problem, inputs = self.pose()
            if rehearse:
                tensors = [x.detach() for x in self.tensors(self.y0, inputs)]
            else:
                tensors = self.tensors(self.y0 if start is None else start(problem, inputs), inputs)
            results, report = compute(first_quantity(problem, (False,) * len(tensors)), tensors)
            # A tensor first read late in the solve must be an input too, so solve again with it.
            if self.black_box is None or self.black_box.settle():
                if not rehearse:
                    return problem, inputs, results, report
                rehearse = False


def _roles(func: Any, options: Options, args: list[Any], t: Tensor) -> list[Role]:
    roles = [
        Role("func", func),
        *(Role(name, f) for name, f in (("f_Y", options.f_Y), ("f_P", options.f_P)) if f is not None),
    ]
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
    return roles + roles_of(options.events, t)


def _sorted_jumps(jump_t: Any) -> Tensor | None:
    jumps = read_times(jump_t, "jump_t").cpu().double()
    with private.outside_transforms():
        if private.plain_values(jumps).isnan().any():
            raise ValueError("jump_t contains non-finite values (NaN). Give the times of the jumps.")
    return jumps.sort().values if len(jumps) else None


def _time_dtype(times: Tensor, dtype: torch.dtype) -> torch.dtype:
    """func gets times in the state's precision, unless that is too coarse for times so far from zero."""
    if dtype == times.dtype or dtype == torch.float64:
        return dtype
    first, last = float(times[0]), float(times[-1])
    return torch.float64 if math.isfinite(first) and abs(first) > 100 * abs(last - first) > 0 else dtype
