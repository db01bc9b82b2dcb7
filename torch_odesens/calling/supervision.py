"""Checks on a func that derivatives must call again, later, so that they are right or refused.

The names that func reads are put back as they were, and it must give what it gave before, with slopes that
match its differences.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import warn
from ..errors import DerivativeError
from ..functions.bindings import Binding, Namespace, rebound
from ..functions.functions import Functions
from ..graph.calls import CallDerivative, autograd_nodes
from .watcher import FIRST_INPUT_BIT, STATE_BIT, BranchChanges, Findings, Tampering, has_jump_within

# Enough calls to cover a solve, and few beside the calls of its derivative. Slopes are compared at a third of them.
MOST_PROBES = 16
SLOPE_PROBES = 5
# A func that is called again may sum in another order, as when autograd makes torch pick other kernels.
REPEAT_ULPS = 100
# The relative step of the coarser finite difference, and the share of the slope by which the two may disagree.
COARSE_STEP = 1e-3
SLOPE_TOLERANCE = 1e-3
# Beyond any threshold that func compares a parameter with, and finite in float32.
HUGE = 1e30
# A backward pass is tried with cotangents this much larger and smaller than one, and may be off by that share.
FAR_COTANGENT, FAR_IN_HALF_PRECISION, NONLINEAR = 2.0**40, 2.0**12, 0.1


class Probe(NamedTuple):
    """A call made for the value."""

    role: int
    args: Sequence[Tensor]
    result: Tensor


class Supervisor:
    """The context in which derivatives of a black box are taken.

    Attributes:
        evaluate: `evaluate(role, *args)` calls one of the functions, whose roles have these `names`.
        moving_jumps: the times in `jump_t` that are differentiated.
        locates_switches: the derivative is meant to include the jumps at switches.
    """

    def __init__(
        self,
        evaluate: Callable[..., Tensor],
        names: list[str],
        findings: Findings,
        namespace: Namespace,
        captured: list[Tensor],
        functions: Functions,
    ) -> None:
        self.evaluate, self.names, self.findings = evaluate, names, findings
        self._namespace, self.captured = namespace, captured
        self.probes: list[Probe] = []
        self.moving_jumps, self.locates_switches = np.zeros(0), True
        self._functions = functions
        self._escape_probes: list[Probe] = []
        self._probed_places: set[str] = set()
        self._frozen: dict[int, tuple[Tensor, int]] = {}
        self._calls, self._vouched = 0, set[object]()

    @cached_property
    def bindings(self) -> list[Binding]:
        return self._namespace.bindings()

    def freeze(self) -> None:
        """Names and tensors that func itself changes, such as counters and buffers, are its own business."""
        self.bindings[:] = [binding for binding in self.bindings if binding.current() is binding.value]
        self._frozen = {key: pair for key, pair in self.findings.read.items() if private.version(pair[0]) == pair[1]}

    def forget_probes(self) -> None:
        self.probes.clear()
        self._escape_probes.clear()
        self._probed_places.clear()

    def sample(self, probe: Probe, escape_places: set[str]) -> None:
        """Keep a few calls, evenly spread however many there are, and one for each place where a value leaves."""
        if not escape_places <= self._probed_places:
            self._probed_places |= escape_places
            self._escape_probes.append(probe)
        self._calls += 1
        spacing = 1 << (self._calls // MOST_PROBES).bit_length()
        if self._calls % spacing == 0 or not self.probes:
            self.probes.append(probe)
            if len(self.probes) > MOST_PROBES:
                del self.probes[1::2]

    @contextlib.contextmanager
    def as_during_the_solve(self) -> Iterator[None]:
        """The context in which func gives what it gave."""
        if any(private.version(x) != version for x, version in self._frozen.values()):
            raise RuntimeError(
                "A tensor that func reads has been modified by an inplace operation since the solve, so the "
                "gradient cannot be computed. Change it after backward, or give func a copy."
            )
        with rebound(self.bindings):
            self._check_unchanged()
            yield

    @contextlib.contextmanager
    def __call__(self, order: int, inputs: tuple[int, ...], by_time: bool) -> Iterator[None]:
        findings = self.findings
        wanted = sorted({k - 1 for k in inputs if k <= len(self.captured)})
        if findings.plain and (order > 1 or by_time):
            # A monitor vouches only for first derivatives by the state and the inputs.
            findings.plain, findings.catches_up = False, True
        with self.as_during_the_solve():
            if not findings.plain and (key := (*wanted, by_time)) not in self._vouched:
                with self._off_the_solution():
                    self._check_escapes(wanted)
                    self._check_slopes(wanted, by_time)
                    self._find_python_switches()
                self._vouched.add(key)
            yield
        if self.locates_switches:
            self._warn_of_branches(order, sum(FIRST_INPUT_BIT << k for k in wanted))
        if self.findings.late:
            raise DerivativeError(
                "While the derivative was computed, func read a tensor that it had not read for the value, in a "
                "branch that the solve stepped over. Set jump_t or max_step so that the solve meets that branch."
            )

    @contextlib.contextmanager
    def _off_the_solution(self) -> Iterator[None]:
        """For calls whose branches the solution need not take."""
        catches_up, self.findings.catches_up = self.findings.catches_up, False
        try:
            yield
        finally:
            self.findings.catches_up = catches_up

    def _check_unchanged(self) -> None:
        probes = self.probes
        if self.findings.plain and not (self.findings.has_branches or self.findings.reads_time):
            # All calls read the same things.
            probes = probes[-1:]
        if not all(same(self.evaluate(probe.role, *probe.args), probe.result, REPEAT_ULPS) for probe in probes):
            raise DerivativeError(
                "func no longer gives the values that it gave during the solve: something that it reads has "
                "changed since, or it is random. Pass what changes through args, or call backward first."
            )

    def _check_escapes(self, wanted: list[int]) -> None:
        """However small its term, a value that leaves torch and comes back has lost its derivative."""
        if not self.findings.escapes:
            return
        for probe in self._escape_probes + self.probes:
            name, sources = self.names[probe.role], STATE_BIT + sum(FIRST_INPUT_BIT << k for k in wanted)
            if name == "func" and "f_Y" in self.names:
                sources &= ~STATE_BIT
            if name == "func" and "f_P" in self.names:
                sources &= ~FIRST_INPUT_BIT
            places = [place for place, bits in self.findings.escapes.items() if bits & sources]
            if places and not name.startswith("f_"):
                # A func that only logs the value must not be left with the ones made up here.
                namespace = Namespace(self._functions.roots())
                try:
                    if escape_matters(self.evaluate, probe, sources):
                        raise cut_derivative(places[0])
                finally:
                    namespace.restore()

    def _find_python_switches(self) -> None:
        """A value that left torch has decided a branch if others that it took in the solve change the result.

        The checks before this one have shown that it has no smooth bearing, unless func cuts that on purpose.
        """
        for visit, ends in list(self.findings.ranges.items()):
            role, place, _ = visit
            if self.names[role].startswith("f_") or (self.names[role] == "func" and "f_Y" in self.names):
                continue
            probes = [probe for probe in self._escape_probes + self.probes if probe.role == role]
            namespace = Namespace(self._functions.roots())
            try:
                if any(_decides_branch(self.evaluate, probe, visit, ends) for probe in probes):
                    self.findings.switches.setdefault(place, BranchChanges()).sources |= STATE_BIT
            finally:
                namespace.restore()

    def _check_slopes(self, wanted: list[int], by_time: bool) -> None:
        findings, names = self.findings, self.names
        for probe in self.probes[:: max(1, len(self.probes) // SLOPE_PROBES)]:
            moved = [0] * by_time + [1] + [k + 2 for k in wanted]
            if names[probe.role] == "func":
                moved = [k for k in moved if not (k == 1 and "f_Y" in names) and not (k == 2 and "f_P" in names)]
            self._check_captured(probe)
            self._check_linearity(probe, moved)
            deliberate = findings.cut and not findings.escaped & sum(1 << k for k in moved)
            # Under autocast the differences are all rounding.
            if not moved or deliberate or names[probe.role].startswith("f_") or self._functions.autocast:
                continue
            if not _slopes_agree(partial(self.evaluate, probe.role), probe, moved):
                raise cut_derivative(findings.escape or "a step that torch cannot follow, such as NumPy")

    def _check_linearity(self, probe: Probe, moved: list[int]) -> None:
        """The trial calls have found it linear, but only at the start."""
        if not moved or self.names[probe.role].startswith("f_"):
            return
        pull = partial(CallDerivative("pull", partial(self.evaluate, probe.role), tuple(moved)), *probe.args)
        sizes = [probe.args[k].numel() for k in moved]
        if not is_linear(lambda weights: pull(weights).split(sizes), probe.result, self._functions):
            raise DerivativeError(
                f"The backward pass of func is not linear at t = {float(probe.args[0]):.6g}, as when a hook clips the "
                "gradient, so the solver's own cotangents would give a wrong derivative. Clip the gradients of the "
                "parameters after backward instead."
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
        crossed = dict(self.findings.switches)
        if order > 1:
            crossed.update(self.findings.kinks)
        for place, crossing in crossed.items():
            accounted = has_jump_within(crossing, self.moving_jumps)
            if crossing.sources & STATE_BIT or (crossing.sources & inputs and not accounted):
                warn(
                    f"The solve crossed a switch ({place}) in a func that cannot be traced, so the derivative "
                    "lacks the jump there, if there is one. Write the switch with torch.where in a func that "
                    "compiles, use events=, or, for a switch in time, pass its time as a tensor in jump_t."
                )


def cut_derivative(place: str) -> DerivativeError:
    return DerivativeError(
        f"The derivative of func is cut: a value leaves torch through {place}. Write func with torch operations "
        "(torch.sin for math.sin, torch.stack to build the result), or supply f_Y and f_P. If no derivative is "
        "wanted there, detach the tensor first."
    )


def is_linear(pull: Callable[[Tensor], Sequence[Tensor | None]], like: Tensor, functions: Functions) -> bool:
    """Whether the gradients that `pull` makes of a cotangent are in proportion to it, whatever its size and sign."""
    far = FAR_IN_HALF_PRECISION if functions.autocast or like.element_size() < 4 else FAR_COTANGENT
    weights = torch.linspace(0.5, 1.5, like.numel(), dtype=like.dtype, device=like.device).view_as(like)
    small, large = pull(weights / far), pull(weights * -far)
    pairs = [(x * far, y / -far) for x, y in zip(small, large, strict=True) if x is not None and y is not None]
    # What is left of the small one may have underflowed.
    lost = [far * torch.finfo(x.dtype).tiny / torch.finfo(x.dtype).eps for x, _ in pairs]
    return not any(
        ((x - y).norm() > NONLINEAR * x.norm() + least) & y.isfinite().all()
        for (x, y), least in zip(pairs, lost, strict=True)
    )


def _result_with(evaluate: Callable[..., Tensor], probe: Probe, tampering: Tampering) -> Tensor:
    try:
        with np.errstate(all="ignore"):
            return evaluate(probe.role, *probe.args, tampering=tampering).detach()
    except Exception:
        return probe.result  # The value left func's domain, which shows nothing.


def _decides_branch(
    evaluate: Callable[..., Tensor], probe: Probe, visit: tuple[int, str, int], ends: tuple[Tensor, Tensor]
) -> bool:
    def keeps_result(change: Callable[[Tensor], Tensor]) -> bool:
        return same(_result_with(evaluate, probe, Tampering(0, change, visit)), probe.result, REPEAT_ULPS)

    if keeps_result(lambda _: ends[0]) and keeps_result(lambda _: ends[1]):
        return False
    # Between its switches a branch is constant.
    return keeps_result(lambda x: x * (1 + COARSE_STEP))


def escape_matters(evaluate: Callable[..., Tensor], probe: Probe, sources: int) -> bool:
    """Whether the values with these sources that leave torch have any bearing on the result."""
    result_with = partial(_result_with, evaluate, probe)
    # NaN comes through a term of any size. A nudge comes through Python's `max` and `min`, which may drop NaN.
    spoilt = result_with(Tampering(sources, lambda x: x * math.nan))
    if (spoilt.isnan() & ~probe.result.isnan()).any():
        return True
    tamperings = [Tampering(sources, lambda x: x * (1 + COARSE_STEP))]
    if sources & ~STATE_BIT:
        # A parameter may also decide a branch in Python.
        tamperings += [Tampering(sources & ~STATE_BIT, partial(torch.full_like, fill_value=x)) for x in (HUGE, -HUGE)]
    return not all(same(result_with(tampering), probe.result, REPEAT_ULPS) for tampering in tamperings)


def same(a: Tensor, b: Tensor, ulps: int = 4) -> bool:
    return a.shape == b.shape and not (b.numel() and differs(a.detach(), b.detach(), ulps))


def differs(a: Tensor, b: Tensor, ulps: int) -> Tensor:
    """By more than that many roundings of an entry and of the largest. The answer stays on the device."""
    sizes = b.nan_to_num(0, 0, 0).abs()
    is_near = (a - b).abs() <= ulps * torch.finfo(a.dtype).eps * (sizes + sizes.amax())
    return ~(is_near | (a == b) | (a.isnan() & b.isnan())).all()


def _slopes_agree(function: Callable[..., Tensor], probe: Probe, moved: list[int]) -> bool:
    """Whether autograd's slope in a random direction is not clearly unlike the differences at two step sizes."""
    generator = torch.Generator().manual_seed(0)
    args, directions = probe.args, {}
    for k in moved:
        sizes = args[k].abs().clamp(max=1.0 if k == 0 else torch.inf)
        shares = torch.rand(sizes.shape, generator=generator, device="cpu").to(sizes) + 0.5
        directions[k] = shares * torch.where(sizes > 0, sizes, 1e-2)
    probed = torch.rand(probe.result.shape, generator=generator, device="cpu").to(probe.result) + 0.5
    probed /= probe.result.abs() + 1e-3 * probe.result.abs().max() + 1e-30
    gradient = CallDerivative("pull", function, tuple(moved))(*args, probed)
    terms = gradient * torch.cat([directions[k].reshape(-1) for k in moved])
    eps = torch.finfo(probe.result.dtype).eps
    for step in (COARSE_STEP, max(1e-6, 2000 * eps)):
        try:
            ends = [
                function(*(x + sign * step * directions[k] if k in moved else x for k, x in enumerate(args)))
                for sign in (1, -1)
            ]
        except Exception:
            return True  # The step left func's domain, which shows nothing.
        ahead, behind = (
            sign * probed @ (end.detach() - probe.result) / step for sign, end in zip((1, -1), ends, strict=True)
        )
        doubt = SLOPE_TOLERANCE * terms.abs().sum() + 2 * (ahead - behind).abs() + 50 * eps * len(probed) / step
        if not ((ahead + behind) / 2 - terms.sum()).abs() > doubt:
            return True
    return False
