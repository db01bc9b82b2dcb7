"""Makes a finding as small as it can be while it keeps its verdict."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from .judge import Ruling
from .model import NAME, Model, Precision
from .trials import Case, Change, Trial, suits

T = TypeVar("T")


def shrink(
    case: Case, ruling: Ruling, judge: Callable[[Case], Iterable[Ruling]], seconds: float
) -> tuple[Case, Ruling]:
    """The smallest case found in about `seconds` that gets the same verdict on the same subject, and its ruling."""
    deadline = time.monotonic() + seconds
    case = replace(case, trials=(ruling.trial,))
    position, has_shrunk = 0, False
    while time.monotonic() < deadline:
        candidates = list(_smaller_cases(case))
        if position >= len(candidates):
            if not has_shrunk:
                break
            position, has_shrunk = 0, False
            continue
        [again] = judge(candidates[position])
        if (again.verdict, again.subject) == (ruling.verdict, ruling.subject):
            case, ruling, has_shrunk = candidates[position], again, True
        else:
            position += 1
    return case, ruling


def _smaller_cases(case: Case) -> Iterator[Case]:
    [trial] = case.trials
    pairs = [(case.model, simpler) for simpler in _simpler_trials(trial)]
    pairs += [(smaller, trial) for smaller in _smaller_models(case.model)]
    for model, other in pairs:
        losses = [tuple(name for name in loss if name in model.names) for loss in other.losses]
        other = replace(other, losses=tuple(loss or (model.names[0],) for loss in losses))
        if (model, other) != (case.model, trial) and suits(other.change, model):
            yield Case(case.seed, model, (other,))


def _simpler_trials(trial: Trial) -> Iterator[Trial]:
    yield replace(trial, order=max(trial.order - 1, 0))
    yield replace(trial, engine="native")
    yield replace(trial, change=Change.NONE)
    yield replace(trial, is_precomputed=False)
    yield replace(trial, reads_all_times=False)
    for loss in trial.losses:
        yield replace(trial, losses=(loss,))


def _without_each(items: tuple[T, ...]) -> list[tuple[T, ...]]:
    return [items[:k] + items[k + 1 :] for k in range(len(items))]


def _smaller_models(model: Model) -> Iterator[Model]:
    """Each is still well posed: it has a term, an output and a fitted constant, and each state that it reads."""
    models = [_without_state(model, name) for name in reversed(model.names)]
    models += [replace(model, triggers=rest) for rest in _without_each(model.triggers)]
    models += [replace(model, terms=rest) for rest in _without_each(model.terms)]
    models += [replace(model, times=rest) for rest in _without_each(model.times)]
    models += [replace(model, fitted=rest) for rest in _without_each(model.fitted)]
    models.append(replace(model, precision=Precision.DOUBLE))
    for name in sorted(model.names_in_use() & set(model.constants)):
        models.append(replace(model, constants={**model.constants, name: float(f"{model.constants[name]:.1g}")}))
    return (smaller for smaller in models if smaller.terms and smaller.times and smaller.direction())


def _without_state(model: Model, name: str) -> Model:
    """Without whatever reads the state, either."""
    reads = lambda *formulas: name in NAME.findall(" ".join(formulas))
    terms = [replace(term, changes=tuple(x for x in term.changes if x[0] != name)) for term in model.terms]
    return replace(
        model,
        states=tuple(state for state in model.states if state.name != name),
        terms=tuple(term for term in terms if term.changes and not reads(term.rate)),
        triggers=tuple(x for x in model.triggers if not reads(x.function, x.spelling, *x.resets, *x.resets.values())),
        capacitors=tuple(capacitor for capacitor in model.capacitors if name not in capacitor),
    )
