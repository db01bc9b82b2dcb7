"""Every private torch name that the library uses. `tests/test_torch_private.py` pins their behaviour."""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .torch_versions import unsupported_torch

F = TypeVar("F", bound=Callable[..., Any])

try:
    from torch._C import _functorch
    from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack, temporarily_pop_interpreter_stack
    from torch.utils import _python_dispatch, _pytree
    from torch.utils._python_dispatch import TorchDispatchMode

    transforms_active = torch._C._are_functorch_transforms_active
    is_wrapped = _functorch.is_functorch_wrapped_tensor
    is_legacy_batched = _functorch.is_legacy_batchedtensor
    forward_mode = forward_ad._set_fwd_grad_enabled
    forward_mode_enabled = torch._C._is_fwd_grad_enabled
    next_sequence_number = torch.autograd._get_sequence_nr
    innermost_mode = torch.overrides._get_current_function_mode
    without_innermost_mode = torch.overrides._pop_mode_temporarily
    push_mode, pop_mode = torch._C._push_on_torch_function_stack, torch._C._pop_torch_function_stack
    without_function_modes = torch._C.DisableTorchFunction
    without_dispatch_modes = _python_dispatch._disable_current_modes
    copy_each = torch._foreach_copy_
    join_flat = torch._C._nn.flatten_dense_tensors
    tree_flatten = _pytree.tree_flatten
    tree_unflatten = _pytree.tree_unflatten
    register_pytree = _pytree.register_pytree_node
    _run_backward = torch.autograd.graph._engine_run_backward
    keeps_graph = torch._C._autograd._get_current_graph_task_keep_graph
    _will_execute = torch._C._will_engine_execute_node
    _disable_dynamo = torch._disable_dynamo
    _no_torch_function = torch._C._disabled_torch_function_impl
except (ImportError, AttributeError) as error:
    raise unsupported_torch(f"a private name that it needs is missing ({error})") from error


def in_dual_level() -> bool:
    return forward_ad._current_level >= 0


def has_saved_tensor_hooks() -> bool:
    """Whether something like `checkpoint` intercepts what autograd saves."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False) is not None


def allows_saved_tensor_hooks() -> bool:
    """`torch.func.grad` forbids them."""
    return torch._C._autograd._saved_tensors_hooks_is_enabled()  # type: ignore[attr-defined]


def is_being_recorded() -> bool:
    """Whether `torch.jit.trace`, `make_fx` or `torch.export` is making a graph of the operators."""
    if torch._C._get_tracing_state() is not None:
        return True
    # Those two make themselves known by a function mode too, which is much quicker to ask for.
    recorder = torch._C._len_torch_function_stack() and sys.modules.get("torch.fx.experimental.proxy_tensor")
    return bool(recorder and recorder.get_proxy_mode() is not None)


def has_dispatch_mode() -> bool:
    return torch._C._len_torch_dispatch_stack() > 0


def has_global_module_hooks() -> bool:
    return bool(torch.nn.modules.module._global_forward_pre_hooks)


@functools.cache
def openmp_pause() -> Callable[[int], int] | None:
    """`omp_pause_resource_all` of the OpenMP that torch uses on Linux."""
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None)


class _EagerStance:
    """`torch.compiler.set_stance("force_eager")` for as long as any thread needs it, and without the import."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._earlier: Any = None

    def enter(self) -> None:
        with self._lock:
            self._users += 1
            frames: Any = sys.modules.get("torch._dynamo.eval_frame")
            if self._earlier is None and hasattr(frames, "_stance"):
                self._earlier, frames._stance = frames._stance, frames.DynamoStance("force_eager")

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._earlier is not None:
                frames: Any = sys.modules["torch._dynamo.eval_frame"]
                frames._stance, self._earlier = self._earlier, None


EAGER_STANCE = _EagerStance()


def hooks_of(x: Tensor) -> dict[Any, Any]:
    """The very dict from which autograd reads those on its gradient."""
    return x._backward_hooks or {}


def has_hooks(x: Tensor) -> bool:
    """Whether `register_hook` has given it any."""
    return bool(x._backward_hooks)


def pull(output: Tensor, cotangent: Tensor, leaves: tuple[Tensor, ...]) -> tuple[Tensor | None, ...]:
    """`autograd.grad` with `retain_graph` and `allow_unused`, less its checks, which take longer than a small func."""
    return _run_backward((output,), (cotangent,), True, False, leaves, True, accumulate_grad=False)


def will_reach(node: torch.autograd.graph.Node) -> bool:
    """Whether the present backward pass needs a gradient at that node."""
    try:
        return _will_execute(node)
    except RuntimeError:
        return True  # It is a leaf that `autograd.grad` was asked for.


def version(x: Tensor) -> int:
    """How often `x` was changed in place."""
    return 0 if x.is_inference() else x._version


def made_since(x: Tensor, mark: int) -> bool:
    """Whether autograd saw this thread compute `x` after `mark = next_sequence_number()`."""
    node = x.grad_fn
    return node is not None and mark <= node._sequence_nr() < next_sequence_number()


def _layers(x: Tensor) -> Iterator[Tensor]:
    yield x
    while is_wrapped(x):
        x = _functorch.get_unwrapped(x)
        yield x


def is_batched(x: Tensor) -> bool:
    """Whether some enclosing `vmap` maps over `x`."""
    return is_wrapped(x) and any(_functorch.is_batchedtensor(layer) for layer in _layers(x))


def batch_size(x: Tensor) -> int:
    """How many members the enclosing `vmap`s make of `x`."""
    return [*_layers(x)][-1].numel() // max(x.numel(), 1)


def is_differentiated(x: Tensor) -> bool:
    """Whether a derivative with respect to `x` may be asked for, in any mode and at any level."""
    if x.requires_grad:
        return True
    if not (is_wrapped(x) or in_dual_level()):
        return False
    layers = list(_layers(x))
    return any(layer.requires_grad for layer in layers) or (in_dual_level() and any(map(_has_tangent, layers)))


def is_constant(x: Tensor) -> bool:
    return not (x.requires_grad or is_wrapped(x) or is_legacy_batched(x))


def _has_tangent(layer: Tensor) -> bool:
    """A layer shows its tangent only while its own transform is the innermost."""
    if _functorch.is_batchedtensor(layer):
        return False
    with contextlib.ExitStack() as stack, forward_mode(True):
        level = _functorch.maybe_get_level(layer)
        while transforms_active() and _functorch.current_level() > level:
            stack.enter_context(temporarily_pop_interpreter_stack())
        return forward_ad.unpack_dual(layer).tangent is not None


def outside_transforms() -> contextlib.AbstractContextManager[Any]:
    """Suspend `torch.func` transforms, so that operations make plain tensors."""
    return temporarily_clear_interpreter_stack() if transforms_active() else contextlib.nullcontext()


def plain_values(x: Tensor) -> Tensor:
    """The values under all transforms, with the dimensions of `vmap` first. Call outside transforms."""
    if not is_wrapped(x):
        return x.detach()
    values = plain_values(_functorch.get_unwrapped(x))
    if not _functorch.is_batchedtensor(x):
        return values
    outer = values.dim() - x.dim() - 1
    return values.movedim(outer + _functorch.maybe_get_bdim(x), outer)


def stand_in(x: Tensor) -> Tensor:
    """A plain copy of `x`, or of its first member under `vmap`. Call outside transforms."""
    values = plain_values(x)
    if values.numel() == 0:
        return values.new_zeros(x.shape)
    return values[(0,) * (values.dim() - x.dim())].clone()


def apply_function(function: type[torch.autograd.Function], *args: Any) -> Any:
    """`function.apply`, less its inspection of the signature, which takes longer than a small solve."""
    if transforms_active() or any(isinstance(x, Tensor) and is_wrapped(x) for x in args):
        return function.apply(*args)
    return apply_plainly(function, *args)


def apply_plainly(function: type[torch.autograd.Function], *args: Any) -> Any:
    """The same, where no transform is known to be active, nor to have left a tensor among the arguments."""
    return cast(Any, super(torch.autograd.Function, function)).apply(*args)


def legacy_batch_level() -> int:
    """The level of the older `vmap` that serves `vectorize=True` and `is_grads_batched`."""
    torch._C._vmapmode_increment_nesting()
    return torch._C._vmapmode_decrement_nesting()


def remove_legacy_batch(x: Tensor, level: int) -> Tensor:
    return torch._remove_batch_dim(x, level, 1, 0)


def add_legacy_batch(x: Tensor, level: int) -> Tensor:
    return torch._add_batch_dim(x, 0, level)


@contextlib.contextmanager
def outside_legacy_batch() -> Iterator[None]:
    """Suspend the older `vmap`, which forbids random draws even on plain tensors."""
    depth = legacy_batch_level()
    for _ in range(depth):
        torch._C._vmapmode_decrement_nesting()
    try:
        yield
    finally:
        for _ in range(depth):
            torch._C._vmapmode_increment_nesting()


def view_base(x: Tensor) -> Tensor:
    return x if x._base is None else x._base


def module_tables(module: torch.nn.Module) -> tuple[Any, ...]:
    """The mappings in which a module keeps its parameters, buffers and children."""
    return module._parameters, module._buffers, module._modules


def storage_id(x: Tensor) -> int:
    """The same for all tensors that share memory, for as long as one of them lives."""
    try:
        return torch._C._storage_address(x)  # type: ignore[attr-defined]
    except RuntimeError:  # Sparse tensors and the wrappers of `torch.func` have no storage.
        return id(x)


class DispatchMode(TorchDispatchMode):
    """Sees each operator that runs, also within TorchScript and extensions."""

    supports_higher_order_operators = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise the first operator imports the compiler, which takes seconds.
        return False


class Schema(NamedTuple):
    """What an operator declares. `written` has the position and name of each argument that it changes."""

    name: str
    written: tuple[tuple[int, str], ...]
    is_view: bool


def schema_of(operator: Any) -> Schema:
    schema = getattr(operator, "_schema", None)
    if schema is None:
        return Schema(operator.name(), (), False)
    written = [(k, x.name) for k, x in enumerate(schema.arguments) if x.alias_info and x.alias_info.is_write]
    return Schema(schema.name.removeprefix("aten::"), tuple(written), operator.is_view)


class Placeholder(Tensor):
    """A tensor with a shape, a dtype and a device, but no values. Any operator on it raises."""

    __torch_function__ = _no_torch_function  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        raise RuntimeError(f"{operator} got a placeholder, which has no values.")

    @classmethod
    def like(cls, x: Tensor) -> Tensor:
        return Tensor._make_wrapper_subclass(
            cls, x.shape, dtype=x.dtype, device=x.device, requires_grad=x.requires_grad
        )


def never_compiled(function: F) -> F:
    """`torch.compiler.disable`, without importing the compiler for those who never use it."""
    disabled = _disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(F, call)
