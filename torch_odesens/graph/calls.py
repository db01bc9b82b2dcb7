"""Nodes that call back into torch, for what the graph cannot express. Autograd differentiates them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..errors import DerivativeError
from .arrays import concatenate, matvec, reshape, split
from .node import Node, Op, Shape, make

# Above this many entries a Jacobian is applied direction by direction instead of being built.
DENSE_ENTRIES = 4_000_000

TorchFunction = Callable[..., Tensor]


def _tracked(args: Sequence[Tensor], wrt: Sequence[int]) -> list[Tensor]:
    """`args`, with those at `wrt` distinct in autograd's eyes, so that gradients are partial derivatives."""
    tracked = list(args)
    for k in wrt:
        if args[k].requires_grad:
            tracked[k] = args[k].view_as(args[k])
        else:
            tracked[k] = args[k].detach().requires_grad_()
    return tracked


def _gradient(out: Tensor, inputs: Sequence[Tensor], cotangent: Tensor, keep: bool, batched: bool = False) -> Tensor:
    """The gradients of `inputs`, flattened and joined."""
    lead: Shape = ()
    if batched:
        lead = (len(cotangent),)
    grads: Sequence[Tensor | None] = [None] * len(inputs)
    if out.requires_grad:
        grads = torch.autograd.grad(
            out, inputs, cotangent, retain_graph=True, create_graph=keep, allow_unused=True, is_grads_batched=batched
        )
    pairs = zip(grads, inputs, strict=True)
    return torch.cat([x.new_zeros(*lead, x.numel()) if g is None else g.reshape(*lead, -1) for g, x in pairs], -1)


def autograd_nodes(x: Tensor) -> set[torch.autograd.graph.Node]:
    seen, stack = set(), [x.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            stack.extend(parent for parent, _ in node.next_functions)
    return seen


def _checked(gradient: Tensor) -> Tensor:
    """Torch would treat a backward pass that cannot be differentiated as a constant."""
    if any(node.name() == "torch::autograd::Error" for node in autograd_nodes(gradient)):
        raise DerivativeError(
            "func uses an autograd.Function marked once_differentiable, so this derivative cannot be taken. "
            "Write its backward in differentiable torch operations."
        )
    return gradient


@dataclass(frozen=True)
class CallDerivative:
    """A derivative of `function` by its arguments at `wrt`, itself differentiable.

    "jacobian" takes the function's arguments; "pull", the VJP, takes a cotangent too; "push", the JVP, the joined
    tangents.
    """

    kind: Literal["jacobian", "pull", "push"]
    function: TorchFunction
    wrt: tuple[int, ...]

    def __call__(self, *args: Tensor) -> Tensor:
        keep = any(arg.requires_grad for arg in args)
        with torch.enable_grad():
            result = self._compute(args, keep)
        if keep:
            return _checked(result)
        return result.detach()

    def _compute(self, args: Sequence[Tensor], keep: bool) -> Tensor:
        if self.kind == "jacobian":
            out, inputs = self._evaluate(args)
            return self._jacobian(out.reshape(-1), inputs, keep)
        out, inputs = self._evaluate(args[:-1])
        if self.kind == "pull":
            return _gradient(out, inputs, args[-1].to(out.dtype), keep)
        # The gradient is linear in the cotangent, so its own gradient is the tangent.
        probe = torch.ones_like(out, requires_grad=True)
        gradient = _checked(_gradient(out, inputs, probe, True))
        return _gradient(gradient, [probe], args[-1].to(gradient.dtype), keep).reshape(out.shape)

    def _evaluate(self, args: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        tracked = _tracked(args, self.wrt)
        return self.function(*tracked), [tracked[k] for k in self.wrt]

    @staticmethod
    def _jacobian(out: Tensor, inputs: Sequence[Tensor], keep: bool) -> Tensor:
        rows = torch.eye(len(out), dtype=out.dtype, device=out.device)
        # A custom backward may leave torch or be marked once_differentiable, which batching would hide.
        custom = torch.autograd.function.BackwardCFunction
        if len(out) > 2 and not any(isinstance(node, custom) for node in autograd_nodes(out)):
            try:
                return _gradient(out, inputs, rows, keep, batched=True)
            except RuntimeError:
                pass  # An operation has no batching rule; any real error comes again below.
        return torch.stack([_gradient(out, inputs, row, keep) for row in rows])


class CallOp(Op):
    """The torch function in `attr`, applied to the arguments."""

    singular = True

    def jvp(self, node: Node, tangents: Sequence[Node | None], many: bool) -> Node:
        wrt = tuple(k for k, tangent in enumerate(tangents) if tangent is not None)
        joined = concatenate([tangent for tangent in tangents if tangent is not None])
        if many and node.size * max(node.size, joined.size) <= DENSE_ENTRIES:
            jacobian = call(CallDerivative("jacobian", node.attr, wrt), node.args, (node.size, joined.size))
            return reshape(matvec(jacobian, joined), node.shape)
        return call(CallDerivative("push", node.attr, wrt), [*node.args, joined], node.shape)

    def vjp(self, node: Node, cotangent: Node, wanted: Sequence[bool]) -> list[Node | None]:
        wrt = tuple(k for k, want in enumerate(wanted) if want)
        size = sum(node.args[k].size for k in wrt)
        joined = call(CallDerivative("pull", node.attr, wrt), [*node.args, cotangent], (size,))
        parts = iter(split(joined, [node.args[k].shape for k in wrt]))
        return [next(parts) if want else None for want in wanted]


CALL = CallOp("call")


def call(function: TorchFunction, args: Sequence[Node], shape: Shape) -> Node:
    return make(CALL, args, shape, function)
