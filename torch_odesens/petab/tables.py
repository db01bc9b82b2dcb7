"""Reads tables as spreadsheets save them, and their cells as numbers, ids and formulas. An error names its row."""

import csv
import io
import math
import re
import sys
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache, reduce
from pathlib import Path

import sympy
from petab.v1.math import sympify_petab

from ..sbml.documents import read_text
from ..sbml.formulas import FALSE, ONE, TIME, TRUE, Formula, apply, number, symbol, total, where

MOST_OPERATORS = 3_000
DEEPEST_BRACKET = 50
# PEtab's parser and sympy recurse along a sum, by at most this many calls for each term.
_CALLS_PER_OPERATOR = 12

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE | re.ASCII)
_ID = re.compile(r"[a-zA-Z_]\w*", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[-+]?[\d. ]*,\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
# By the name of sympy's class. Any other is the name of its operation, in lower case.
_OPERATIONS = {
    "StrictLessThan": "lt",
    "LessThan": "le",
    "StrictGreaterThan": "gt",
    "GreaterThan": "ge",
    "Equality": "eq",
    "Unequality": "ne",
    "Max": "maximum",
    "Min": "minimum",
}


def _operands(expression: sympy.Basic) -> list[sympy.Basic]:
    """Those of a sum or a product, which the parser nests in pairs."""
    operands = []
    while type(expression.args[0]) is type(expression):
        operands[:0], expression = expression.args[1:], expression.args[0]
    return [*expression.args, *operands]


def _from_sympy(expression: sympy.Basic) -> Formula:
    kind = type(expression).__name__
    if expression.is_Symbol:
        return TIME if str(expression) == "time" else symbol(str(expression))
    if not expression.args:
        return TRUE if expression is sympy.true else FALSE if expression is sympy.false else number(float(expression))
    if kind == "Add":
        return total((1, _from_sympy(term)) for term in _operands(expression))
    if kind == "Mul":
        result = ONE
        for factor in _operands(expression):
            is_divisor = factor.is_Pow and factor.args[1] == -1
            result = result / _from_sympy(factor.args[0]) if is_divisor else result * _from_sympy(factor)
        return result
    if kind == "Piecewise":
        result = number(math.nan)
        for value, condition in (pair.args for pair in reversed(expression.args)):
            result = where(_from_sympy(condition), _from_sympy(value), result)
        return result
    op, args = _OPERATIONS.get(kind, kind.lower()), [_from_sympy(arg) for arg in expression.args]
    if op == "log" and len(args) == 2:
        return apply("log10", args[0]) if args[1] is number(10) else apply("log", args[0]) / apply("log", args[1])
    if op == "ite":
        return where(*args)
    return apply(op, *args) if len(args) == 1 else reduce(lambda a, b: apply(op, a, b), args)


@lru_cache(maxsize=4096)
def _parse(text: str) -> Formula:
    if _NUMBER.fullmatch(text):
        return number(float(text))
    if _ID.fullmatch(text) and text not in ("time", "true", "false"):
        return symbol(text)
    if _DECIMAL_COMMA.fullmatch(text):
        raise ValueError("Write numbers with a decimal point, and no separator of thousands")
    depths = [0]
    for bracket in re.findall(r"[()]", text):
        depths.append(depths[-1] + (1 if bracket == "(" else -1))
    operators = len(re.findall(r"[-+*/^<>=!&|,]", text))
    if operators > MOST_OPERATORS or max(depths) > DEEPEST_BRACKET:
        raise ValueError(f"The limits are {MOST_OPERATORS:,} operators and {DEEPEST_BRACKET} nested brackets")
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + _CALLS_PER_OPERATOR * operators)
    try:
        # This is PEtab's own grammar. Unlike sympy's sympify, it runs no Python.
        return _from_sympy(sympify_petab(text, evaluate=False))
    except (TypeError, AssertionError, KeyError, OverflowError, RecursionError) as error:
        raise ValueError(f"It is not a formula of PEtab: {error}") from None
    finally:
        sys.setrecursionlimit(limit)


class Row:
    """One row of a table. A cell of a column that the table lacks is empty."""

    def __init__(self, path: Path, line: int, cells: dict[str, str]) -> None:
        self._path, self._line, self.cells = path, line, cells

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self._path}, row {self._line}: {problem.rstrip('.')}.")

    def __getitem__(self, column: str) -> str:
        """The text of a cell. PEtab lets NaN stand for an empty one."""
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    def _bad(self, column: str, advice: str) -> ValueError:
        text = self[column] if len(self[column]) < 80 else f"{self[column][:80]}..."
        return self.error(f"{column} is {repr(text) if text else 'empty'}. {advice}")

    def name(self, column: str, known: Collection[str] | None = None) -> str:
        """An id, which must be among the `known`, if those are given."""
        if known is not None and self[column] not in known:
            raise self._bad(column, "No table defines that id")
        if not _ID.fullmatch(self[column]):
            raise self._bad(column, "It must be an id: letters, digits and underscores, with no digit first")
        return self[column]

    def choice(self, column: str, choices: Collection[str], default: str = "") -> str:
        text = self[column] or default
        if text not in choices:
            raise self._bad(column, f"It must be one of {', '.join(choices)}")
        return text

    def formula(self, column: str, text: str | None = None) -> Formula:
        """The cell as a formula, or the part `text` of it."""
        text = self[column] if text is None else text
        try:
            if text:
                return _parse(text)
        except ValueError as error:
            raise self._bad(column, str(error)) from None
        raise self._bad(column, "A value is missing")

    def formulas(self, column: str) -> list[Formula]:
        """Those of a list with semicolons."""
        return [self.formula(column, part.strip()) for part in self[column].split(";")] if self[column] else []

    def numbers(self, column: str) -> list[float]:
        formulas = self.formulas(column)
        if not all(_NUMBER.fullmatch(part.strip()) for part in self[column].split(";") if formulas):
            raise self._bad(column, "It must be a number")
        return [formula.value for formula in formulas]

    def number(self, column: str, default: float | None = None) -> float:
        numbers = self.numbers(column) or ([] if default is None else [default])
        if len(numbers) != 1:
            raise self._bad(column, "It must be one number")
        return numbers[0]


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with its number and its trimmed cells."""
    reader = csv.reader(io.StringIO(read_text(path), newline=""), delimiter="\t", strict=True)
    try:
        for line, cells in enumerate(reader, 1):
            cells = [cell.strip().strip("\u200b\x1a") for cell in cells]
            if any(cells):
                yield line, cells
    except csv.Error as error:
        raise ValueError(f"{path}, row {reader.line_num}: {error}. Check its quotation marks.") from None


def read_table(paths: Sequence[Path], required: Sequence[str], optional: Sequence[str] = ()) -> list[Row]:
    """The rows of all the files. A column that is nearly one of those named is refused, since it would be ignored."""
    spellings = {name.lower(): name for name in (*required, *optional)}
    rows = []
    for path in paths:
        lines = _lines(path)
        line, header = next(lines, (1, []))
        for name in filter(None, header):
            spelling = spellings.get(re.sub(r"[ _]", "", name.lower()), name)
            if header.count(name) > 1 or spelling != name:
                raise Row(path, line, {}).error(f"the column {name} must be there once, and be spelled {spelling}")
        if missing := [name for name in required if name not in header]:
            problem = f"the column {missing[0]} is missing. The first row must name the columns, with tabs between them"
            raise Row(path, line, {}).error(problem)
        for line, cells in lines:
            rows.append(Row(path, line, {name: cell for name, cell in zip(header, cells, strict=False) if name}))
            if any(cell for k, cell in enumerate(cells) if k >= len(header) or not header[k]):
                raise rows[-1].error("it has a cell in a column without a name")
    return rows
