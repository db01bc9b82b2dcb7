"""A check of hand-written Jacobians."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..devices import move
from ..errors import DerivativeError
from ..functions.functions import Functions, Role
from ..functions.state import as_real, from_real
from .inputs import as_tensor, read_state, read_times


def check_jacobians(
    func: Callable[..., Any],
    y: Any,
    t: Any,
    p: Any,
    *,
    f_Y: Callable[..., Any] | None = None,
    f_P: Callable[..., Any] | None = None,
    rtol: float | None = None,
) -> dict[str, float]:
    """Compare `f_Y(t, y, p)` and `f_P(t, y, p)` with the automatic Jacobians of `func(t, y, p)`.

    Args:
        func, p: the model and its K parameters.
        f_Y, f_P: functions that return [M, M] and [M, K] for M states. Either may be left out.
        y: the state to compare at. Choose one with no zeros, which hide mistakes.
        t: the time, or several.
        rtol: the largest relative difference in any entry: by default 1e-7, or 1e-3 in float32.

    Returns:
        The largest relative difference for each Jacobian given, by its name.

    Raises:
        DerivativeError: an entry differs. The message names it.

    Example:
        >>> import torch
        >>> from torch_odesens import check_jacobians
        >>> f_Y = lambda t, y, p: torch.diag(-2 * p * y)
        >>> check_jacobians(lambda t, y, p: -p * y**2, [1.0, 2.0], 0.0, [0.5, 0.7], f_Y=f_Y)["f_Y"] < 1e-12
        True
    """
    roles = [Role(name, f) for name, f in (("func", func), ("f_Y", f_Y), ("f_P", f_P)) if f is not None]
    if len(roles) == 1:
        raise TypeError("check_jacobians needs f_Y, f_P or both.")
    parameters = as_tensor(p, "p").detach()
    state, parts, _ = read_state(y, func, [parameters])
    parameters = (
        parameters if parameters.is_floating_point() or parameters.is_complex() else parameters.to(state.real_dtype)
    )
    if not isinstance(p, Tensor):
        parameters = move(parameters, state.device)
    flat, eps = state.flatten(parts).detach().reshape(-1), torch.finfo(state.real_dtype).eps
    rtol = max(1e-7, 8192 * eps) if rtol is None else rtol

    def call(index: int, time: Tensor, entries: Tensor, by: Tensor) -> list[Tensor]:
        return Functions(roles, [from_real(by, parameters.shape, parameters.dtype)], state, True).call(
            index, time, state.split(entries)
        )

    worst = dict.fromkeys([role.name for role in roles[1:]], 0.0)
    for time in read_times(t).detach().to(flat):
        point = flat, as_real(parameters).reshape(-1)
        both = torch.autograd.functional.jacobian(lambda *x: state.flatten(call(0, time, *x)).reshape(-1), point)  # noqa: B023
        for index, name in enumerate(worst, 1):
            automatic = both[name == "f_P"][
                :, :: 1 + (parameters.is_complex() if name == "f_P" else state.dtype.is_complex)
            ]
            if state.dtype.is_complex:
                automatic = torch.complex(automatic[0::2], automatic[1::2])
            supplied = call(index, time, *point)[0].detach().reshape(automatic.shape)
            # An entry that should be zero may hold the rounding of its row's largest.
            size = (
                automatic.abs()
                + 100 * eps / rtol * automatic.abs().amax(1, keepdim=True)
                + torch.finfo(flat.dtype).tiny
            )
            difference = ((supplied - automatic).abs() / size).nan_to_num(torch.inf)
            worst[name] = max(worst[name], float(difference.max()))
            if worst[name] > rtol:
                row, column = divmod(int(difference.argmax()), difference.shape[1])
                raise DerivativeError(
                    f"{name}[{row}, {column}] is {supplied[row, column].item():.9g} at t = {float(time):g}, but func's "
                    f"derivative there is {automatic[row, column].item():.9g}."
                )
    return worst
