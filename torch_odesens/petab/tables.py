"""Reads tables as spreadsheets save them, and their cells as numbers, ids and formulas. An error names its row."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from ..sbml.documents import read_text
from ..sbml.formulas import Formula
from .expressions import ID, NUMBER, parse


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
        if not ID.fullmatch(self[column]):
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
                return parse(text)
        except ValueError as error:
            raise self._bad(column, str(error)) from None
        raise self._bad(column, "A value is missing")

    def formulas(self, column: str) -> list[Formula]:
        """Those of a list with semicolons."""
        return [self.formula(column, part.strip()) for part in self[column].split(";")] if self[column] else []

    def numbers(self, column: str) -> list[float]:
        formulas = self.formulas(column)
        if not all(NUMBER.fullmatch(part.strip()) for part in self[column].split(";") if formulas):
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
