"""A model that calls the user's functions themselves, for the torch engine.

Derivatives call them again, later. So that this is right or refused, the names that they read are put
back as they were, and they must give what they gave before, with slopes that match their differences.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import warn
from ..errors import DerivativeError
from ..graph.arrays import search, take
from ..graph.calls import Derivative, autograd_nodes, call
from ..graph.elementwise import larger, less, smaller, where
from ..graph.node import Node, apply
from ..model.model import TIME, Model, input_leaf, state_leaf
from .bindings import find_bindings, rebound
from .draws import Draws
from .functions import Functions
from .observer import plain_autograd, with_history
from .state import as_real, from_real
from .watcher import FIRST_INPUT_BIT, STATE_BIT, TIME_BIT, Findings, Watcher, matters

MOST_PROBES = 16


class Probe(NamedTuple):
    """A call made for the value."""

    role: int
    args: Sequence[Tensor]
    result: Tensor


class Opaque:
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
        self.probes: list[Probe] = []
        self.complex_result = self.located_jumps = self._for_value = False
        self._settled: dict[int, tuple[Tensor, int]] = {}
        self._calls, self._vouched = 0, set[object]()
        self.capture_more()
        draws = Draws(y.device)
        with plain_autograd():
            first = self._evaluate_all(t, y)
            while self.capture_more():
                first = self._evaluate_all(t, y)
            self.random = draws.happened() or not all(map(_same, first, self._evaluate_all(t, y)))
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
            self.probes.clear()
        return bool(new)

    def evaluate(self, role: int, t: Tensor, y: Tensor, *inputs: Tensor) -> Tensor:
        """One of the functions, from real tensors to a flat real one."""
        state, findings = self.functions.state, self.findings
        with plain_autograd():
            time, flat = with_history(t), with_history(y)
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
            self._sample(Probe(role, [x.detach() for x in (t, y, *inputs)], result.detach()))
        return result

    def _sample(self, probe: Probe) -> None:
        """Keep a few calls, evenly spread however many there are."""
        self._calls += 1
        spacing = 1 << (self._calls // MOST_PROBES).bit_length()
        if self._calls % spacing == 0 or not self.probes:
            self.probes.append(probe)
            if len(self.probes) > MOST_PROBES:
                del self.probes[1::2]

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
        model.supervisor = self._supervise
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
        # Names and tensors that func itself changes, such as counters and buffers, are its own business.
        self._for_value = False
        self.bindings = [binding for binding in self.bindings if binding.current() is binding.value]
        self._settled = {key: pair for key, pair in self.findings.read.items() if private.version(pair[0]) == pair[1]}
        return True

    @contextlib.contextmanager
    def _supervise(self, order: int, numbers: tuple[int, ...], by_time: bool) -> Iterator[None]:
        wanted = sorted({k - 1 for k in numbers if k <= len(self.captured)})
        if any(private.version(x) != version for x, version in self._settled.values()):
            raise RuntimeError(
                "A tensor that func reads has been modified by an inplace operation since the solve, so the "
                "gradient cannot be computed. Change it after backward, or give func a copy."
            )
        with rebound(self.bindings):
            self._check_unchanged()
            if (key := (*wanted, by_time)) not in self._vouched:
                self._check_slopes(wanted, by_time)
                self._vouched.add(key)
            self._warn_of_branches(order, sum(FIRST_INPUT_BIT << k for k in wanted))
            yield
        if self.findings.late:
            raise DerivativeError(
                "While the derivative was computed, func read a tensor that it had not read for the value, in a "
                "branch that the solve stepped over. Set jump_t or max_step so that the solve meets that branch."
            )

    def _check_unchanged(self) -> None:
        if not all(_same(self.evaluate(probe.role, *probe.args), probe.result, 100) for probe in self.probes):
            raise DerivativeError(
                "func no longer gives the values that it gave during the solve: something that it reads has "
                "changed since, or it is random. Pass what changes through args, or call backward first."
            )

    def _check_slopes(self, wanted: list[int], by_time: bool) -> None:
        findings, names = self.findings, [role.name for role in self.functions.roles]
        for probe in self.probes[:: max(1, len(self.probes) // 5)]:
            moved = [0] * by_time + [1] + [k + 2 for k in wanted]
            if names[probe.role] == "func":
                moved = [k for k in moved if not (k == 1 and "f_Y" in names) and not (k == 2 and "f_P" in names)]
            self._check_captured(probe)
            deliberate = findings.cut and not findings.escaped & sum(1 << k for k in moved)
            if (
                moved
                and not deliberate
                and not names[probe.role].startswith("f_")
                and not _slopes_agree(_Bound(self, probe.role), probe, moved)
            ):
                where = findings.escape or "a step that torch cannot follow, such as torch.Tensor([...]) or NumPy"
                raise DerivativeError(
                    f"The derivative of func is cut: a value leaves torch through {where}. Write func with torch "
                    "operations (torch.sin for math.sin, torch.stack to build the result), or supply f_Y and f_P."
                )

    def _check_captured(self, probe: Probe) -> None:
        """Only the time and the state have history here, so any other leaf was reached behind the watcher's back."""
        nodes = autograd_nodes(self.evaluate(probe.role, *probe.args))
        leaves = [node.variable for node in nodes if hasattr(node, "variable")]
        if self.findings.hidden and any(
            id(x) in {id(own) for own in self.captured} or isinstance(x, torch.nn.Parameter) for x in leaves
        ):
            raise DerivativeError(
                "func hands a tensor that requires grad straight to TorchScript or to an autograd.Function, where "
                "the solver cannot replace it. Pass that tensor through args."
            )

    def _warn_of_branches(self, order: int, inputs: int) -> None:
        findings = self.findings
        crossed = {**(findings.kinks if order > 1 else {}), **findings.switches}
        for place, sources in crossed.items():
            if sources & STATE_BIT or (sources & inputs and not self.located_jumps):
                warn(
                    f"The solve crossed a switch ({place}) in a func that cannot be recorded, so the derivative "
                    "lacks the jump there, if there is one. Write the switch with torch.where in a func that "
                    "compiles, use events=, or, for a switch in time, pass its time as a tensor in jump_t."
                )


@dataclass(frozen=True)
class _Bound:
    opaque: Opaque
    role: int

    def __call__(self, *args: Tensor) -> Tensor:
        return self.opaque.evaluate(self.role, *args)


def _kept_between(knots: Node, eps: float) -> Node:
    """The time, kept just inside the present interval of `knots`, so that func sees one side of each jump."""
    interval = search(knots, TIME, False)
    low, high = take(knots, interval - 1), take(knots, interval)
    pads = [2 * eps * larger(apply("abs", knot), 1e-20, kink=False) for knot in (low, high)]
    time = where(less(0, interval), larger(TIME, low + pads[0], kink=False), TIME)
    time = where(less(interval, knots.size), smaller(time, high - pads[1], kink=False), time)
    return apply("detach", time) + apply("drift", TIME)


def _same(a: Tensor, b: Tensor, ulps: int = 4) -> bool:
    slack = ulps * torch.finfo(a.dtype).eps
    size = float(b.detach().nan_to_num(0, 0, 0).abs().max()) if b.numel() else 0.0
    return a.shape == b.shape and torch.allclose(a.detach(), b.detach(), slack, slack * size, equal_nan=True)


def _slopes_agree(function: _Bound, probe: Probe, moved: list[int]) -> bool:
    """Whether autograd's slope in a random direction is not clearly unlike the differences at two step sizes."""
    generator = torch.Generator().manual_seed(0)
    args, directions = probe.args, {}
    for k in moved:
        sizes = args[k].abs().clamp(max=1.0 if k == 0 else torch.inf)
        shares = torch.rand(sizes.shape, generator=generator, device="cpu").to(sizes) + 0.5
        directions[k] = shares * torch.where(sizes > 0, sizes, 1e-2)
    probed = torch.rand(probe.result.shape, generator=generator, device="cpu").to(probe.result) + 0.5
    probed /= probe.result.abs() + 1e-3 * probe.result.abs().max() + 1e-30
    gradient = Derivative("pull", function, tuple(moved))(*args, probed)
    terms = gradient * torch.cat([directions[k].reshape(-1) for k in moved])
    eps = torch.finfo(probe.result.dtype).eps
    for step in (1e-3, max(1e-6, 2000 * eps)):
        try:
            ends = [
                function(*(x + sign * step * directions[k] if k in moved else x for k, x in enumerate(args)))
                for sign in (1, -1)
            ]
        except (ValueError, ArithmeticError, AssertionError):
            return True  # The step left func's domain, which shows nothing.
        ahead, behind = (
            sign * probed @ (end.detach() - probe.result) / step for sign, end in zip((1, -1), ends, strict=True)
        )
        doubt = 1e-3 * terms.abs().sum() + 2 * (ahead - behind).abs() + 50 * eps * len(probed) / step
        if not ((ahead + behind) / 2 - terms.sum()).abs() > doubt:
            return True
    return False
