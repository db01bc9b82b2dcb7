"""A model that calls the user's functions themselves, for the torch engine."""

import weakref
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import torch_private as private
from ...errors import DerivativeError
from ...graph.arrays import search, take
from ...graph.calls import Derivative, call
from ...graph.elementwise import larger, less, smaller, where
from ...graph.node import Node, apply
from ...model.model import TIME, Model, input_leaf, state_leaf
from ..functions import Functions
from ..observer import plain_autograd, with_history
from ..random_state import RandomState
from ..state import as_real, from_real
from .bindings import find_bindings, rebound
from .supervision import Probe, Supervisor, same
from .watcher import FIRST_INPUT_BIT, STATE_BIT, TIME_BIT, Findings, Watcher, matters


class BlackBox:
    """
    Attributes:
        captured: the user's tensors that are the model's inputs.
        random: the functions do not give the same result twice.
    """

    def __init__(self, functions: Functions, t: Tensor, y: Tensor, hidden: bool) -> None:
        self.functions, self.time_dtype = functions, t.dtype
        self.bindings = find_bindings([functions.args, *(role.function for role in functions.roles)])
        self.findings = Findings({id(binding.value) for binding in self.bindings}, hidden=hidden)
        self.captured: list[Tensor] = [] if functions.parameters is None else [functions.parameters]
        self.complex_result = self._for_value = False
        names, weak = [role.name for role in functions.roles], weakref.proxy(self)
        evaluate = lambda *args: weak.evaluate(*args)
        self.supervisor = Supervisor(evaluate, names, self.findings, self.bindings, self.captured)
        self.capture_more()
        draws = RandomState(y.device)
        with plain_autograd():
            first = self._evaluate_all(t, y)
            while self.capture_more():
                first = self._evaluate_all(t, y)
            self.random = draws.happened() or not all(map(same, first, self._evaluate_all(t, y)))
        if self.random:
            draws.undo()
        self.sizes = [result.numel() for result in first]
        self._for_value = True

    def _evaluate_all(self, t: Tensor, y: Tensor) -> list[Tensor]:
        inputs = [as_real(private.stand_in(x)) for x in self.captured]
        return [self.evaluate(role, t, y.reshape(-1), *inputs) for role in range(len(self.functions.roles))]

    def capture_more(self) -> bool:
        """Make inputs of the tensors found since the last time. Says whether there were any."""
        found = [x for x, _ in self.findings.late.values()]
        if self.findings.hidden:
            found += [b.value for b in self.bindings if isinstance(b.value, Tensor) and matters(b.value)]
        self.findings.late.clear()
        known = {id(x) for x in self.captured}
        new = list({id(x): x for x in found if id(x) not in known}.values())
        if any(x.layout != torch.strided for x in new):
            raise DerivativeError(
                "func reads a sparse tensor that requires grad. Build it from its values inside func."
            )
        self.captured += new
        if new:
            self.supervisor.probes.clear()
        return bool(new)

    def evaluate(self, role: int, t: Tensor, y: Tensor, *inputs: Tensor) -> Tensor:
        """One of the functions, from real tensors to a flat real one."""
        state, findings = self.functions.state, self.findings
        with plain_autograd():
            time, flat = t.clone() if self.functions.bare else with_history(t), with_history(y)
            time, parts = time.to(self.time_dtype), [part.clone() for part in state.split(flat)]
            values = [
                from_real(x.clone() if x.is_inference() else x, own.shape, own.dtype)
                for x, own in zip(inputs, self.captured, strict=True)
            ]
            swaps = {id(own): x for own, x in zip(self.captured, values, strict=True)}
            roots = [(time, TIME_BIT), *((part, STATE_BIT) for part in parts)]
            watcher = Watcher(
                findings, swaps, roots + [(x, FIRST_INPUT_BIT << k) for k, x in enumerate(values)], self._for_value
            )
            # What the watcher cannot see must find the solver's tensors under the user's names.
            renamed = (
                [b._replace(value=swaps[id(b.value)]) for b in self.bindings if id(b.value) in swaps]
                if findings.hidden
                else []
            )
            try:
                with rebound(renamed), watcher:
                    results = [result.clone() for result in self.functions.call(role, time, parts)]
            finally:
                watcher.release_buffers()
            if self.functions.roles[role].name == "event":
                result = results[0].reshape(-1)
            else:
                self.complex_result = self.complex_result or any(result.is_complex() for result in results)
                result = state.flatten([x if state.dtype.is_complex else x.real for x in results]).reshape(-1)
        if self._for_value:
            self.supervisor.sample(Probe(role, [x.detach() for x in (t, y, *inputs)], result.detach()))
        return result

    def model(self, jumps: int | None) -> Model:
        """With a number of `jumps`, their sorted times are one more input."""
        state = self.functions.state
        shapes = [(1,), *((*x.shape, 2) if x.is_complex() else tuple(x.shape) for x in self.captured)]
        inputs = [input_leaf(shape, k) for k, shape in enumerate(shapes + ([(jumps,)] if jumps else []))]
        time = _kept_between(inputs[-1], torch.finfo(self.time_dtype).eps) if jumps else TIME
        args = [state_leaf(state.size), *inputs[1 : len(shapes)]]
        roles = self.functions.roles
        results = [
            call(_Bound(self, k), [TIME if roles[k].name in ("event", "reset") else time, *args], (n,))
            for k, n in enumerate(self.sizes)
        ]
        model = self.functions.assemble(results, inputs, inputs[1] if len(inputs) > 1 else None)
        model.newton = call(self._newton, [time, *args], (state.size, state.size))
        model.supervisor = self.supervisor
        return model

    def _newton(self, t: Tensor, y: Tensor, *inputs: Tensor) -> Tensor:
        function = _Bound(self, 0)
        if not (self.findings.escaped & STATE_BIT or self.findings.cut):
            return Derivative("jacobian", function, (1,))(t, y, *inputs)
        root = torch.finfo(y.dtype).eps ** 0.5
        steps = root * y.abs().clamp(min=float(y.abs().max()) * 1e-6 or 1.0)
        slope = function(t, y, *inputs)
        return torch.stack([function(t, moved, *inputs) - slope for moved in y + steps.diag()], 1) / steps

    def settle(self) -> bool:
        """After a solve: says whether it had all its inputs. If so, what func reads must now stay as it is."""
        if self.capture_more():
            return False
        self._for_value = False
        self.supervisor.settle()
        return True


@dataclass(frozen=True)
class _Bound:
    black_box: BlackBox
    role: int

    def __call__(self, *args: Tensor) -> Tensor:
        return self.black_box.evaluate(self.role, *args)


def _kept_between(knots: Node, eps: float) -> Node:
    """The time, kept just inside the present interval of `knots`, so that func sees one side of each jump."""
    interval = search(knots, TIME, False)
    low, high = take(knots, interval - 1), take(knots, interval)
    pads = [2 * eps * larger(apply("abs", knot), 1e-20, kink=False) for knot in (low, high)]
    time = where(less(0, interval), larger(TIME, low + pads[0], kink=False), TIME)
    time = where(less(interval, knots.size), smaller(time, high - pads[1], kink=False), time)
    return apply("detach", time) + apply("drift", TIME)
