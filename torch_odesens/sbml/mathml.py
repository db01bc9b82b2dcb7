"""Turns libSBML's trees of MathML into formulas, with the calls of function definitions written out."""

import math
from collections.abc import Callable, Mapping
from decimal import Context, Decimal
from functools import reduce
from itertools import pairwise

import libsbml

from .formulas import (
    FALSE,
    ONE,
    TIME,
    TRIGONOMETRIC,
    TRUE,
    ZERO,
    Formula,
    apply,
    logarithm,
    number,
    ordered,
    piecewise,
    substitute,
    symbol,
)

DEEPEST_CALL = 100
# A function that calls another twice can double in size at each level.
LARGEST_FUNCTION, MOST_INLINED_OPERATIONS = 10_000, 1_000_000


def _types(prefix: str, names: Mapping[str, str]) -> dict[int, str]:
    return {getattr(libsbml, f"AST_{prefix}_{name.upper()}"): op for name, op in names.items()}


_UNARY = _types("FUNCTION", {name: name for name in (*TRIGONOMETRIC, "abs", "exp", "floor", "factorial")})
_UNARY |= _types("FUNCTION", {f"arc{name}": f"a{name}" for name in TRIGONOMETRIC} | {"ln": "log", "ceiling": "ceil"})
_UNARY[libsbml.AST_LOGICAL_NOT] = "not"
_RELATIONS = _types("RELATIONAL", {"lt": "lt", "leq": "le", "gt": "gt", "geq": "ge", "eq": "eq", "neq": "ne"})
# For any number of operands, each with its value for none.
_REDUCTIONS = {
    libsbml.AST_TIMES: ("mul", ONE),
    libsbml.AST_LOGICAL_AND: ("and", TRUE),
    libsbml.AST_LOGICAL_OR: ("or", FALSE),
    libsbml.AST_LOGICAL_XOR: ("xor", FALSE),
    libsbml.AST_FUNCTION_MAX: ("maximum", None),
    libsbml.AST_FUNCTION_MIN: ("minimum", None),
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: TRUE,
    libsbml.AST_CONSTANT_FALSE: FALSE,
    libsbml.AST_NAME_AVOGADRO: number(6.02214179e23),  # as SBML Level 3 fixes it
    libsbml.AST_NAME_TIME: TIME,
}


def _root(degree: Formula, x: Formula) -> Formula:
    if degree is number(2):
        return apply("sqrt", x)
    if degree.is_number and degree.value % 2 == 1:
        return apply("sign", x) * apply("pow", apply("abs", x), ONE / degree)
    return apply("pow", x, ONE / degree)


_BINARY: dict[int, Callable[[Formula, Formula], Formula]] = {
    libsbml.AST_MINUS: lambda a, b: a - b,
    libsbml.AST_DIVIDE: lambda a, b: a / b,
    libsbml.AST_POWER: lambda a, b: apply("pow", a, b),
    libsbml.AST_FUNCTION_POWER: lambda a, b: apply("pow", a, b),
    libsbml.AST_FUNCTION_ROOT: _root,
    libsbml.AST_FUNCTION_LOG: logarithm,
    libsbml.AST_FUNCTION_QUOTIENT: lambda a, b: apply("trunc", a / b),
    libsbml.AST_FUNCTION_REM: lambda a, b: apply("fmod", a, b),
    libsbml.AST_LOGICAL_IMPLIES: lambda a, b: ~a | b,
}


def rate_of(x: Formula) -> Formula:
    """The symbol for the derivative of a symbol by the time. That of any other formula has no meaning."""
    return symbol(("the rate", x.value if x.op == "symbol" else "an operand"))


def _number(node: libsbml.ASTNode) -> Formula:
    if node.getType() == libsbml.AST_REAL_E:
        # libSBML multiplies by the power of ten, which may miss the nearest float.
        return number(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent(), Context(traps=[]))))
    return number(node.getValue())


class MathReader:
    """Reads the formulas of one model."""

    def __init__(self, model: libsbml.Model) -> None:
        self._definitions = {f.getId(): f for f in model.getListOfFunctionDefinitions() if f.getBody() is not None}
        self._bodies: dict[str, Formula] = {}
        self._depth = self._inlined = 0

    def read(self, owner: libsbml.SBase | None, scope: Mapping[str, Formula] | None = None) -> Formula | None:
        """The math of an element, or None if there is no element or no math. `scope` has the local names."""
        if owner is None or owner.getMath() is None:
            return None
        try:
            return self._convert(owner.getMath(), scope or {})
        except (ValueError, NotImplementedError) as error:
            raise type(error)(f"in the {owner.getElementName()} at line {owner.getLine()}, {error}") from None

    def _convert(self, root: libsbml.ASTNode, scope: Mapping[str, Formula]) -> Formula:
        nodes, pending = [], [root]
        while pending:
            nodes.append(node := pending.pop())
            pending += map(node.getChild, range(node.getNumChildren()))
        stack: list[Formula] = []
        for node in reversed(nodes):
            first = len(stack) - node.getNumChildren()
            stack[first:] = [self._operation(node, stack[first:], scope)]
        return stack[0]

    def _operation(self, node: libsbml.ASTNode, args: list[Formula], scope: Mapping[str, Formula]) -> Formula:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return scope.get(node.getName()) or symbol(node.getName())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            return _number(node)
        if kind == libsbml.AST_PLUS:
            return sum(args[1:], args[0]) if args else ZERO
        if kind in _REDUCTIONS:
            op, neutral = _REDUCTIONS[kind]
            if operands := ([neutral] if neutral else []) + args:
                return reduce(lambda a, b: apply(op, a, b), operands)
        if kind in _RELATIONS:
            pairs = [apply(_RELATIONS[kind], a, b) for a, b in pairwise(args)]
            return reduce(Formula.__and__, pairs, TRUE)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return piecewise(args)
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), args)
        if len(args) == 2 and kind in _BINARY:
            return _BINARY[kind](*args)
        if len(args) == 1 and kind in _UNARY:
            return apply(_UNARY[kind], *args)
        if len(args) == 1 and kind == libsbml.AST_MINUS:
            return -args[0]
        if len(args) == 1 and kind == libsbml.AST_FUNCTION_RATE_OF:
            return rate_of(args[0])
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise NotImplementedError("delay() makes a delay differential equation, which is not supported")
        name = node.getName() or node.getOperatorName()
        raise NotImplementedError(f"the function {name} is not supported with these {len(args)} operands")

    def _call(self, name: str, args: list[Formula]) -> Formula:
        definition = self._definitions.get(name)
        if definition is None or definition.getNumArguments() != len(args):
            raise ValueError(f"there is no definition of a function {name} with {len(args)} arguments")
        # Before SBML had these functions, tools wrote a stand-in with an annotation.
        annotation = definition.getAnnotationString()
        if "sbml.org/annotations/distribution" in annotation:
            raise NotImplementedError(f"the function {name} draws random numbers, which is not supported")
        if "sbml.org/annotations/symbols" in annotation and "wiki/Derivative" in annotation and len(args) == 1:
            return rate_of(args[0])
        formal = [symbol(("argument", name, k)) for k in range(len(args))]
        if name not in self._bodies:
            self._depth += 1
            if self._depth > DEEPEST_CALL:
                raise ValueError(f"{name} calls itself, or calls are nested deeper than the limit of {DEEPEST_CALL}")
            scope = {definition.getArgument(k).getName(): x for k, x in enumerate(formal)}
            self._bodies[name] = self._convert(definition.getBody(), scope)
            self._depth -= 1
        size = len(ordered([self._bodies[name]]))
        self._inlined += size
        if size > LARGEST_FUNCTION or self._inlined > MOST_INLINED_OPERATIONS:
            raise ValueError(
                f"the calls of {name} exceed the limits of {LARGEST_FUNCTION:,} operations in one function and "
                f"{MOST_INLINED_OPERATIONS:,} in all calls"
            )
        meanings = dict(zip(formal, args, strict=True))
        meanings |= {rate_of(x): rate_of(arg) for x, arg in meanings.items()}
        return substitute([self._bodies[name]], meanings)[0]
