"""How to tell which branch a call has taken, for the operations that declare a jump or a kink."""

import math
from collections.abc import Callable, Container
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..functions.observer import tensors_in
from ..tracing.lowering.operations import SMOOTHNESS, Smoothness

# The result is constant between the jumps. So is that of any other operation from real numbers to integers.
_STEPS = {
    "lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal", "sign", "sgn", "signbit", "heaviside",
    "floor", "ceil", "round", "trunc", "fix", "floordiv", "rfloordiv", "floor_divide", "searchsorted", "bucketize",
    "argmax", "argmin", "argsort", "long", "int", "__int__", "histc",
}  # fmt: skip
_REMAINDERS = {"mod", "rmod", "remainder", "fmod", "frac"}
# The result is the argument on one side of the jump.
_GATES = {"copysign", "hardshrink", "_threshold", "threshold"}
# These jump by 2 pi across the negative real axis.
_ANGLES = {"atan2", "arctan2", "angle"}
_CUT_IF_COMPLEX = {"log", "log2", "log10", "sqrt", "rsqrt"}

# Each entry of the result is, on one side of the kink, an entry of the argument.
_PICKS = {
    "abs", "absolute", "relu", "leaky_relu", "prelu", "relu6", "hardtanh", "clamp", "clip", "clamp_min", "clamp_max",
    "maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin", "median", "sort", "topk", "kthvalue", "cummax",
    "cummin", "max_pool1d", "max_pool2d",
}  # fmt: skip
_SELECTIONS = {
    "aminmax", "nanmedian", "mode", "max_pool3d", "adaptive_max_pool1d", "adaptive_max_pool2d", "adaptive_max_pool3d",
}  # fmt: skip
_ORDERINGS = {"msort", "quantile", "nanquantile"}
# Where the pieces meet.
_BREAKS = {"hardsigmoid": (-3.0, 3.0), "hardswish": (-3.0, 3.0), "selu": (0.0,), "rrelu": (0.0,)}
# The position and name of the order among the arguments. Only the orders 1 and infinity have kinks away from zero.
_NORMS = {
    "norm": (1, "p"), "vector_norm": (1, "ord"), "matrix_norm": (1, "ord"), "normalize": (1, "p"), "dist": (2, "p"),
    "cdist": (2, "p"), "pdist": (1, "p"), "pairwise_distance": (2, "p"),
}  # fmt: skip
_OTHER_KINKS = {"softshrink", "elu", "l1_loss", *_ORDERINGS, *_BREAKS, *_NORMS}
# Their slope is continuous, except perhaps at a single point, which a solution does not pass.
_HARMLESS = {"celu", "softsign", "smooth_l1_loss", "huber_loss", "hypot", "std", "frobenius_norm"}
_WITH_BRANCHES = _STEPS | _REMAINDERS | _GATES | _ANGLES | _PICKS | _SELECTIONS | _OTHER_KINKS

INEQUALITIES = {"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"}
_COMPARISONS = {*INEQUALITIES, "bucketize", "searchsorted"}
COPIES = {
    "detach", "clone", "contiguous", "to", "type_as", "float", "double", "view", "reshape", "unsqueeze", "expand",
}  # fmt: skip


def is_real(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()


def compared_with_time(name: str, args: Any, times: Container[int], is_constant: Callable[[Any], bool]) -> Any:
    """The constant that an operation compares the time with, or None. `times` has the ids of the time's copies."""
    others = [x for x in args[:2] if id(x) not in times]
    is_test = name in _COMPARISONS and len(args) > 1 and len(others) == 1
    return others[0] if is_test and is_constant(others[0]) else None


def numbers_in(x: Any) -> list[float]:
    return np.ravel(x.tolist() if isinstance(x, Tensor) else x).astype(float).tolist()


def may_branch(name: str) -> bool:
    return name in _WITH_BRANCHES or SMOOTHNESS.get(name, Smoothness.SMOOTH) is not Smoothness.SMOOTH


def switch_branch(name: str, args: Any, kwargs: dict[str, Any], result: Any) -> Tensor | None:
    """If the call can jump, something that changes exactly when it does. NaN stands for "far from any jump"."""
    results = tensors_in(result)
    if not results:
        return torch.tensor(result) if isinstance(result, int) and name != "data_ptr" else None
    first = results[0].detach()
    is_step = name in _STEPS or SMOOTHNESS.get(name) is Smoothness.STEP or kwargs.get("rounding_mode")
    # The first result of slogdet is the sign.
    if is_step or name == "slogdet" or not is_real(first):
        return None if name.endswith("_like") or name.startswith("new_") else first.clone()
    if not args or not isinstance(args[0], Tensor):
        return None
    x = args[0].detach()
    if name in _REMAINDERS:
        divisor = args[1] if len(args) > 1 else kwargs.get("other", 1)
        if name == "rmod":
            x, divisor = divisor, x
        return ((x - first) / divisor).round().detach()
    if name in _GATES:
        return first == x
    if name == "frexp":
        return results[1].clone()
    if name == "angle" and not x.is_complex():
        return first.clone()
    if name in _ANGLES or (name in _CUT_IF_COMPLEX and x.is_complex()):
        angle = first if name in _ANGLES else x.angle()
        # Between the right and the left half plane it turns smoothly, so only the left half's side counts.
        return angle.sign().masked_fill(angle.abs() <= math.pi / 2, math.nan)
    return None


def kink_branch(name: str, args: Any, kwargs: dict[str, Any], result: Any) -> Tensor | None:
    """If the call has a kink, something that changes when it passes one."""
    results = tensors_in(result)
    if not (results and args and isinstance(args[0], Tensor)) or args[0].is_complex():
        return None
    x = args[0].detach()
    if name in _PICKS or name in _SELECTIONS:
        last = results[-1].detach()
        if not last.is_floating_point():
            return last.clone()
        if last.numel() < x.numel():
            return torch.isin(x, torch.cat([part.detach().reshape(-1) for part in results]))
        return last == x if last.dim() >= x.dim() and "pool" not in name else None
    if name in _ORDERINGS:
        return x.reshape(-1).argsort()
    if name in _BREAKS:
        return torch.bucketize(x.contiguous(), x.new_tensor(_BREAKS[name]))
    if name == "softshrink":
        return results[0].detach().sign()
    if name == "elu":
        return None if kwargs.get("alpha", 1) == 1 else x > 0
    if name == "l1_loss":
        return x > args[1]
    if name in _NORMS:
        return _norm_branch(name, x, args, kwargs)
    if name in _HARMLESS or (name == "logit" and len(args) == 1 and kwargs.get("eps") is None):
        return None
    if SMOOTHNESS.get(name) in (Smoothness.KINK, Smoothness.ORDER):
        # Where its kinks lie is not known here, so any change may have passed one.
        return results[0].detach().clone()
    return None


def _norm_branch(name: str, x: Tensor, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    position, keyword = _NORMS[name]
    order = args[position] if len(args) > position else kwargs.get(keyword, kwargs.get("ord"))
    if name == "cdist":
        x = x.unsqueeze(-2) - args[1].detach().unsqueeze(-3)
    elif name == "pdist":
        x = x[:, None] - x
    elif position == 2:
        x = x - args[1].detach()
    if order in (math.inf, -math.inf):
        return torch.cat([x.abs().reshape(-1).argsort(), x.sign().reshape(-1).long()])
    # Any norm of a single number is its absolute value.
    if order in (1, -1) or x.numel() == 1:
        return x > 0
    return None


def safe_power(function: Any, x: Any, *exponent: Any) -> Tensor:
    """A root or a power whose slope at a base of zero is taken as zero, where torch would give NaN."""
    result, e = function(x, *exponent), exponent[0] if exponent else 0.5
    if not isinstance(x, Tensor) or x.is_complex() or (not isinstance(e, Tensor) and float(e).is_integer()) or x.all():
        return result
    at_zero = (x == 0) & (e > 0)
    limit = torch.where(torch.as_tensor(e == 1), x, torch.where(torch.as_tensor(e == 2), x * x, 0))
    return torch.where(at_zero, limit, function(torch.where(at_zero, 1, x), *exponent))
