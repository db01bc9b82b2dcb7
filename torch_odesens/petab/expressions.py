"""Turns the text of a PEtab formula into a formula. No text is run as Python.

The parser is that of the package petab. Its tree is read here, and not by way of sympy, which would work on a number
such as 1e999999999 without end, and cannot take a condition as a number.
"""

import re
from functools import lru_cache
from itertools import accumulate

from antlr4 import CommonTokenStream, InputStream, ParserRuleContext, TerminalNode
from petab.v1.math.sympify import MathErrorListener, PetabMathExprLexer, PetabMathExprParser

from ..sbml.formulas import FALSE, TIME, TRIGONOMETRIC, TRUE, Formula, apply, logarithm, number, piecewise, symbol

LONGEST_FORMULA = 100_000  # characters
DEEPEST_BRACKET = 100

NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE | re.ASCII)
ID = re.compile(r"[a-zA-Z_]\w*", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[-+]?[\d. ]*,\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)

_RESERVED = {"time": TIME, "true": TRUE, "false": FALSE}
_OPERATORS = {"*": "mul", "/": "div", "^": "pow", "&&": "and", "||": "or"}
_OPERATORS |= {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
# By name and number of arguments.
_FUNCTIONS = {(name, 1): name for name in (*TRIGONOMETRIC, "exp", "log", "log2", "log10", "sqrt", "abs", "sign")}
_FUNCTIONS |= {(f"arc{name}", 1): f"a{name}" for name in TRIGONOMETRIC}
_FUNCTIONS |= {("ln", 1): "log", ("pow", 2): "pow", ("min", 2): "minimum", ("max", 2): "maximum"}


def _word(text: str) -> Formula:
    return number(float(text)) if NUMBER.fullmatch(text) else _RESERVED.get(text) or symbol(text)


def _call(name: str, args: list[Formula]) -> Formula:
    if name == "piecewise" and len(args) % 2:
        return piecewise(args)
    if name == "log" and len(args) == 2:
        return logarithm(args[1], args[0])
    if (name, len(args)) not in _FUNCTIONS:
        raise ValueError(f"PEtab has no function {name} with {len(args)} arguments")
    return apply(_FUNCTIONS[name, len(args)], *args)


def _reduce(items: list[Formula | str]) -> list[Formula | str]:
    """What one rule of the grammar stands for. A list of arguments or an operator's sign stays as it is."""
    match items:
        case [str(word)] if NUMBER.fullmatch(word) or ID.fullmatch(word):
            return [_word(word)]
        case ["(", inner, ")"] | ["+", inner]:
            return [inner]
        case [str(name), "(", *args, ")"]:
            return [_call(name, [arg for arg in args if isinstance(arg, Formula)])]
        case ["-" | "!" as sign, Formula() as x]:
            return [-x if sign == "-" else ~x]
        case [Formula() as a, str(sign), Formula() as b] if sign != ",":
            return [a + b if sign == "+" else a - b if sign == "-" else apply(_OPERATORS[sign], a, b)]
    return items


def _convert(root: ParserRuleContext) -> Formula:
    nodes, pending = [], [root]
    while pending:
        nodes.append(node := pending.pop())
        pending += () if isinstance(node, TerminalNode) else node.children
    stack: list[list[Formula | str]] = []
    for node in reversed(nodes):
        first = len(stack) - node.getChildCount()
        items = [item for part in stack[first:] for item in part]
        stack[first:] = [[node.getText()] if isinstance(node, TerminalNode) else _reduce(items)]
    assert isinstance(stack[0][0], Formula)
    return stack[0][0]


@lru_cache(maxsize=4096)
def parse(text: str) -> Formula:
    """Raises a `ValueError` that says what to change."""
    if NUMBER.fullmatch(text) or ID.fullmatch(text):
        return _word(text)
    depths = accumulate(1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", text))
    if len(text) > LONGEST_FORMULA or max(depths, default=0) > DEEPEST_BRACKET:
        raise ValueError(f"The limits are {LONGEST_FORMULA:,} characters and {DEEPEST_BRACKET} nested brackets")
    if _DECIMAL_COMMA.fullmatch(text):
        raise ValueError("Write numbers with a decimal point, and no separator of thousands")
    lexer = PetabMathExprLexer(InputStream(text))
    parser = PetabMathExprParser(CommonTokenStream(lexer))
    for reader in lexer, parser:
        reader.removeErrorListeners()
        reader.addErrorListener(MathErrorListener())
    try:
        return _convert(parser.petabExpression())
    except RecursionError:
        raise ValueError("Its powers or signs are nested too deeply") from None
