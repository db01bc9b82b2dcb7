"""A solve as a module."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .events import Event
from .inputs import read_args
from .options import Options
from .solve import solve_with


class ODEFlow(nn.Module):
    """`flow(y0, t)` is `solve(func, y0, t, **options).y`.

    The `state_dict` has func's entries under "func.", and tensors or modules among `args` as "arg0", "arg1"
    and so on. Modules that serve as an `Event`'s function or reset are under "event_modules.", and a tensor
    given as `mass` is "mass".

    Args:
        func: a module, a method of one, or any callable.
        **options: those of `solve`.

    Example:
        >>> import torch
        >>> from torch_odesens import ODEFlow
        >>> flow = ODEFlow(lambda t, y, layer: layer(y).tanh(), args=(torch.nn.Linear(2, 2),), rtol=1e-4)
        >>> list(flow(torch.ones(5, 2), torch.linspace(0, 1, 3)).shape), list(flow.state_dict())
        ([3, 5, 2], ['arg0.weight', 'arg0.bias'])
    """

    def __init__(self, func: Callable[..., Any], **options: Any) -> None:
        super().__init__()
        Options.named("ODEFlow", **options)
        if not callable(func):
            raise TypeError(f"func must be callable as func(t, y), but it is a {type(func).__name__}.")
        owner = getattr(func, "__self__", None)
        self.func: Any = owner if isinstance(owner, nn.Module) else func
        self._method_name = func.__name__ if isinstance(owner, nn.Module) else None
        args = read_args(options.pop("args", ()))
        self._arg_count = len(args)
        for k, arg in enumerate(args):
            if isinstance(arg, Tensor) and not isinstance(arg, nn.Parameter):
                self.register_buffer(f"arg{k}", arg)
            else:
                setattr(self, f"arg{k}", arg)
        events = options.get("events")
        parts = [
            part
            for event in (events if isinstance(events, list | tuple) else [events])
            for part in ((event.function, event.reset) if isinstance(event, Event) else [event])
            if isinstance(part, nn.Module)
        ]
        if parts:
            self.event_modules = nn.ModuleList(parts)
        if isinstance(options.get("mass"), nn.Parameter):
            self.mass = options.pop("mass")
        elif isinstance(options.get("mass"), Tensor):
            self.register_buffer("mass", options.pop("mass"))
        self.options = options

    def forward(self, y0: Any, t: Any) -> Any:
        """The states at the times `t`, as [len(t), *y0.shape], from `y0` at `t[0]`."""
        func = self.func if self._method_name is None else getattr(self.func, self._method_name)
        args = [getattr(self, f"arg{k}") for k in range(self._arg_count)]
        options = {"mass": getattr(self, "mass", None), **self.options}
        return solve_with(func, y0, t, Options(args=args, **options)).y

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())
