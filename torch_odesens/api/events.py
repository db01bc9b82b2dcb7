"""Events: zero crossings that stop a solve or reset its state."""

import functools
import inspect
import math
from collections.abc import Callable, Sized
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .. import torch_private as private
from ..callers import warn
from ..devices import HOST, move
from ..functions.functions import Role
from ..model.model import EventRule
from .inputs import as_tensor


@dataclass(frozen=True)
class Event:
    """Something that happens where `function(t, y, *args)` crosses zero or turns true, or at a given `time`.

    Tensors that `function`, `time` and `reset` read get their derivatives, like those that func reads.

    Args:
        function: returns a real tensor, or a condition such as `(y[0] > 1) & (t > 5)`. Each of its entries is an
            event of its own.
        time: in place of `function`, the time or times of the event, such as those of doses.
        direction: 1 counts only crossings from negative to positive as the solve goes on, -1 only the
            others, and 0 both. A condition fires when it turns true, or with -1 when it turns false.
        reset: `reset(t, y, *args)` gives the state from which the solve goes on. It is applied once for each entry
            that fires. If it names a keyword `fired`, it gets a boolean mask in which only that entry is true, shaped
            like the function's value or the `time`.
        terminal: stop the solve. By default, an event without `reset` does.

    Example:
        >>> from torch_odesens import Event, solve
        >>> doses = Event(time=[0, 12], reset=lambda t, y: y + 100)
        >>> low = Event(lambda t, y: y < 20)
        >>> sol = solve(lambda t, y: -0.1 * y, 0.0, [0, 48], events=[doses, low])
        >>> [round(t, 2) for t in sol.event_t.tolist()]
        [0.0, 12.0, 30.73]
    """

    function: Callable[..., Any] | None = None
    _: KW_ONLY
    time: Any = None
    direction: int = 0
    reset: Callable[..., Any] | None = None
    terminal: bool | None = None

    def __post_init__(self) -> None:
        if (self.function is None) == (self.time is None):
            raise TypeError("An Event needs either a function or a time, and not both.")
        if not all(f is None or callable(f) for f in (self.function, self.reset)):
            raise TypeError("An Event's function and reset must be callable. For a time, write Event(time=...).")
        if self.direction not in (-1, 0, 1) or (self.direction and self.time is not None):
            raise ValueError(f"direction must be -1, 0 or 1, and 0 for an event at a time; it is {self.direction!r}.")
        if self.terminal and self.reset is not None:
            raise ValueError("An Event either stops the solve or resets the state. Leave out terminal or reset.")


def _snapped(times: Tensor, targets: Tensor) -> Tensor:
    """In float64. A time that equals a target in float32 is that target: 0.1 is not before float32's 0.1."""
    values, targets = times.detach().double()[:, None], targets.detach().double()
    offsets = torch.where(values.float() == targets.float(), targets - values, math.inf)
    nearest = offsets.gather(1, offsets.abs().argmin(1, keepdim=True))[:, 0]
    return times.double() + nearest.nan_to_num(0, 0, 0)


def _reconciled(given: list[Tensor], t: Tensor) -> list[Tensor]:
    """The times at which timed events fire: on the output times, or else each other's, that differ only by float32."""
    whens = [x if x.dtype == t.dtype else _snapped(x, t) for x in given]
    exact = [when for when, x in zip(whens, given, strict=True) if x.dtype == torch.float64 and len(x)]
    if not exact:
        return whens
    targets = [*exact, t] if t.dtype == torch.float64 else exact
    return [
        when if x.dtype == torch.float64 else _snapped(x, torch.cat(targets))
        for when, x in zip(whens, given, strict=True)
    ]


def _in_parts(times: Tensor, device: torch.device) -> list[Tensor]:
    """On that device, with the times as their sum. Without float64, it takes three to hold all the digits."""
    moved = move(times, device)
    if moved.dtype == times.dtype:
        return [moved]
    rest = (times - times.float()).detach().nan_to_num(0, 0, 0)
    return [moved, move(rest, device), move(rest - rest.float(), device)]


def _at_time(when: Tensor, given: Tensor, device: torch.device) -> Callable[..., Tensor]:
    """The guards of a timed event, and then its times."""
    parts = _in_parts(when, device)
    first, *rest = parts if when is given else _in_parts(given, device)
    if len(parts) == 1 and not rest:
        [moved] = parts
        return lambda t, *_: torch.cat([t - moved, first])
    return lambda t, *_: torch.cat([functools.reduce(torch.sub, parts, t), sum(rest, first)])


def _names_fired(reset: Callable[..., Any], arg_count: int) -> bool:
    """Whether it has a parameter `fired` that the time, the state and `args` leave unfilled."""
    try:
        parameters = inspect.signature(reset.forward if isinstance(reset, torch.nn.Module) else reset).parameters
    except (TypeError, ValueError):
        return False  # A built-in function may have no signature.
    if "fired" not in parameters:
        return False
    kind, position = parameters["fired"].kind, list(parameters).index("fired")
    if kind is inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return position >= 2 + arg_count
    return kind is inspect.Parameter.KEYWORD_ONLY


def _as_event(x: Any) -> Event | Role:
    """A plain function is an event too, with SciPy's attributes `direction` and `terminal` if it has them."""
    if isinstance(x, Event | Role):
        return x
    direction = getattr(x, "direction", 0)
    return Event(x, direction=int(direction > 0) - int(direction < 0), terminal=getattr(x, "terminal", None))


def _has_no_times(event: Event | Role) -> bool:
    if not isinstance(event, Event) or event.time is None:
        return False
    if hasattr(event.time, "shape"):
        return 0 in event.time.shape
    return isinstance(event.time, Sized) and not len(event.time)


def roles_of(events: Any, t: Tensor, arg_count: int, device: torch.device) -> list[Role]:
    if not isinstance(events, list | tuple):
        events = () if events is None else [events]
    listed = [x for x in map(_as_event, events) if not _has_no_times(x)]
    if events and not listed:
        listed = [Event(time=math.inf, terminal=False)]  # The solution still lists its events.
    times = [as_tensor(x.time, "An Event's time") for x in listed if isinstance(x, Event) and x.function is None]
    given = [move(x.reshape(-1), HOST, None if x.is_floating_point() else torch.float64) for x in times]
    with private.outside_transforms():
        if any(private.plain_values(x).isnan().any() for x in given):
            warn("An Event's time is NaN, so it does not fire. If that is meant, as padding, give infinity instead.")
    timings, roles = zip(times, _reconciled(given, t), given, strict=True), []
    for event in listed:
        if isinstance(event, Role):
            roles.append(event)
            continue
        terminal = event.reset is None if event.terminal is None else bool(event.terminal)
        timed = event.function is None
        rule = EventRule(int(event.direction), terminal, fires_at_start=timed, timed=timed)
        if event.function is None:
            shaped, when, flat = next(timings)
            roles.append(Role("event", _at_time(when, flat, device), rule, tuple(shaped.shape)))
        else:
            roles.append(Role("event", event.function, rule))
        if event.reset is not None:
            roles.append(Role("reset", event.reset, takes_fired=_names_fired(event.reset, arg_count)))
    return roles
