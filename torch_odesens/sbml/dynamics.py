"""Solves a model's equations: its func, its events and its default tolerances, for `solve`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import Event, EventError, solve
from .branching import largest
from .equations import Equations, Meanings
from .events import LEAST_DELAY, TIED, UNORDERED, Agenda
from .formulas import ONE, TIME, ZERO, Formula, Program, shielded, substitute, symbol, symbols_in
from .scales import ATOL_PER_RTOL

DEFAULT_RTOL = 1e-8
MOST_WAITING = 64
# An execution that is due within this share of an output's time counts as due at it: its time is a rounded sum.
_ROUNDING = 1e-12
_NOW = symbol(("now",))


class EndlessEventsError(EventError, NotImplementedError):
    """SBML does not say what follows infinitely many events. As a `SolveError`, it only rejects a fit's trial point."""


class Dynamics:
    """A model whose constants are given by formulas, as a function of the tensors that those read.

    A whole state has the model's M states, and then those in which its events keep their books.

    Args:
        constants: the value of each constant, in terms of the `inputs`.
        inputs: for each of the tensors `args`, the symbols that it holds.
        capacity: how many executions of one event may wait at once.
    """

    def __init__(
        self, equations: Equations, constants: Meanings, inputs: Sequence[Sequence[Formula]], capacity: int = 1
    ) -> None:
        self._equations, self._constants, self._inputs, self._capacity = equations, constants, inputs, capacity
        self._roomier: Dynamics | None = None  # takes over once the capacity has proved too small
        self.size = len(equations.states)
        is_differentiated = lambda x: not set(inputs[0]).isdisjoint(symbols_in(substitute([x], constants)))
        agenda = Agenda(equations, capacity, is_differentiated) if equations.events else None
        states = [*equations.states, *(agenda.states if agenda else ())]
        self.books = torch.tensor(agenda.start if agenda else [], dtype=torch.float64)
        self._mass = torch.tensor([x not in equations.algebraic for x in states], dtype=torch.float64)

        def program(formulas: Sequence[Formula], *more: Sequence[Formula], is_eager: bool = False) -> Program:
            formulas = substitute(formulas, self._constants)
            return Program(shielded(formulas) if is_eager else formulas, [states, *self._inputs, *more])

        def whole(new: Meanings) -> list[Formula]:
            return [new.get(x, x) for x in states]

        self.func = program(equations.expand(equations.slopes) + [ZERO] * len(self.books))
        if agenda:
            fired = [symbol(("fired", k)) for k in range(len(equations.events))]
            self._rises, self._note_rises = program(agenda.rises()), program(whole(agenda.note_rises(fired)), fired)
            self._calls, self._round = program(agenda.calls_for_rounds()), program(whole(agenda.round(TIME)))
            self._work = {by_time: program([agenda.has_work(_NOW, by_time)], [_NOW]) for by_time in (False, True)}
            self._eager_round = program(whole(agenda.round(_NOW)), [_NOW], is_eager=True)

    def volumes(self, start: Meanings) -> list[Formula]:
        """What divides each state at a `start` to give a concentration. It is 0 for a state that is no species."""
        equations, volumes = self._equations, dict.fromkeys(self._equations.states, ZERO)
        for name, species in equations.species.items():
            if (x := equations.kept.get(name)) in volumes:
                volumes[x] = ONE if species.is_concentration and x is symbol(name) else species.size
        return substitute(equations.expand(volumes.values()), start | {TIME: ZERO})

    def options(self, scales: np.ndarray, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options for `solve`: those `given`, with the defaults and the model's own. `scales` is `[M]`."""
        if owned := {"args", "events", "mass"}.intersection(given):
            raise TypeError(f"The model sets {owned.pop()} itself. To change that, solve the result of Model.ode().")
        options = {"method": "auto", **given, "rtol": given.get("rtol") or DEFAULT_RTOL}
        if given.get("atol") is None:
            options["atol"] = torch.from_numpy(ATOL_PER_RTOL * options["rtol"] * scales)
        if self._equations.algebraic:
            options["mass"] = self._mass
        if len(self.books):
            atol = torch.as_tensor(options["atol"], dtype=torch.float64).expand(self.size)
            options["atol"] = torch.cat([atol, atol.max().expand(len(self.books))])
            if given.get("nonnegative", False) is not False:
                mask = torch.as_tensor(given["nonnegative"]).expand(self.size)
                options["nonnegative"] = torch.cat([mask, mask.new_zeros(len(self.books))])
        return options

    def events(self, args: Sequence[Tensor]) -> list[Event]:
        """For `solve`. They read `args` by themselves. The first stops the solve if the events cannot be honoured."""
        if not len(self.books):
            return []
        return [
            Event(lambda t, y, *_: y[self.size] > 0.5),
            Event(
                lambda t, y, *_: self._rises(t, y, *args).bool(),
                reset=lambda t, y, *_, fired: self._note_rises(t, y, *args, fired.to(y.dtype)),
            ),
            Event(lambda t, y, *_: self._calls(t, y, *args).bool(), reset=lambda t, y, *_: self._round(t, y, *args)),
        ]

    def _consistent(self, t: Tensor, y: Tensor, args: Sequence[Tensor], options: Mapping[str, Any]) -> Tensor:
        if not self._equations.algebraic:
            return y
        return torch.vmap(lambda t, y: solve(self.func, y, t[None], args=tuple(args), **options).y[0])(t, y)

    def _settle(
        self, t: Tensor, y: Tensor, args: Sequence[Tensor], options: Mapping[str, Any], is_output: bool
    ) -> Tensor:
        """`y`, which is `[T, whole state]`, after the events that happen at those of the times `t` that are finite."""
        rows = t.isfinite()
        t = torch.where(rows, t, t[0])
        now = (t + _ROUNDING * t.abs() + 2 * LEAST_DELAY if is_output else t)[:, None]
        has_work = lambda y, only_by_time: self._work[only_by_time](t, y, *args, now)[..., 0].bool().expand(len(t))
        rows = rows & has_work(y, is_output)
        while largest(rows).any():
            y = torch.where(rows[:, None], self._consistent(t, self._eager_round(t, y, *args, now), args, options), y)
            rows = rows & has_work(y, False) & (y[:, self.size] < 0.5)
        return y

    def _has_room(self, trouble: Tensor) -> bool:
        """Whether the events were honoured, by the values of their first state. If not, make more room or refuse."""
        worst = round(float(largest(trouble.nan_to_num()).max()))
        if worst == TIED:
            raise NotImplementedError(
                "Events with equal priorities are due at once, and their order matters. SBML asks for a random order, "
                "which is not supported. Give them different priorities."
            )
        if worst == UNORDERED:
            raise NotImplementedError(
                "Events with changing priorities are due at once, and their times may be differentiated, which is not "
                "supported. Give the priorities as numbers, move one of the times, or pass values as plain numbers."
            )
        if worst and self._capacity >= MOST_WAITING:
            raise EndlessEventsError(
                f"The events set each other off without end, or one has more than {MOST_WAITING} executions waiting."
            )
        if worst:
            self._roomier = Dynamics(self._equations, self._constants, self._inputs, 4 * self._capacity)
        return not worst

    def begin(
        self, t: Tensor, y0: Tensor, args: Sequence[Tensor], scales: np.ndarray, given: Mapping[str, Any]
    ) -> tuple["Dynamics", Tensor]:
        """The dynamics with the most room, and its whole state after the events at the time `t`.

        `y0` has the model's states, and any books from an earlier solve.
        """
        if not len(self.books):
            return self, y0
        if self._roomier is None:
            options, times = self.options(scales, given), t[None]
            y = self._consistent(times, torch.cat([y0, self.books[len(y0) - self.size :]])[None], args, options)
            y = self._settle(times, y, args, options, is_output=False)[0]
            if self._has_room(y[self.size]):
                return self, y
        assert self._roomier is not None
        return self._roomier.begin(t, y0, args, scales, given)

    def run(
        self, y0: Tensor | Program, t: Tensor, args: Sequence[Tensor], scales: np.ndarray, given: Mapping[str, Any]
    ) -> tuple[Tensor, Tensor]:
        """The whole states at the times `t`: before the events of those very times, and after.

        `y0` is the state at the first time. Without events it may be a program of `args`, which is compiled with func.
        """
        if not len(self.books):
            y = t.new_zeros(len(t), 0)
            if self.size:
                start = partial(y0, 0.0) if isinstance(y0, Program) else y0
                y = solve(self.func, start, t, args=tuple(args), **self.options(scales, given)).y
            return y, y
        assert isinstance(y0, Tensor)
        while True:
            dynamics, start = self.begin(t[0], y0, args, scales, given)
            if results := dynamics._run_events(start, t, args, dynamics.options(scales, given)):
                return results

    def _run_events(
        self, y0: Tensor, t: Tensor, args: Sequence[Tensor], options: Mapping[str, Any]
    ) -> tuple[Tensor, Tensor] | None:
        """None if there was too little room."""
        try:
            solution = solve(self.func, y0, t, args=tuple(args), events=self.events(args), **options)
        except EventError as error:
            if "chatter" not in str(error):
                raise
            message = f"The model's events or switches follow each other without end, which is not supported. {error}"
            raise EndlessEventsError(message, error.t) from None
        if not self._has_room(torch.cat([solution.y, solution.event_y])[:, self.size]):
            return None
        # The solver reports the state just before a crossing, and SBML the one after a trigger such as `time >= 1`.
        before, after = solution.y, self._settle(t, solution.y, args, options, is_output=True)
        return (before, after) if self._has_room(after[:, self.size]) else None
