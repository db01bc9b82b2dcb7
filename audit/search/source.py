"""Writes a model and a trial as a script. The search runs this very text, so a printed finding is what was judged."""

import re
from dataclasses import replace

import numpy as np

from .model import FUNCTIONS, NAME, Model, Precision, State, Term, Trigger, substitute
from .sketch import typed
from .trials import Change, Trial

# A solve that stalls is refused within a second or so.
MAX_STEPS = {"native": 100_000, "torch": 1_000}
TAIL_LENGTH = 1e6
MEMBERS = 8
# Under `Change.UNITS` the states and the time are these multiples of the model's.
STATE_UNIT, TIME_UNIT = 1e3, 60.0


def write(model: Model, trial: Trial) -> str:
    """Source that defines the fitted constants `p`, and `run(p)`, which gives the states after the start as [T, M]."""
    count = len(model.states)
    if trial.change is Change.DAE:
        model = _as_dae(model)
    writer = _Writer(model, trial)
    result = "solution.y[1:-1]" if trial.change is Change.TAIL else "solution.y[1:]"
    body = [*writer.constants(), *writer.func(), *writer.options()]
    if trial.change is Change.SPLIT:
        body += ["first = solve(func, y0, t[:2], **options)", "solution = solve(func, first.y[1], t[1:], **options)"]
        result = "solution.y"
    else:
        body.append("solution = solve(func, y0, t, **options)")
    result += {Change.DAE: f"[:, :{count}]", Change.UNITS: f" / {STATE_UNIT}"}.get(trial.change, "")
    functions = sorted(set(FUNCTIONS) & set(NAME.findall(" ".join(body))))
    values = [model.constants[name] for name in model.direction()]
    lines = [
        "import torch",
        f"from torch import {', '.join(['inf', *functions])}",
        "from torch_odesens import Event, solve",
        "def run(p):",
        *(f"    {line}" for line in [*body, f"return {result}"]),
    ]
    if trial.change is Change.ENSEMBLE:
        lines.append(f"run = lambda p, one=run: torch.vmap(one)(stack([p * 1.001**k for k in range({MEMBERS})]))[0]")
    return "\n".join([*lines, f"p = torch.tensor({values}, dtype={writer.constant_dtype}, requires_grad=True)"])


def script(model: Model, trial: Trial) -> str:
    """`write`, followed by lines that print what is judged: the states, and the derivatives of each loss."""
    lines = [write(model, trial), "y = run(p)", "print(y)"]
    if trial.order:
        lines += [
            f"direction = p.detach() * p.new_tensor({[typed(x) for x in model.direction().values()]})",
            f"for columns in {trial.columns(model)}:",
            f"    x = y[{':' if trial.reads_all_times else -1}, columns].sum()",
            f"    for order in range({trial.order}):",
            "        x = torch.autograd.grad(x, p, create_graph=True)[0] @ direction",
            "        print(x)",
        ]
    return "\n".join(lines)


def _as_dae(model: Model) -> Model:
    """The same model, in which the first rate is an algebraic state."""
    first, *others = model.terms
    size = model.states[model.names.index(first.changes[0][0])].size
    flux = State("flux", "0.0", size / model.fastest, mass=0.0)
    terms = (replace(first, rate="flux"), *others, Term("as a DAE", f"{first.rate} - flux", (("flux", 1),)))
    return replace(model, states=(*model.states, flux), terms=terms)


class _Writer:
    """Writes the parts of `run`, each as a list of lines."""

    def __init__(self, model: Model, trial: Trial) -> None:
        self.model, self.trial = model, trial
        self.unit, self.clock = (STATE_UNIT, TIME_UNIT) if trial.change is Change.UNITS else (1.0, 1.0)
        self.constant_dtype = "torch.float64" if model.precision is Precision.DOUBLE else "torch.float32"
        self.dtype = "torch.float32" if model.precision is Precision.SINGLE else "torch.float64"

    def formula(self, formula: str, unit: float = 1.0) -> str:
        """In terms of func's own `t` and `y`, and multiplied by `unit`."""
        names = {name: f"y[{k}]" for k, name in enumerate(self.model.names)}
        if self.trial.change is Change.UNITS:
            names = {name: f"({entry} / {self.unit})" for name, entry in names.items()} | {"t": f"(t / {self.clock})"}
        formula = re.sub(r"positive\((\w+)\)", r"\1", formula)
        formula = substitute(formula if self.trial.is_precomputed else self.model.inline(formula), names)
        if self.model.precision is Precision.SINGLE_CONSTANTS:
            formula = formula.replace(" @ ", ".double() @ ")
        return formula if unit == 1 else f"{unit} * ({formula})"

    def constants(self) -> list[str]:
        model, used = self.model, self.model.names_in_use()
        zeros = [name for name in model.fitted if name not in model.direction()]
        fitted = f"torch.cat([p, p.new_zeros({len(zeros)})])" if zeros else "p"
        lines = [f"[{', '.join([*model.direction(), *zeros])}] = {fitted}"]
        if fixed := [name for name in model.constants if name in used and name not in model.fitted]:
            lines.append(f"{', '.join(fixed)} = {', '.join(str(model.constants[name]) for name in fixed)}")
        if self.trial.is_precomputed:
            lines += [f"{name} = {formula}" for name, formula in model.coefficients.items() if name in used]
        return lines

    def func(self) -> list[str]:
        lines, rows = ["def func(t, y):"], dict.fromkeys(self.model.names, "")
        for k, term in enumerate(self.model.terms):
            lines.append(f"    v{k} = {self.formula(term.rate, self.unit / self.clock)}  # {term.ingredient}")
            for name, multiple in term.changes:
                factor = "" if abs(multiple) == 1 else f"{abs(multiple)} * "
                rows[name] += f" {'+' if multiple > 0 else '-'} {factor}v{k}"
        return [*lines, f"    return [{', '.join(row.removeprefix(' +').strip() or '0.0' for row in rows.values())}]"]

    def event(self, trigger: Trigger) -> str:
        after = [f"y[{k}]" for k in range(len(self.model.states))]
        for name, formula in trigger.resets.items():
            after[self.model.names.index(name)] = self.formula(formula, self.unit)
        when = f"time={[self.clock * time for time in trigger.times]}"
        if function := trigger.spelling or trigger.function:
            when = f"lambda t, y: {self.formula(function)}, direction={trigger.direction}"
        return f"Event({when}, reset=lambda t, y: [{', '.join(after)}]),  # {trigger.ingredient}"

    def options(self) -> list[str]:
        model, trial = self.model, self.trial
        times = [0.0, *model.times, *([TAIL_LENGTH * model.times[-1]] if trial.change is Change.TAIL else [])]
        starts = ", ".join(self.formula(state.start, self.unit) for state in model.states)
        atol = [typed(trial.atol * self.unit * state.size) for state in model.states]
        lines = [
            f"y0 = stack([torch.as_tensor(x, dtype={self.dtype}) for x in [{starts}]])",
            f"t = {[self.clock * time for time in times]}",
            f"options = dict(method={trial.method!r}, sensitivity={trial.rule!r}, engine={trial.engine!r})",
            f"options.update(rtol={trial.rtol}, atol={atol if len(set(atol)) > 1 else atol[0]}, "
            f"max_steps={MAX_STEPS[trial.engine]})",
        ]
        if trial.change is Change.GLOBAL:
            lines.append("options['error_control'] = 'global'")
        if trial.change is Change.NONNEGATIVE:
            lines.append(f"options['nonnegative'] = {[name in model.amounts for name in model.names]}")
        if not model.is_ode:
            mass = model.mass() if model.capacitors else np.diag(model.mass())
            lines.append(f"options['mass'] = torch.tensor({mass.tolist()}, dtype={self.constant_dtype})")
        if model.triggers:
            lines += ["options['events'] = [", *(f"    {self.event(trigger)}" for trigger in model.triggers), "]"]
        return lines
