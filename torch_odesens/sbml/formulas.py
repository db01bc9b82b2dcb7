"""The formulas of a file, as a graph of scalar operations, and their evaluation by torch.

Equal formulas are one object, and what involves only numbers is computed as the formula is built. Nothing here
recurses, so a formula may be of any depth.
"""

from __future__ import annotations

import math
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

# Python's operators take numbers as they are, and the solver compiles a known exponent to products and roots.
_ARITHMETIC = {"mul": operator.mul, "div": operator.truediv, "pow": operator.pow}
COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
_LOGIC = {name: getattr(torch, f"logical_{name}") for name in ("and", "or", "xor", "not")}
_SINGULAR = ("log", "log10", "log2", "sqrt", "asin", "acos", "acosh", "atanh", "fmod")
_REGULAR = ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asinh", "abs", "maximum", "minimum", "where")
STEPS = ("floor", "ceil", "trunc", "sign")
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **_ARITHMETIC,
    **COMPARISONS,
    **_LOGIC,
    **{name: getattr(torch, name) for name in (*_SINGULAR, *_REGULAR, *STEPS)},
    "factorial": lambda x: torch.lgamma(x + 1).exp(),
    "indicator": lambda x: x.to(torch.float64),
}
TRIGONOMETRIC = [name + end for name in ("sin", "cos", "tan", "sec", "csc", "cot") for end in ("", "h")]
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_OF_RECIPROCALS = {f"a{name}": f"a{other}" for name, other in _RECIPROCALS.items()}
# `a + b + c` is one sum up to this many terms, which keeps the building of a long one linear in time.
_LONGEST_CHAIN = 64
_KNOWN: weakref.WeakValueDictionary[Hashable, Formula] = weakref.WeakValueDictionary()


class Formula:
    """A node of the graph. Build one with `number`, `symbol`, `apply`, `total` or Python's operators.

    Attributes:
        op: "number", "symbol", "sum", or a key of `OPERATIONS`.
        value: a number's value, a symbol's name, or the weights of a sum's `args`.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Formula, ...]
    value: Any

    def __new__(cls, op: str, args: tuple[Formula, ...] = (), value: Hashable = None) -> Formula:
        key = op, args, value if value == value else "nan"
        node = _KNOWN.get(key)
        if node is None:
            node = _KNOWN[key] = super().__new__(cls)
            node.op, node.args, node.value = op, args, value
        return node

    def __reduce__(self) -> tuple[Callable[..., Formula], tuple[object]]:
        places = {node: k for k, node in enumerate(ordered([self]))}
        return _restore, ([(node.op, [places[arg] for arg in node.args], node.value) for node in places],)

    @property
    def is_number(self) -> bool:
        return self.op == "number"

    @property
    def is_condition(self) -> bool:
        return self.op in COMPARISONS or self.op in _LOGIC

    def _terms(self) -> list[tuple[float, Formula]]:
        if self.op == "sum" and len(self.args) < _LONGEST_CHAIN:
            return list(zip(self.value, self.args, strict=True))
        return [(1.0, self)]

    def __add__(self, other: Formula | float) -> Formula:
        return total([*self._terms(), (1.0, other)])

    def __sub__(self, other: Formula | float) -> Formula:
        return total([*self._terms(), (-1.0, other)])

    def __neg__(self) -> Formula:
        return total([(-1.0, self)])

    def __mul__(self, other: Formula | float) -> Formula:
        return apply("mul", self, other)

    def __truediv__(self, other: Formula | float) -> Formula:
        return apply("div", self, other)

    def __and__(self, other: Formula) -> Formula:
        return apply("and", self, other)

    def __or__(self, other: Formula) -> Formula:
        return apply("or", self, other)

    def __invert__(self) -> Formula:
        return apply("not", self)


def _restore(nodes: list[tuple[str, list[int], Hashable]]) -> Formula:
    made: list[Formula] = []
    for op, places, value in nodes:
        made.append(Formula(op, tuple(made[k] for k in places), value))
    return made[-1]


def number(value: float) -> Formula:
    return Formula("number", (), float(value))


def symbol(name: Hashable) -> Formula:
    """Ids of a file are strings. Names that the library makes up are tuples, so the two never clash."""
    return Formula("symbol", (), name)


ZERO = FALSE = number(0)
ONE = TRUE = number(1)
TIME = symbol(("time",))


def as_value(x: Formula | float) -> Formula:
    """A condition counts as 1 or 0."""
    if not isinstance(x, Formula):
        return number(x)
    return Formula("indicator", (x,)) if x.is_condition else x


def as_condition(x: Formula | float) -> Formula:
    """A value counts as true unless it is 0."""
    x = as_value(x)
    if x.op == "indicator":
        return x.args[0]
    return number(x.value != 0) if x.is_number else Formula("ne", (x, ZERO))


def total(terms: Iterable[tuple[float, Formula | float]]) -> Formula:
    """The sum of weight times term. Like terms are netted, so a catalyst's rate leaves no trace in its slope."""
    weights: dict[Formula, float] = {}
    offset = 0.0
    for weight, given in terms:
        term = as_value(given)
        if term.is_number:
            offset += weight * term.value
        else:
            weights[term] = weights.get(term, 0.0) + weight
    weights = {term: weight for term, weight in weights.items() if weight != 0}
    if offset != 0 or not weights:
        weights[number(offset)] = 1.0
    if list(weights.values()) == [1.0]:
        return next(iter(weights))
    return Formula("sum", tuple(weights), tuple(weights.values()))


def apply(op: str, *given: Formula | float) -> Formula:
    """An operation of `OPERATIONS`, or a reciprocal trigonometric function, on its operands."""
    if op in _RECIPROCALS:
        return ONE / apply(_RECIPROCALS[op], *given)
    if op in _OF_RECIPROCALS:
        return apply(_OF_RECIPROCALS[op], ONE / given[0])
    conditions = len(given) if op in _LOGIC else op in ("where", "indicator")
    args = tuple(as_condition(x) if k < conditions else as_value(x) for k, x in enumerate(given))
    simpler = _simplified(op, args)
    if simpler is not None:
        return simpler
    if not all(arg.is_number for arg in args):
        return Formula(op, args)
    result = OPERATIONS[op](*(torch.tensor(arg.value, dtype=torch.float64) for arg in args))
    return number(result.round().item() if op == "factorial" and args[0].value % 1 == 0 else result.item())


def _simplified(op: str, args: tuple[Formula, ...]) -> Formula | None:
    first, last = args[0], args[-1]
    if op == "where" and (first.is_number or args[1] is last):
        return last if first is FALSE else args[1]
    if op in ("div", "pow") and last is ONE:
        return first
    for known, other in (first, last), (last, first):
        if known.is_number and not other.is_number:
            if op in ("mul", "and") and known in (ZERO, ONE):
                return other if known is ONE else ZERO
            if op == "or":
                return TRUE if known is TRUE else other
            if op == "xor":
                return ~other if known is TRUE else other
    return None


def where(condition: Formula, chosen: Formula | float, other: Formula | float) -> Formula:
    return apply("where", condition, chosen, other)


def piecewise(args: Sequence[Formula]) -> Formula:
    """Values and their conditions in turn, and then any value for the other cases. The first that holds counts."""
    result = args[-1] if len(args) % 2 else number(math.nan)
    for k in reversed(range(len(args) // 2)):
        result = where(args[2 * k + 1], args[2 * k], result)
    return result


def logarithm(base: Formula, x: Formula) -> Formula:
    exact = {number(2): "log2", number(10): "log10"}.get(base)
    return apply(exact, x) if exact else apply("log", x) / apply("log", base)


def ordered(
    formulas: Iterable[Formula], parts: Callable[[Formula], Sequence[Formula]] = operator.attrgetter("args")
) -> list[Formula]:
    """The formulas and all their `parts`, each once and after its own parts."""
    done: dict[Formula, None] = {}
    begun: set[Formula] = set()
    pending = [(formula, False) for formula in formulas][::-1]
    while pending:
        node, is_complete = pending.pop()
        if is_complete:
            done[node] = None
        elif node not in begun:
            begun.add(node)
            pending.append((node, True))
            pending += [(part, False) for part in reversed(parts(node))]
        elif node not in done:
            path = [step for step, is_open in pending if is_open]
            names = [step.value for step in path[path.index(node) :] if isinstance(step.value, str)]
            raise ValueError(f"These are defined in terms of themselves: {', '.join(names)}. Break the circle.")
    return list(done)


def symbols_in(formulas: Iterable[Formula]) -> list[Formula]:
    return [node for node in ordered(formulas) if node.op == "symbol"]


def rebuilt(node: Formula, args: Sequence[Formula]) -> Formula:
    """The operation of `node` on other operands."""
    if tuple(args) == node.args:
        return node
    return total(zip(node.value, args, strict=True)) if node.op == "sum" else apply(node.op, *args)


def substitute(formulas: Iterable[Formula], meanings: Mapping[Formula, Formula], nested: bool = False) -> list[Formula]:
    """Replace the keys of `meanings`, all at once. With `nested`, replace those within the meanings too."""

    def parts(node: Formula) -> Sequence[Formula]:
        if node not in meanings:
            return node.args
        return [meanings[node]] if nested else []

    formulas = list(formulas)
    new: dict[Formula, Formula] = {}
    for node in ordered(formulas, parts):
        if node in meanings:
            new[node] = as_value(new[meanings[node]] if nested else meanings[node])
        else:
            new[node] = rebuilt(node, [new[arg] for arg in node.args])
    return [new[formula] for formula in formulas]


def _has_pole(node: Formula) -> bool:
    """Whether its value or its slope may not be finite for some finite operands."""
    if node.op in ("div", "pow") and node.args[1].is_number:
        return node.op == "pow" and not (node.args[1].value >= 0 and node.args[1].value % 1 == 0)
    return node.op in ("div", "pow", *_SINGULAR)


def shielded(formulas: Sequence[Formula]) -> list[Formula]:
    """The same values, in a form that autograd can differentiate.

    A branch that is not taken gets a zero cotangent, which its infinite slope turns into NaN, as in
    `where(b > 0, a / b, 0)`. So such a branch reads its symbols through the same condition.
    The solver needs no such help.
    """
    new: dict[Formula, Formula] = {}
    singular: set[Formula] = set()
    for node in ordered(formulas):
        args = [new[arg] for arg in node.args]
        if node.op == "where":
            for k, is_taken in (1, args[0]), (2, ~args[0]):
                if node.args[k] in singular:
                    [args[k]] = substitute([args[k]], {x: where(is_taken, x, 1) for x in symbols_in([args[k]])})
        if _has_pole(node) or (not node.is_condition and not singular.isdisjoint(node.args)):
            singular.add(node)
        new[node] = rebuilt(node, args)
    return [new[formula] for formula in formulas]


def require_values(formulas: Iterable[Formula], known: Iterable[Formula]) -> None:
    """Refuse formulas that read a symbol which is not `known`."""
    missing = set(symbols_in(formulas)).difference(known)
    if missing:
        names = sorted(x.value if isinstance(x.value, str) else " of ".join(map(str, x.value)) for x in missing)
        raise ValueError(f"The model needs a value for {', '.join(names)}, and none is given.")


def _weighted_sum(weights: tuple[float, ...], first: Tensor, *others: Tensor) -> Tensor:
    result = first if weights[0] == 1 else -first if weights[0] == -1 else weights[0] * first
    for weight, term in zip(weights[1:], others, strict=True):
        result = result + term if weight == 1 else result - term if weight == -1 else result + weight * term
    return result


def _as_tensor(x: Tensor | float) -> Tensor:
    if isinstance(x, Tensor):
        return x
    zero = torch.zeros((), dtype=torch.float64)
    return zero + x if x else zero


class Program:
    """Formulas as a torch function, with one call for each operation.

    That is the form which the solver guards and compiles best: it packs like operations into loops itself, and there is
    no index tensor whose values it would have to check.

    Args:
        formulas: N results. They are all conditions, or else are taken as values.
        inputs: for each argument after the time, the symbols that its last axis holds.
    """

    def __init__(self, formulas: Sequence[Formula], inputs: Sequence[Sequence[Formula]]) -> None:
        if not all(formula.is_condition for formula in formulas):
            formulas = [as_value(formula) for formula in formulas]
        nodes = ordered(formulas)
        read = set(nodes)
        self._reads = [not read.isdisjoint(symbols) for symbols in inputs]
        given = [TIME, *(x for symbols, is_read in zip(inputs, self._reads, strict=True) if is_read for x in symbols)]
        require_values(formulas, given)
        numbers, steps = [node for node in nodes if node.is_number], [node for node in nodes if node.args]
        places = {node: k for k, node in enumerate([*numbers, *given, *steps])}
        self._numbers = [node.value for node in numbers]
        self._steps = [(node.op, node.value, [places[arg] for arg in node.args]) for node in steps]
        self._results = [places[formula] for formula in formulas]

    def __call__(self, t: Tensor | float, *args: Tensor) -> Tensor:
        """The results as `[N]`. With times `[T]`, arguments may have that axis too, and so do results that read it."""
        values: list[Any] = [*self._numbers, t]
        for arg, is_read in zip(args, self._reads, strict=True):
            if is_read:
                values += arg.unbind(-1)
        for op, weights, places in self._steps:
            operands = [values[k] for k in places]
            if op == "sum":
                values.append(_weighted_sum(weights, *operands))
            elif op in _ARITHMETIC or op in COMPARISONS:
                values.append(OPERATIONS[op](*operands))
            else:
                values.append(OPERATIONS[op](*map(_as_tensor, operands)))
        tensors = {k: _as_tensor(values[k]) for k in dict.fromkeys(self._results)}
        results = [tensors[k] for k in self._results]
        if not results:
            return torch.zeros(0, dtype=torch.float64)
        if isinstance(t, Tensor) and t.dim():
            return torch.stack(torch.broadcast_tensors(*results), -1)
        return torch.stack(results)
