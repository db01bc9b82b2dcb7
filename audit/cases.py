"""A case is a problem with the settings to solve it by. A seed determines both."""

import inspect
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

from .draws import ROUND_NUMBERS, Draws
from .exact import Exact, exact_answers
from .families import FAMILIES
from .problem import Problem, draw_problem


class Kind(Enum):
    """What a method can be asked for."""

    EXPLICIT = auto()
    STIFF = auto()
    FIXED = auto()


METHODS = {
    "ode23": Kind.EXPLICIT,
    "ode45": Kind.EXPLICIT,
    "tsit5": Kind.EXPLICIT,
    "dop853": Kind.EXPLICIT,
    "ode15s": Kind.STIFF,
    "radau": Kind.STIFF,
    "auto": Kind.STIFF,
    "euler": Kind.FIXED,
    "midpoint": Kind.FIXED,
    "heun": Kind.FIXED,
    "rk4": Kind.FIXED,
}
RULES = ("forward", "adjoint", "discrete")
ENGINES = ("native", "torch")

# The default rtol is drawn most often. The torch engine is far slower, so it gets few, short and loose cases.
TOLERANCES = {"native": (1e-4, 1e-5, 1e-6, 1e-6, 1e-6, 1e-7, 1e-8), "torch": (1e-4, 1e-5)}
TORCH_SHARE = 0.02
TORCH_TIME_SCALES = 150
BLACK_BOX_SHARE = 0.01
FIXED_STEP_SHARE = 0.12
# As between the library's defaults.
ATOL_OVER_RTOL = 1e-3


class NoSuchCase(ValueError):
    """The settings that were asked for exclude each other."""


@dataclass(frozen=True)
class Case:
    """One model and one way to solve it. `steps` has the options about step lengths, in the model's time."""

    seed: int
    family: str
    problem: Problem
    method: str
    rule: str
    engine: str
    rtol: float
    steps: Mapping[str, float]
    options: Mapping[str, Any]

    @property
    def atol(self) -> float:
        """In natural units."""
        return ATOL_OVER_RTOL * self.rtol

    @property
    def has_fixed_steps(self) -> bool:
        return METHODS[self.method] is Kind.FIXED

    @cached_property
    def exact(self) -> Exact:
        return exact_answers(self.problem)

    def command(self) -> str:
        """The command that prints this case and runs it alone."""
        words = ["./run", "audit", "--count", "1"]
        for name in ("seed", "family", "method", "rule", "engine", "rtol"):
            words += [f"--{name}", str(getattr(self, name))]
        for name, value in self.options.items():
            words += ["--option", f"{name}={value}"]
        return shlex.join(words)

    def describe(self) -> str:
        problem, model = self.problem, self.problem.model
        facts = {
            "parameters": model.parameters,
            "moments": model.moments,
            "constants": model.constants,
            "jump_t": model.jump_t,
            "outputs": problem.outputs.tolist(),
            "clock": problem.clock,
            "state units": problem.state_units.tolist(),
            "parameter units": problem.parameter_units.tolist(),
            "shared atol": problem.shares_atol,
            "settings": f"{self.method}, {self.rule}, {self.engine}, rtol {self.rtol:g}, atol {self.atol:g}",
            "further options": {**self.steps, **self.options},
        }
        lines = [f"{name:16}{value}" for name, value in facts.items() if value]
        return "\n".join([inspect.getsource(FAMILIES[self.family].draw), *lines])


def draw_case(
    seed: int,
    *,
    family: str | None = None,
    method: str | None = None,
    rule: str | None = None,
    engine: str | None = None,
    rtol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> Case:
    """Draws whatever is not given. Giving a setting the value that it was drawn with changes nothing else."""
    options = dict(options or {})
    draw = Draws(f"settings {seed}")
    black_box, on_torch, fixed = (draw.chance(share) for share in (BLACK_BOX_SHARE, TORCH_SHARE, FIXED_STEP_SHARE))

    def methods_for(name: str) -> list[str]:
        kinds = set(Kind)
        if FAMILIES[name].stiff:
            kinds = {Kind.STIFF}
        if rule == "discrete":
            kinds.discard(Kind.STIFF)
        if "error_control" in options:
            kinds.discard(Kind.FIXED)
        return [x for x, kind in METHODS.items() if kind in kinds and method in (None, x)]

    families = [x for x in FAMILIES if family in (None, x) and methods_for(x)]
    if engine == "native":
        families = [x for x in families if FAMILIES[x].compiles]
    if not families:
        raise NoSuchCase(f"No case has family={family}, method={method}, rule={rule} and engine={engine}.")
    family = draw.choice([x for x in families if FAMILIES[x].compiles != black_box] or families)
    methods = methods_for(family)
    method = draw.choice([x for x in methods if (METHODS[x] is Kind.FIXED) == fixed] or methods)
    rules = [x for x in RULES if x != "discrete" or METHODS[method] is not Kind.STIFF]
    rule = draw.choice([rule] if rule else rules)
    problem = draw_problem(family, seed)
    if engine is None:
        is_short = problem.model.end <= TORCH_TIME_SCALES * problem.model.time_scale or FAMILIES[family].stiff
        engine = "native"
        if (on_torch and is_short) or not FAMILIES[family].compiles:
            engine = "torch"
    rtol = draw.choice([rtol] if rtol else TOLERANCES[engine])
    steps = _draw_steps(draw, problem, METHODS[method])
    return Case(seed, family, problem, method, rule, engine, rtol, steps, options)


def _draw_steps(draw: Draws, problem: Problem, kind: Kind) -> dict[str, float]:
    """Step options in round numbers, or in step with the model."""
    model = problem.model
    if kind is Kind.FIXED:
        return {"step_size": max(x for x in ROUND_NUMBERS if x <= model.time_scale)}
    lengths = [x for x in ROUND_NUMBERS if model.end / 40 <= x <= model.end]
    lengths = draw.choice([lengths, list(model.resonant_steps) or lengths])
    return {name: draw.choice(lengths) for name in ("max_step", "first_step") if draw.chance(0.25)}
