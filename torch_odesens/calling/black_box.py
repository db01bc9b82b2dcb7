"""A model that calls the user's functions themselves, for the torch engine."""

import contextlib
import weakref
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..errors import DerivativeError
from ..functions.audit import Audit, RandomState
from ..functions.bindings import Namespace, rebound
from ..functions.effects import CHANGES_BUFFERS, DRAWS, LETS_TENSORS_OUT, Surroundings
from ..functions.functions import Functions
from ..functions.observer import Needs, plain_autograd, trial_call, with_history
from ..functions.state import as_real, from_real
from ..graph.arrays import search, take
from ..graph.calls import CallDerivative, autograd_nodes, call
from ..graph.elementwise import larger, less, smaller, where
from ..graph.node import Node, apply
from ..model.lock import building
from ..model.model import FIRED_ENTRY, TIME, Model, input_leaf, state_leaf
from ..runtime.plan import Plan
from ..runtime.problem import Problem
from .monitor import Monitor, PathHistory
from .plain import NotPlain, PlainFunc
from .supervision import Probe, Supervisor, escape_matters, is_linear, same
from .watcher import ALL_BITS, FIRST_INPUT_BIT, STATE_BIT, TIME_BIT, Findings, Tampering, Watcher, matters

# A finite difference by an entry near zero takes its step from this share of the largest entry.
SMALLEST_SCALE = 1e-6
# A solve is repeated with the tensors that it found late, and may then take a new branch, but not for ever.
MOST_ROUNDS = 8
# Each switch in time costs a restart.
MOST_SWITCH_TIMES = 20_000


class BlackBox:
    """The user's functions as nodes of a graph, which the torch engine calls and autograd differentiates.

    Either `examine` or `recognise` must come first.

    Attributes:
        reason: why it is not traced.
        first_call: the monitor and the results of the real call by which it was recognised, if it was.
        captured: the user's tensors that are the model's inputs.
        scratch: the ids of the work space that the first calls wrote into.
        complex_result: some function returned a complex tensor.
    """

    numbers = ()

    def __init__(self, functions: Functions, t: Tensor, y: Tensor, namespace: Namespace, reason: str) -> None:
        self.functions, self.time_dtype, self._start = functions, t.dtype, (t, y.reshape(-1))
        self.namespace, self.reason = namespace, reason
        self.first_call: tuple[Monitor, list[Tensor]] | None = None
        self._jumps: Tensor | None = None
        self._span, self._placed, self._placings = (0.0, 0.0), set[float](), 0
        self.findings = Findings(namespace.objects)
        self.captured: list[Tensor] = [] if functions.parameters is None else [functions.parameters]
        self.complex_result = self._for_value = self._keeps_tensors = False
        self._sizes = [functions.state.size]
        self._first: list[Tensor] = []
        self._history, self._random_state = PathHistory(), RandomState(functions.state.device)
        self._rounds = 0
        self._own_calls: PlainFunc | None = None
        self.scratch: set[int] = set()
        names, weak = [role.name for role in functions.roles], weakref.proxy(self)
        evaluate = lambda *args, **kwargs: weak.evaluate(*args, **kwargs)
        self.supervisor = Supervisor(evaluate, names, self.findings, namespace, self.captured, functions)

    @property
    def inputs(self) -> list[Tensor]:
        return self.captured if self._jumps is None else [*self.captured, self._jumps]

    @property
    def switches_in_time(self) -> bool:
        # Only our own engines refuse the derivative of a value that leaves torch.
        return self.findings.branches_on_time and not self.findings.escapes

    def set_jumps(self, jumps: Tensor | None, moving: np.ndarray, locates_switches: bool) -> None:
        """The sorted times of `jump_t` become one more input. The other two are the `Supervisor`'s."""
        self._jumps, self.supervisor.moving_jumps, self.supervisor.locates_switches = jumps, moving, locates_switches

    def locate_switch_times(self, times: Tensor) -> None:
        """From now on, each constant within their span that func compares the time with counts as one of `jump_t`."""
        with private.outside_transforms():
            values = private.plain_values(times)
            self._span = values.min().item(), values.max().item()
        self._place_switch_times()

    def _place_switch_times(self) -> bool:
        """Says whether there are new ones."""
        found = {time for time in self.findings.switch_times if self._span[0] < time < self._span[1]}
        if found and self._jumps is not None:
            with private.outside_transforms():
                self._placed.update(private.plain_values(self._jumps).reshape(-1).tolist())
        new = found - self._placed
        if not new or len(found) > MOST_SWITCH_TIMES or self._placings >= MOST_ROUNDS:
            return False
        added = torch.tensor(sorted(new), dtype=torch.float64, device="cpu")
        self._jumps = added if self._jumps is None else torch.cat([self._jumps, added]).sort().values
        self._placed, self._placings = self._placed | new, self._placings + 1
        return True

    def problem(self, *choices: Any) -> Problem:
        """For the tensors that it is known to read by now, and `Problem`'s other arguments."""
        with building(), private.outside_transforms():
            return Problem(Plan(self._model()), *choices)

    def examine(self, surroundings: Surroundings, hidden: bool) -> None:
        """Make trial calls at the start, whose side effects the `surroundings` note."""
        findings = self.findings
        findings.hidden = hidden
        self.capture_more()
        self._first = self._evaluate_all(surroundings.new_audit())
        # What was out of sight read the user's own tensors, not the ones that were captured since.
        while self.capture_more() and findings.hidden:
            if surroundings.effects():
                surroundings.restore()
            self._first = self._evaluate_all(surroundings.new_audit())
        self._sizes = [result.numel() for result in self._first]
        self._keeps_tensors = bool(surroundings.effects().kept)
        self.scratch = {key for key, (x, version) in findings.read.items() if private.version(x) != version}
        if self.scratch and surroundings.effects().lasting is None:
            findings.needs |= Needs.WORK_SPACE
        findings.plain = len(self.functions.roles) == 1 and not (findings.hidden or findings.escapes)
        self._for_value = True

    def recognise(self, monitor: Monitor, results: list[Tensor], inputs: list[Tensor], needs: Needs) -> None:
        """In place of trial calls, go by a call that did what func did when it was last examined."""
        self.captured += [x for x in inputs if x is not self.functions.parameters]
        self.first_call, self.scratch = (monitor, results), set(map(id, monitor.written()))
        self.findings.needs, self.findings.plain, self._for_value = needs, True, True
        self._note_plain_call(monitor)

    def adopt(self, plain: PlainFunc) -> None:
        """The solve for the value called func through `plain`."""
        self.findings.late.update({id(x): (x, x) for x in plain.inputs})
        self.findings.read.update({key: pair for key, pair in plain.constants.items() if key not in self.scratch})
        self.capture_more()

    def must_repeat(self, t: Tensor, y: Tensor, slope: Tensor) -> None:
        """That was one of those calls. A derivative is refused unless func gives the same again."""
        inputs = [as_real(x.detach()) for x in self.captured]
        self.supervisor.probes.append(Probe(0, [t, y.detach().reshape(-1), *inputs], slope.detach().reshape(-1)))

    def _arguments(self, role: int = 0) -> list[Tensor]:
        args = [*self._start, *(as_real(private.stand_in(x)) for x in self.captured)]
        if self.functions.roles[role].takes_fired:
            args.append(torch.zeros(()))
        return args

    def _evaluate_all(self, audit: Audit | None) -> list[Tensor]:
        with trial_call():
            roles = range(len(self.functions.roles))
            return [self.evaluate(role, *self._arguments(role), audit=audit) for role in roles]

    def repeats(self, audit: Audit | None) -> bool:
        """Whether a second trial call gives what the first gave."""
        return all(map(same, self._first, self._evaluate_all(audit)))

    def reenters_autograd(self) -> bool:
        """Such a backward pass cannot give the gradient by chosen tensors."""
        nodes = autograd_nodes(self._first[0]) if self.findings.hidden else ()
        return any(node.name() == "CheckpointFunctionBackward" for node in nodes)

    def clips_gradients(self) -> bool:
        """Whether its backward pass is not linear. The rules, which give it cotangents of their own, need that."""
        slope, own = self._first[0], set(map(id, self.captured))
        leaves = [x for node in autograd_nodes(slope) if (x := getattr(node, "variable", None)) is not None]
        leaves = [x for x in leaves if id(x) not in own]
        if not leaves:
            return False
        with trial_call(), contextlib.suppress(RuntimeError):  # A real error comes again in the backward pass.
            return not is_linear(lambda weights: private.pull(slope, weights, tuple(leaves)), slope, self.functions)
        return False

    def first_escape(self, surroundings: Surroundings) -> str | None:
        """The place where a value that needs a derivative leaves torch and comes back, in the first call."""

        def evaluate(role: int, *args: Tensor, tampering: Tampering | None = None) -> Tensor:
            try:
                return self.evaluate(role, *args, audit=surroundings.new_audit(), tampering=tampering)
            finally:
                surroundings.restore()

        with trial_call():
            probe = Probe(0, self._arguments(), evaluate(0, *self._arguments()).detach())
        return next(iter(self.findings.escapes)) if escape_matters(evaluate, probe, ALL_BITS) else None

    def capture_more(self) -> bool:
        """Make inputs of the tensors found since the last time. Says whether there were any."""
        found = [x for x, _ in self.findings.late.values()]
        if self.findings.hidden:
            found += [b.value for b in self.supervisor.bindings if isinstance(b.value, Tensor) and matters(b.value)]
        self.findings.late.clear()
        known = {id(x) for x in self.captured}
        new = list({id(x): x for x in found if id(x) not in known}.values())
        if any(x.layout != torch.strided for x in new):
            raise DerivativeError(
                "func reads a sparse tensor that requires grad. Build it from its values inside func."
            )
        self.captured += new
        if new:
            self.supervisor.forget_probes()
        return bool(new)

    def evaluate(
        self,
        role: int,
        t: Tensor,
        y: Tensor,
        *inputs: Tensor,
        audit: Audit | None = None,
        tampering: Tampering | None = None,
    ) -> Tensor:
        """One of the functions, from real tensors to a flat real one. With an `audit` it is a trial call.

        For a reset that takes `fired`, the entry that fired follows the inputs.
        """
        state, places, fired = self.functions.state, set[str](), None
        takes_fired = self.functions.roles[role].takes_fired
        with plain_autograd():
            if takes_fired:
                fired = self.functions.fired_mask(role, int(inputs[-1]))
            values = [
                from_real(x.clone() if x.is_inference() else x, own.shape, own.dtype)
                for x, own in zip(inputs[: len(inputs) - takes_fired], self.captured, strict=True)
            ]
            results = None
            if self.findings.plain and audit is None and tampering is None:
                results = self._call_plainly(t, y, values)
                if results is None and self._for_value:
                    # The watcher must know the branches that all calls have taken so far.
                    self._call_watched(role, *self._start, values, None, None, None)
            if results is None:
                results, places = self._call_watched(role, t, y, values, fired, audit, tampering)
            if self.functions.roles[role].name == "event":
                result = results[0].reshape(-1)
            else:
                self.complex_result = self.complex_result or any(result.is_complex() for result in results)
                result = state.flatten([x if state.dtype.is_complex else x.real for x in results]).reshape(-1)
        if self._for_value and audit is None:
            self.supervisor.sample(Probe(role, [x.detach() for x in (t, y, *inputs)], result.detach()), places)
        return result

    def _call_plainly(self, t: Tensor, y: Tensor, values: list[Tensor]) -> list[Tensor] | None:
        """Under a `Monitor`. If that is in doubt there is no result, and all calls are watched from then on."""
        if self._own_calls is not None and not any([x.requires_grad for x in (t, y, *values)]):
            return self._call_on_own_tensors(self._own_calls, t, y)
        # A monitor takes what does not require grad for a constant.
        values = [x if x.requires_grad else x.detach().requires_grad_() for x in values]
        swaps = dict(zip(map(id, self.captured), values, strict=True))
        monitor = Monitor(swaps | self._copies_of_work_space(), self.namespace.objects)
        parts = self.functions.state.split(y if y.requires_grad else with_history(y))
        try:
            results = monitor.run_on_copies(self.functions, t.to(self.time_dtype), parts, self.findings.needs)
            results = [result.clone() for result in results]
        except RuntimeError:
            results = None  # It may differentiate by the time. A real error comes again under the watcher.
        finally:
            monitor.release_buffers()
        if results is None or monitor.may_cut or self._history.may_cross(monitor) or monitor.inputs:
            self.findings.plain = False
            return None
        self._note_plain_call(monitor)
        return results

    def _call_on_own_tensors(self, func: PlainFunc, t: Tensor, y: Tensor) -> list[Tensor] | None:
        parts = self.functions.state.split((y.clone() if y.is_inference() else y).detach().requires_grad_())
        try:
            return [result.clone() for result in func(t.to(self.time_dtype), parts)]
        except (NotPlain, RuntimeError):
            self.findings.plain = False
            return None

    def expect_own_tensors(self) -> None:
        """Until `finish`, the inputs have the values of the user's own tensors, so most calls need no mode at all."""
        if self.findings.plain and all(map(_is_bare, self.captured)):
            self._own_calls = PlainFunc(self.functions, self.findings.needs, self.namespace.objects, False, True)
            self._own_calls.for_values, weak = True, weakref.proxy(self)
            self._own_calls.listener = lambda monitor: weak._note_own_call(monitor)

    def _note_own_call(self, monitor: Monitor) -> None:
        if not monitor.inputs.keys() <= set(map(id, self.captured)):
            raise NotPlain
        self._note_plain_call(monitor)

    def _copies_of_work_space(self) -> dict[int, Tensor]:
        """Autograd may save it, which the next call would overwrite. Copies cannot stand for views of one memory."""
        if Needs.WORK_SPACE not in self.findings.needs or self.findings.hidden:
            return {}
        read = {key: x for key, (x, _) in self.findings.read.items()}
        sharers = Counter(map(private.storage_id, read.values()))
        return {key: read[key].clone() for key in self.scratch if sharers[private.storage_id(read[key])] == 1}

    def _note_plain_call(self, monitor: Monitor) -> None:
        findings = self.findings
        findings.needs |= monitor.needs
        findings.reads_time |= monitor.reads_time
        findings.has_branches |= monitor.branches
        findings.branches_on_time |= monitor.branches_on_time
        findings.switch_times |= monitor.switch_times
        for x, version in zip(monitor.buffers, monitor.versions, strict=True):
            findings.read.setdefault(id(x), (x, version))

    def _call_watched(
        self,
        role: int,
        t: Tensor,
        y: Tensor,
        values: list[Tensor],
        fired: Tensor | None,
        audit: Audit | None,
        tampering: Tampering | None,
    ) -> tuple[list[Tensor], set[str]]:
        """The results, and the places where values that need a derivative left torch."""
        time = t.clone() if self.functions.bare else with_history(t)
        if not self.functions.roles[role].is_timed:
            time = time.to(self.time_dtype)
        parts = [part.clone() for part in self.functions.state.split(with_history(y))]
        swaps = {id(own): x for own, x in zip(self.captured, values, strict=True)}
        roots = [(time, TIME_BIT), *((part, STATE_BIT) for part in parts)]
        roots += [(x, FIRST_INPUT_BIT << k) for k, x in enumerate(values)]
        judged = (self._for_value or self.findings.catches_up or audit is not None) and tampering is None
        moment = float(time.detach()) if judged else None
        watcher = Watcher(self.findings, swaps, roots, role, moment, audit, tampering)
        watcher.shared = sum(FIRST_INPUT_BIT << k for k, x in enumerate(self.captured) if not private.is_batched(x))
        if audit is None:
            watcher.swaps.update(self._copies_of_work_space())
        return self._call(role, time, parts, fired, watcher, audit), watcher.escape_places

    def _call(
        self, role: int, t: Tensor, parts: list[Tensor], fired: Tensor | None, watcher: Watcher, audit: Audit | None
    ) -> list[Tensor]:
        renamed, swaps = [], watcher.swaps
        if self.findings.hidden:
            # What the watcher cannot see must find the solver's tensors under the user's names.
            renamed = [b._replace(value=swaps[id(b.value)]) for b in self.supervisor.bindings if id(b.value) in swaps]
        if audit is not None:
            for x in (t, *parts):
                audit.add_argument(x)
        try:
            with rebound(renamed), audit or contextlib.nullcontext(), watcher:
                return [result.clone() for result in self.functions.call(role, t, parts, fired=fired)]
        finally:
            watcher.release_buffers()
            self.findings.needs |= watcher.needs

    def _model(self) -> Model:
        state, jumps = self.functions.state, None if self._jumps is None else len(self._jumps)
        shapes = [(1,), *((*x.shape, 2) if x.is_complex() else tuple(x.shape) for x in self.captured)]
        inputs = [input_leaf(shape, k) for k, shape in enumerate(shapes + ([(jumps,)] if jumps else []))]
        time = _kept_between(inputs[-1], torch.finfo(self.time_dtype).eps) if jumps else TIME
        args = [state_leaf(state.size), *inputs[1 : len(shapes)]]
        results = []
        for k, role in enumerate(self.functions.roles):
            own_time = TIME if role.name in ("event", "reset") else time
            entry = [FIRED_ENTRY] if role.takes_fired else []
            results.append(call(_BlackBoxFunction(self, k), [own_time, *args, *entry], (self._sizes[k],)))
        newton = call(self._newton, [time, *args], (state.size, state.size))
        model = self.functions.assemble(results, inputs, inputs[1] if len(inputs) > 1 else None, newton)
        model.supervisor = self.supervisor
        # Only a value that reaches Python, or work out of sight, could make another call differ from the first.
        model.reads_time = self.findings.reads_time or self.findings.has_branches or self.findings.hidden
        return model

    def _newton(self, t: Tensor, y: Tensor, *inputs: Tensor) -> Tensor:
        function = _BlackBoxFunction(self, 0)
        if not (self.findings.escaped & STATE_BIT or self.findings.cut):
            return CallDerivative("jacobian", function, (1,))(t, y, *inputs)
        root = torch.finfo(y.dtype).eps ** 0.5
        steps = root * y.abs().clamp(min=float(y.abs().max()) * SMALLEST_SCALE or 1.0)
        slope = function(t, y, *inputs)
        return torch.stack([function(t, moved, *inputs) - slope for moved in y + steps.diag()], 1) / steps

    def finish(self) -> bool:
        """After a solve: says whether it had all its inputs and jumps. If so, what func reads must not change."""
        self._own_calls = None
        if self.capture_more():
            self._rounds += 1
            if self._rounds > MOST_ROUNDS:
                raise DerivativeError(
                    "Each solve finds func reading new tensors that require grad, so it must be carrying them from "
                    "call to call. Compute them afresh in each call, or detach what func keeps."
                )
            return False
        if self._place_switch_times():
            return False
        self._for_value = False
        self.supervisor.freeze()
        return True

    def late_effects(self) -> str | None:
        """After a solve: the side effects that the trial calls did not show, because they lie in another branch."""
        if self._random_state.has_changed():
            return DRAWS
        if not self._keeps_tensors and self.namespace.has_new_tensors():
            return LETS_TENSORS_OUT
        for key, (x, version) in self.findings.read.items():
            if key not in self.scratch and private.version(x) != version:
                return CHANGES_BUFFERS
        return None


@dataclass(frozen=True)
class _BlackBoxFunction:
    """One of a black box's functions. Equal ones make one node."""

    black_box: BlackBox
    role: int

    def __call__(self, *args: Tensor) -> Tensor:
        return self.black_box.evaluate(self.role, *args)


def _is_bare(x: Tensor) -> bool:
    return not (private.is_wrapped(x) or x.is_inference())


def _kept_between(knots: Node, eps: float) -> Node:
    """The time, kept just inside the present interval of `knots`, so that func sees one side of each jump."""
    interval = search(knots, TIME, False)
    low, high = take(knots, interval - 1), take(knots, interval)
    pads = [2 * eps * larger(apply("abs", knot), 1e-20, kink=False) for knot in (low, high)]
    time = where(less(0, interval), larger(TIME, low + pads[0], kink=False), TIME)
    time = where(less(interval, knots.size), smaller(time, high - pads[1], kink=False), time)
    return apply("detach", time) + apply("drift", TIME)
