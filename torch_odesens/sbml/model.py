"""`load`, and the module that it returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import solve
from .branching import largest
from .dynamics import DEFAULT_RTOL, Dynamics
from .equations import Equations, Meanings
from .formulas import TIME, ZERO, Formula, Program, shielded, substitute, symbol, symbols_in
from .scales import MOST_REFINING_STEPS, peaks_of, refined, state_scales

Values = Mapping[str, Tensor | float]


class Ode(NamedTuple):
    """What `solve(func, y0, t, **options)` needs to simulate a model from the time 0.

    Attributes:
        func: `func(t, y)` gives the slopes, shaped like `y0`.
        y0: the states of `names`, and then any that the events need, whose slopes must stay zero.
        names: what the states are, in the notation of `select`.
        options: the method and tolerances, and any `events` and `mass`.
    """

    func: Callable[[Tensor, Tensor], Tensor]
    y0: Tensor
    names: list[str]
    options: dict[str, Any]


class _Variant:
    """The model with some values taken from two tensors, the differentiable and the plain. The rest are compiled in.

    If initial values depend on algebraic states, those are solved for first, and are a third tensor.
    """

    def __init__(self, equations: Equations, settings: Meanings, inputs: list[list[Formula]]) -> None:
        values, guesses = equations.initial(settings), equations.initial(settings, guesses=True)
        unknowns = equations.algebraic
        self._residuals = self._guesses = None
        if set(unknowns) & set(symbols_in(value for x, value in values.items() if x not in unknowns)):
            residuals = substitute(equations.expand(equations.slopes[-len(unknowns) :]), values)
            self._residuals = Program(residuals, [unknowns, *inputs])
            self._guesses = Program([guesses[x] for x in unknowns], inputs)
            solved = {x: symbol(("solved", x.value)) for x in unknowns}
            values = dict(zip(values, substitute(values.values(), solved), strict=True))
            inputs = [*inputs, list(solved.values())]
        else:
            values |= {x: guesses[x] for x in unknowns}
        self._equations, self._inputs, self.values = equations, inputs, values
        self._constants = {x: values[x] for x in equations.constants}
        self._selections: dict[tuple[Formula, ...], tuple[Program, np.ndarray]] = {}
        self.dynamics = Dynamics(equations, self._constants, inputs)
        starts = [values[x] for x in equations.states]
        self._start = Program(shielded(starts), inputs)
        self._volumes = Program(self.dynamics.volumes(values), inputs)
        # Compiled with func, it spares the forward rule a column for each state.
        is_differentiated = not set(inputs[0]).isdisjoint(symbols_in(starts))
        self.compiled_start = Program(starts, inputs) if is_differentiated and not equations.events else None

    def start(self, args: list[Tensor]) -> tuple[list[Tensor], Tensor, np.ndarray]:
        """All the `args`, the initial states `[M]`, and their scales."""
        zero = torch.zeros((), dtype=torch.float64)
        if self._residuals and self._guesses:
            guess = self._guesses(zero, *args)
            options: dict[str, Any] = {"mass": torch.zeros(len(guess)), "method": "auto", "rtol": DEFAULT_RTOL}
            args = [*args, solve(self._residuals, guess, zero[None], args=tuple(args), **options).y[0]]
        y0 = self._start(zero, *args)
        slopes = lambda: largest(self.dynamics.func(zero, torch.cat([y0, self.dynamics.books]), *args).abs())
        return args, y0, state_scales(largest(y0.abs()), largest(self._volumes(zero, *args)), slopes)

    def selection(self, formulas: tuple[Formula, ...]) -> tuple[Program, np.ndarray]:
        """Their program, and a mask of the states that it reads."""
        if formulas not in self._selections:
            expanded = substitute(self._equations.expand(formulas), self._constants)
            states, read = self._equations.states, set(symbols_in(expanded))
            program = Program(shielded(expanded), [states, *self._inputs])
            self._selections[formulas] = program, np.array([x in read for x in states], bool)
        return self._selections[formulas]


class Model(torch.nn.Module):
    """An SBML model, as `load` returns it. Calling it simulates it, in float64 on the CPU.

    As in libRoadRunner, "S1" names the amount of a species and "[S1]" its concentration. A reaction's id names its
    rate, and "reaction.k" its local parameter k.

    Example:
        >>> model = sbml.load("examples/data/conversion/model.xml")
        >>> model([0, 1, 2], select=["[A]", "[B]"], values={"k1": 0.3}).shape
        torch.Size([3, 2])
    """

    def __init__(self, equations: Equations) -> None:
        super().__init__()
        self._equations = equations
        self._variants: dict[tuple[tuple[str, ...], ...], _Variant] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_variants": {}}

    @property
    def species(self) -> list[str]:
        """The ids of the species.

        Example:
            >>> sbml.load("examples/data/conversion/model.xml").species
            ['A', 'B']
        """
        return list(self._equations.species)

    @property
    def defaults(self) -> dict[str, float]:
        """The file's parameters, sizes and initial amounts, by id: all that `values` may set. NaN if it has none."""
        equations = self._equations
        meanings = equations.initial({}, guesses=True)
        formulas = substitute(equations.expand(map(self._formula, equations.kept)), meanings | {TIME: ZERO})
        return {name: x.value if x.is_number else math.nan for name, x in zip(equations.kept, formulas, strict=True)}

    def _parse(self, name: str) -> tuple[str, bool]:
        """The id, and whether its concentration is meant."""
        equations = self._equations
        if name[:1] + name[-1:] == "[]" and name[1:-1] in equations.species:
            return name[1:-1], True
        if name not in equations.kept and symbol(name) not in equations.rules:
            raise ValueError(f"The model has no {name!r}. Its defaults list the ids; a concentration is written [S1].")
        return name, False

    def _formula(self, name: str) -> Formula:
        name, as_concentration = self._parse(name)
        return self._equations.measure(name, as_concentration) if name in self._equations.species else symbol(name)

    def _state_names(self) -> list[str]:
        equations = self._equations
        ids = {x: name for name, x in equations.kept.items()}
        is_concentration = lambda x: x.value in equations.species and equations.species[x.value].is_concentration
        return [f"[{ids[x]}]" if is_concentration(x) else ids[x] for x in equations.states]

    def _variant(self, values: Values) -> tuple[_Variant, list[Tensor]]:
        """Tensors and plain numbers are kept apart, so that the numbers cost no derivatives."""
        tensors = tuple(name for name, value in values.items() if isinstance(value, Tensor))
        names = tensors, tuple(name for name in values if name not in tensors)
        if names not in self._variants:
            settings: Meanings = {}
            for name in values:
                target, as_concentration = self._parse(name)
                if target not in self._equations.kept or symbol(target) in settings:
                    raise ValueError(f"{name} cannot be set: a rule or a kinetic law gives it, or it is set twice.")
                settings |= self._equations.setting(target, symbol(("value", name)), as_concentration)
            inputs = [[symbol(("value", name)) for name in group] for group in names]
            self._variants[names] = _Variant(self._equations, settings, inputs)
        entries = {name: torch.as_tensor(value, dtype=torch.float64) for name, value in values.items()}
        for name, entry in entries.items():
            if entry.numel() != 1:
                raise ValueError(f"The value of {name} must be one number. For a batch, use torch.func.vmap.")
        empty = torch.zeros(0, dtype=torch.float64)
        return self._variants[names], [torch.cat([empty, *(entries[x].reshape(1) for x in group)]) for group in names]

    def forward(
        self,
        t: Tensor | Sequence[float],
        select: Sequence[str] | None = None,
        values: Values | None = None,
        **options: Any,
    ) -> Tensor:
        """Simulate from the time 0.

        Args:
            t: `[T]`, increasing times from 0 or later. A last time of infinity gives the steady state.
            select: the N quantities wanted. The default is the states, as `ode().names` lists them.
            values: numbers or scalar tensors in place of the file's `defaults` and initial assignments.
            options: those of `solve`. The defaults are `method="auto"`, `rtol=1e-8` and an `atol` in the model's units.

        Returns:
            `[T, N]`, differentiable by `values` and `t`.
        """
        t = torch.as_tensor(t, dtype=torch.float64)
        times = torch.cat([t.new_zeros(1), t.reshape(-1)])
        if t.dim() != 1 or largest(times[1:] < times[:-1]).any():
            raise ValueError("t must be a list of increasing times, from 0 or later: the model starts at 0.")
        if isinstance(select, str):
            raise TypeError(f"select must be a list of names, such as [{select!r}].")
        formulas = tuple(map(self._formula, self._state_names() if select is None else select))
        variant, args = self._variant(values or {})
        args, y0, scales = variant.start(args)
        selection, shown = variant.selection(formulas)
        solutions: list[Tensor] = []

        def run(scales: np.ndarray) -> np.ndarray:
            given = {"max_steps": MOST_REFINING_STEPS, **options} if solutions else options
            solutions.append(variant.dynamics.run(variant.compiled_start or y0, times, args, scales, given)[1])
            return peaks_of(solutions[-1][:, : len(y0)]) if len(y0) else np.zeros(0)

        refined(scales, shown & (options.get("atol") is None), run(scales), run)
        return selection(t, solutions[-1][1:, : len(y0)], *args).expand(len(t), -1).contiguous()

    def ode(self, values: Values | None = None, **options: Any) -> Ode:
        """The model's func, initial state, names of states and options, to solve with changes of your own.

        `values` and `options` are those of a call. Where the events cannot be honoured, the solve stops as at a
        terminal event. A call of the model itself then names the cause, or makes room for more waiting events.

        Example:
            >>> func, y0, names, options = sbml.load("examples/data/conversion/model.xml").ode({"k1": 0.3})
            >>> names, solve(lambda t, y: func(t, y) - 0.1 * y, y0, [0, 1, 2], **options).y.shape
            (['[A]', '[B]'], torch.Size([3, 2]))
        """
        variant, args = self._variant(values or {})
        args, y0, scales = variant.start(args)
        dynamics, y0 = variant.dynamics.begin(y0.new_zeros(()), y0, args, scales, options)
        options = dynamics.options(scales, options) | {"events": dynamics.events(args) or None}
        return Ode(lambda t, y: dynamics.func(t, y, *args), y0, self._state_names(), options)


def load(path: str | PathLike[str]) -> Model:
    """Read an SBML file of any level.

    Raises:
        NotImplementedError: the model needs something that is not supported, which the message names.
        ValueError: the file is not valid, or exceeds a limit.

    Example:
        >>> sbml.load("examples/data/conversion/model.xml").defaults["k1"]
        0.8
    """
    return Model(Equations(Path(path)))
