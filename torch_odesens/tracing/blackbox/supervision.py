"""Checks on a func that derivatives must call again, later, so that they are right or refused.

The names that func reads are put back as they were, and it must give what it gave before, with slopes that
match its differences.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ... import torch_private as private
from ...callers import warn
from ...errors import DerivativeError
from ...graph.calls import Derivative, autograd_nodes
from .bindings import Binding, rebound
from .watcher import FIRST_INPUT_BIT, STATE_BIT, Findings

MOST_PROBES = 16


class Probe(NamedTuple):
    """A call made for the value."""

    role: int
    args: Sequence[Tensor]
    result: Tensor


class Supervisor:
    """`evaluate(role, *args)` calls one of the functions, whose roles have these `names`."""

    def __init__(
        self,
        evaluate: Callable[..., Tensor],
        names: list[str],
        findings: Findings,
        bindings: list[Binding],
        captured: list[Tensor],
    ) -> None:
        self.evaluate, self.names, self.findings = evaluate, names, findings
        self.bindings, self.captured = bindings, captured
        self.probes: list[Probe] = []
        self.located_jumps = False
        self._settled: dict[int, tuple[Tensor, int]] = {}
        self._calls, self._vouched = 0, set[object]()

    def settle(self) -> None:
        """Names and tensors that func itself changes, such as counters and buffers, are its own business."""
        self.bindings[:] = [binding for binding in self.bindings if binding.current() is binding.value]
        self._settled = {key: pair for key, pair in self.findings.read.items() if private.version(pair[0]) == pair[1]}

    def sample(self, probe: Probe) -> None:
        """Keep a few calls, evenly spread however many there are."""
        self._calls += 1
        spacing = 1 << (self._calls // MOST_PROBES).bit_length()
        if self._calls % spacing == 0 or not self.probes:
            self.probes.append(probe)
            if len(self.probes) > MOST_PROBES:
                del self.probes[1::2]

    @contextlib.contextmanager
    def __call__(self, order: int, numbers: tuple[int, ...], by_time: bool) -> Iterator[None]:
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
        if not all(same(self.evaluate(probe.role, *probe.args), probe.result, 100) for probe in self.probes):
            raise DerivativeError(
                "func no longer gives the values that it gave during the solve: something that it reads has "
                "changed since, or it is random. Pass what changes through args, or call backward first."
            )

    def _check_slopes(self, wanted: list[int], by_time: bool) -> None:
        findings, names = self.findings, self.names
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
                and not _slopes_agree(partial(self.evaluate, probe.role), probe, moved)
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


def same(a: Tensor, b: Tensor, ulps: int = 4) -> bool:
    slack = ulps * torch.finfo(a.dtype).eps
    size = float(b.detach().nan_to_num(0, 0, 0).abs().max()) if b.numel() else 0.0
    return a.shape == b.shape and torch.allclose(a.detach(), b.detach(), slack, slack * size, equal_nan=True)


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
