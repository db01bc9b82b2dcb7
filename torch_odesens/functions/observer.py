"""What all the ways of looking at func have in common: they see each torch call that it makes."""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import torch_private as private
from .state import holds_tensors, stacked


class Untraceable(BaseException):
    """func does something that a graph cannot hold. Not an `Exception`, so that func cannot swallow it.

    Attributes:
        hidden: some of func's operations are out of an observer's sight.
    """

    def __init__(self, what: str, hidden: bool = False) -> None:
        super().__init__(what)
        self.what, self.hidden = what, hidden


class OnlyForReal(BaseException):
    """func does something that keeps its meaning only if autograd follows its real calls."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.what = what


class Kind(enum.Enum):
    """What sort of thing a torch function does."""

    PLAIN = enum.auto()
    METADATA = enum.auto()  # reads no values
    ESCAPE = enum.auto()  # hands values to Python
    IN_PLACE = enum.auto()
    SPECIAL = enum.auto()  # see `Observer.rewrite`


METADATA = {
    "shape", "dtype", "device", "ndim", "layout", "requires_grad", "grad_fn", "is_leaf", "is_cuda", "is_cpu", "is_meta",
    "is_sparse", "is_nested", "is_mps", "dim", "size", "numel", "nelement", "ndimension", "len", "stride", "hash",
    "storage_offset", "is_contiguous", "is_floating_point", "is_complex", "is_conj", "element_size", "get_device",
    "result_type", "repr", "format", "_set_grad_enabled", "names", "itemsize", "is_inference", "_version", "_base",
    "output_nr", "is_quantized", "is_mkldnn", "is_xpu", "_is_view",
}  # fmt: skip
_ESCAPES = {
    "item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "data_ptr", "__float__", "__int__", "__bool__",
    "__index__", "__complex__", "__array__", "__contains__", "__dlpack__", "untyped_storage",
}  # fmt: skip
_AUGMENTED = {"iadd", "isub", "imul", "idiv", "itruediv", "ipow", "imod", "ifloordiv", "iand", "ior", "ixor"}
_FILLS = {"full", "full_like", "new_full"}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
_SPECIAL = {"grad", "backward", "requires_grad_", *_CONSTRUCTORS, *_FILLS}


@functools.lru_cache(maxsize=4096)
def describe(function: Any) -> tuple[str, Kind]:
    """The name that a function shares with its methods, operators and in-place forms, and its kind."""
    raw = getattr(function, "__name__", type(function).__name__)
    if raw in ("__get__", "__set__"):
        name = getattr(function.__self__, "__name__", "")
        if raw == "__set__":
            return ("requires_grad_", Kind.SPECIAL) if name == "requires_grad" else (f"set_{name}", Kind.IN_PLACE)
        if name == "grad":
            return "grad_attribute", Kind.PLAIN
        return name, Kind.METADATA if name in METADATA else Kind.PLAIN
    if raw in _ESCAPES:
        return raw, Kind.ESCAPE
    if raw in _SPECIAL:
        return raw, Kind.SPECIAL
    name = raw[2:-2] if raw.startswith("__") else raw.removeprefix("special_").removeprefix("linalg_")
    if name in METADATA:
        return name, Kind.METADATA
    if name in _AUGMENTED:
        return name[1:], Kind.IN_PLACE
    if name == "setitem" or name.endswith("_"):
        return name.removesuffix("_"), Kind.IN_PLACE
    return name, Kind.PLAIN


def map_tensors(function: Callable[[Tensor], Any], x: Any) -> Any:
    if isinstance(x, Tensor):
        return function(x)
    if type(x) in (list, tuple):
        return type(x)([map_tensors(function, item) for item in x])
    if type(x) is dict:
        return {key: map_tensors(function, item) for key, item in x.items()}
    if type(x) is slice:
        return slice(*map_tensors(function, (x.start, x.stop, x.step)))
    return x


def tensors_in(x: Any) -> list[Tensor]:
    if isinstance(x, Tensor):
        return [x]
    return [tensor for item in x for tensor in tensors_in(item)] if isinstance(x, list | tuple) else []


def saving_detached() -> torch.autograd.graph.saved_tensors_hooks:
    """Autograd saves only the values of tensors, so that its graph keeps none of them alive."""
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)


def plain_autograd() -> contextlib.AbstractContextManager[Any]:
    """Plain tensors with autograd on, whatever the caller has set: func may differentiate, and so may we."""
    plain = torch.is_grad_enabled() and private.forward_mode_enabled() and not torch.is_inference_mode_enabled()
    if plain and not private.has_saved_tensor_hooks():
        return private.outside_transforms()
    return _with_autograd()


@contextlib.contextmanager
def _with_autograd() -> Iterator[None]:
    with private.outside_transforms(), torch.inference_mode(False), torch.enable_grad(), private.forward_mode(True):
        if private.has_saved_tensor_hooks():
            # `checkpoint` counts what is saved, and a solve that it repeats makes other trial calls.
            with saving_detached():
                yield
        else:
            yield


@contextlib.contextmanager
def trial_call() -> Iterator[None]:
    """The user's dispatch modes count or replay operators, so they must not see calls that torch would not make."""
    unseen = private.without_dispatch_modes() if private.has_dispatch_mode() else contextlib.nullcontext()
    with plain_autograd(), unseen:
        yield


with plain_autograd():
    _ONE = torch.ones((), dtype=torch.float32, device="cpu", requires_grad=True)


def with_history(x: Tensor) -> Tensor:
    """A copy that func may write to, and may differentiate by."""
    if x.requires_grad:
        return x.clone()
    if x.is_inference():
        x = x.clone()
    return x * _ONE


class Needs(enum.Flag):
    """What a func needs from us when it is called for real."""

    NOTHING = 0
    ADAPTING = enum.auto()  # it makes calls that in plain torch would fail or lose a derivative
    HISTORY = enum.auto()  # it differentiates by its arguments
    WORK_SPACE = enum.auto()  # it overwrites a tensor of the user's


class EagerMode(TorchFunctionMode):
    """Under it, whatever `torch.compile` has wrapped runs as it is written. The compiler would trace the mode too."""

    def __enter__(self) -> Any:
        private.EAGER_STANCE.enter()
        private.push_mode(self)
        return self

    def __exit__(self, *error: Any) -> None:
        private.pop_mode()
        private.EAGER_STANCE.leave()


class Observer(EagerMode):
    """A mode that is active while the user's functions run.

    Attributes:
        mark: autograd's sequence number at the start. Tensors with a later one were computed by the functions.
        buffers: the user's tensors without history that the functions have touched.
        needs: what the calls so far have needed.
    """

    def __init__(self) -> None:
        super().__init__()
        self.mark = private.next_sequence_number()
        self.buffers: list[Tensor] = []
        self.needs = Needs.NOTHING

    def substitute(self, x: Tensor) -> Tensor:
        """The tensor that func's operations get in place of `x`."""
        return x

    def enter_solve(self) -> None:
        """func is starting a solve of its own."""

    def release_buffers(self) -> None:
        """Take the autograd history off the user's tensors that func wrote into."""
        for buffer in self.buffers:
            if buffer.requires_grad:
                private.view_base(buffer).detach_()

    def rewrite(self, function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """If this call must be replaced by others that keep the derivative, their result. The mode sees them."""
        if kwargs.get("out") is not None or kwargs.get("inplace"):
            out = kwargs.pop("out", None)
            kwargs.pop("inplace", None)
            if out is not None:
                self.needs |= Needs.ADAPTING
            with self:
                return _written_to(args[0] if out is None else out, function, args, kwargs)
        if name in _CONSTRUCTORS and args:
            return self._construct(name, args, kwargs)
        if name in _FILLS and args and isinstance(fill := kwargs.get("fill_value", args[-1]), Tensor):
            self.needs |= Needs.ADAPTING
            if "fill_value" in kwargs:
                kwargs = {**kwargs, "fill_value": 0.0}
            else:
                args = (*args[:-1], 0.0)
            with self:
                return function(*args, **kwargs).copy_(fill)
        if name == "grad":
            self.needs |= Needs.ADAPTING | Needs.HISTORY
            kwargs.update(create_graph=True, retain_graph=True)
        return None

    def _construct(self, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """`torch.tensor([y[1], -y[0]])` and the like, as a stack."""
        data = args[-1] if name == "new_tensor" else args[0]
        if not holds_tensors(data):
            return None
        self.needs |= Needs.ADAPTING
        with self:
            dtype = kwargs.get("dtype")
            if dtype is None and name == "new_tensor":
                dtype = args[0].dtype
            if not isinstance(data, Tensor):
                # torch.tensor reads each entry as one number.
                data = map_tensors(_as_scalar, data)
            result = stacked(data, dtype).to(dtype=dtype, device=kwargs.get("device"))
            return result.clone() if name in ("tensor", "new_tensor") else result


def _as_scalar(x: Tensor) -> Tensor:
    return x.reshape(()) if x.dim() and x.numel() == 1 else x


def _written_to(out: Any, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A call whose results go into the tensor or the tensors `out`."""
    targets = tensors_in(out)
    # Autograd may save an argument, which the copy would then spoil.
    result = function(*map_tensors(lambda x: x.clone() if any(x is y for y in targets) else x, args), **kwargs)
    for target, value in zip(targets, tensors_in(result), strict=True):
        (target if target.shape == value.shape else target.resize_(value.shape)).copy_(value)
    return out if isinstance(out, Tensor) else type(result)(targets)
