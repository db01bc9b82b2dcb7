"""Proves, on a torch that the tests have not seen, that its private names behave as the library assumes."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import get_gradient_edge
from torch.func import jvp, vmap

from . import torch_private as private
from .torch_versions import is_tested, unsupported_torch

Proof = Callable[[], bool]


def check_torch() -> None:
    """Raise an ImportError unless this torch is a tested one or passes the proofs. Each proof runs once."""
    if _unproven and _failure is None:
        # A new thread is outside the caller's transforms, grad mode, inference mode and function modes.
        thread = threading.Thread(target=_prove)
        thread.start()
        thread.join()
    if _failure is not None:
        raise unsupported_torch(_failure)


def _prove() -> None:
    global _failure
    # What torch says of its own internals here would only puzzle the user.
    with _lock, warnings.catch_warnings(action="ignore"):
        for subject, proof in list(_unproven.items()):
            try:
                if proof in _NEED_JVP and _jvp_is_barred():
                    continue
                if not proof():
                    _failure = f"{subject} has changed"
                    return
            except Exception as error:
                _failure = f"{subject} fails with {type(error).__name__}: {error}"
                return
            del _unproven[subject]


def _jvp_is_barred() -> bool:
    """All threads share an open `forward_ad.dual_level`. It bars `jvp`, so nothing can rely on `jvp` until it ends."""
    if not private.in_dual_level():
        return False
    try:
        jvp(torch.neg, (_vector(1),), (_vector(1),))
    except RuntimeError:
        return True
    return False


def _vector(*entries: float) -> Tensor:
    return torch.tensor(entries, dtype=torch.float64)


class _Power(torch.autograd.Function):
    """factor x^exponent. Like the solve, it is computed out of autograd's sight and its derivative is of its kind."""

    @staticmethod
    def forward(factor: int, exponent: int, x: Tensor) -> Tensor:
        return _vector(*[factor * entry**exponent for entry in x.reshape(-1).tolist()]).reshape(x.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[int, int, Tensor], output: Tensor) -> None:
        factor, exponent, x = inputs
        ctx.derivative = factor * exponent, exponent - 1
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, Tensor]:
        return None, None, cotangent * private.apply_function(_Power, *ctx.derivative, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, _factor: None, _exponent: None, tangent: Tensor) -> Tensor:
        with private.forward_mode(True):
            x = forward_ad.unpack_dual(ctx.saved_tensors[0]).primal
            return tangent * private.apply_function(_Power, *ctx.derivative, x)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], factor: int, exponent: int, x: Tensor) -> tuple[Tensor, Any]:
        return private.apply_function(_Power, factor, exponent, x), dims[2]


def _fourth_power(x: Tensor) -> Tensor:
    return private.apply_function(_Power, 1, 4, x)


def _by_forward_mode(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The derivative times x, so that the tangent depends on the outer level too. This takes x^4 to 4 x^4."""
    return lambda x: jvp(function, (x,), (x,))[1]


def _by_reverse_mode(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: torch.autograd.grad(function(x).sum(), x, create_graph=True)[0] * x


def _nested_forward_mode() -> bool:
    x, twice = _vector(2, 3), _by_forward_mode(_by_forward_mode(_fourth_power))
    results = [twice(x), vmap(twice)(x), _by_reverse_mode(_by_forward_mode(_fourth_power))(x.clone().requires_grad_())]
    return all(torch.equal(result, 16 * x**4) for result in results)


def _nested_reverse_mode() -> bool:
    x = _vector(2, 3).requires_grad_()
    return torch.equal(_by_reverse_mode(_by_reverse_mode(_fourth_power))(x), 16 * x**4)


def _tangents_are_seen() -> bool:
    seen = []

    def look(x: Tensor) -> Tensor:
        seen.append((private.in_dual_level(), private.is_differentiated(x), private.is_differentiated(_vector(1))))
        return x

    x = _vector(2, 3)
    jvp(vmap(look), (x,), (x,))
    # The inner transform hides the outer one's tangent.
    jvp(lambda outer: jvp(lambda _: look(-outer), (x,), (x,))[0], (x,), (x,))
    return seen == [(True, True, False)] * 2


def _forward_mode_switch() -> bool:
    with private.forward_mode(False):
        inside = private.forward_mode_enabled()
    return private.forward_mode_enabled() and not inside


def _unwrapping() -> bool:
    x, seen = _vector(*range(24)).reshape(2, 3, 4), []

    def look(column: Tensor) -> Tensor:
        seen.extend([private.transforms_active(), private.is_batched(column), private.batch_size(column) == 12])
        seen.extend([not private.is_differentiated(column), not private.is_constant(column)])
        with private.outside_transforms():
            seen.extend([not private.transforms_active(), torch.equal(private.stand_in(column), x[:, 0, 0])])
            seen.append(torch.equal(private.plain_values(column), x.permute(2, 1, 0)))
        return column

    vmap(vmap(look, 1), 2)(x)
    return all(seen) and private.is_constant(x) and not private.is_batched(x)


def _vectorised_backward() -> bool:
    x, cotangents, seen = _vector(2, 3).requires_grad_(), _vector(1, 2, 3, 4).reshape(2, 2), []

    def hook(cotangent: Tensor) -> Tensor:
        # Should torch move on to the newer vmap here, the library follows it through the Function's own rule.
        if not private.is_legacy_batched(cotangent):
            seen.append(private.is_batched(cotangent))
            return cotangent
        level = private.legacy_batch_level()
        plain = private.remove_legacy_batch(cotangent, level)
        with private.outside_legacy_batch():
            seen.append(torch.equal(plain, cotangents) and private.legacy_batch_level() == 0)
        return private.add_legacy_batch(plain, level)

    y = -x
    y.register_hook(hook)
    (gradients,) = torch.autograd.grad(y, x, cotangents, is_grads_batched=True)
    return torch.equal(gradients, -cotangents) and seen == [True]


def _history() -> bool:
    x = _vector(2, 3).requires_grad_()
    before, mark = -x, private.next_sequence_number()
    after = -x
    ordered = private.made_since(after, mark) and not private.made_since(before, mark)
    counted = private.version(after.neg_()) == private.version(before) + 1
    return ordered and counted and private.view_base(before[:1]) is before


def _course_of_backward() -> bool:
    x, other, seen = _vector(2).requires_grad_(), _vector(3).requires_grad_(), list[bool]()
    factors = -x, -other
    y = factors[0] * factors[1]
    y.register_hook(lambda _: seen.extend(private.will_reach(get_gradient_edge(v).node) for v in factors))
    torch.autograd.grad(y, x)
    return seen == [True, False]


def _function_modes() -> bool:
    with torch.overrides.TorchFunctionMode() as mode:
        with private.without_innermost_mode():
            lifted = private.innermost_mode() is None
        return lifted and private.innermost_mode() is mode


def _dispatch_modes() -> bool:
    x, seen = _vector(2, 3), []

    class Listener(private.DispatchMode):
        def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            seen.append(tuple(private.schema_of(operator)))
            return operator(*args, **(kwargs or {}))

    with Listener():
        x.neg_()
        x.view(1, 2)
        with private.without_dispatch_modes(), private.without_function_modes():
            x.abs()
    return seen == [("neg_", ((0, "self"),), False), ("view", (), True)]


def _storage() -> bool:
    x = _vector(2, 3)
    copy, placeholder = x.clone(), private.Placeholder.like(x)
    shared = private.storage_id(x[1:]) == private.storage_id(x) != private.storage_id(copy)
    with torch.autograd.graph.save_on_cpu():
        hooked = private.has_saved_tensor_hooks()
    alike = (placeholder.shape, placeholder.dtype) == (x.shape, x.dtype)
    return shared and alike and hooked and not private.has_saved_tensor_hooks()


def _containers() -> bool:
    leaves, structure = private.tree_flatten({"a": (1, [2])})
    module, child = torch.nn.Module(), torch.nn.Module()
    module.register_parameter("parameter", torch.nn.Parameter(_vector(1)))
    module.register_buffer("buffer", _vector(1))
    module.add_module("child", child)
    names = [list(table) for table in private.module_tables(module)]
    rebuilt = private.tree_unflatten([-leaf for leaf in leaves], structure)
    return rebuilt == {"a": (-1, [-2])} and names == [["parameter"], ["buffer"], ["child"]]


PROOFS: dict[str, Proof] = {
    "the switch for forward mode": _forward_mode_switch,
    "nested forward mode": _nested_forward_mode,
    "nested reverse mode": _nested_reverse_mode,
    "the detection of tangents": _tangents_are_seen,
    "the unwrapping of mapped tensors": _unwrapping,
    "the vectorised backward pass": _vectorised_backward,
    "the record of a tensor's history": _history,
    "the course of a backward pass": _course_of_backward,
    "the stack of function modes": _function_modes,
    "the view of operators": _dispatch_modes,
    "the storage of tensors": _storage,
    "the layout of modules and containers": _containers,
}
_NEED_JVP = (_nested_forward_mode, _tangents_are_seen)

_lock = threading.Lock()
_failure: str | None = None
_unproven: dict[str, Proof] = {}
if not is_tested(torch.__version__):
    _unproven.update(PROOFS)
