"""Reads the files of a problem, in version 1 or 2 of PEtab, into one form. All ids are checked here."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jsonschema
import yaml
from petab.v1.yaml import validate_yaml_syntax

from ..sbml.documents import read_text
from ..sbml.equations import Equations, Meanings
from ..sbml.formulas import TIME, Formula, substitute, symbol, symbols_in
from .priors import Prior, prior_of_version_1, prior_of_version_2
from .tables import Row, read_table

LONGEST_YAML = 1_000_000
# The base of each scale's logarithm.
BASES = {"lin": None, "log": math.e, "log10": 10.0}
_TRUTH = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}


class Parameter(NamedTuple):
    """A row of the parameter table. The numbers are not on its scale."""

    name: str
    scale: str
    lower: float
    upper: float
    nominal: float
    is_estimated: bool
    prior: Prior | None


class Period(NamedTuple):
    """From the time `start`, which is -inf for a pre-equilibration, these symbols have these values."""

    start: float
    changes: tuple[tuple[Formula, Formula], ...]


class Observable(NamedTuple):
    """`placeholders` has the symbols that each of the two columns of a measurement fills in."""

    formula: Formula
    noise: Formula
    scale: str
    is_laplace: bool
    placeholders: dict[str, list[Formula]]


class Measurement(NamedTuple):
    observable: str
    experiment: str
    time: float
    value: float
    overrides: Meanings


def on_scale(value: float, scale: str) -> float:
    if scale == "lin" or value != value:
        return value
    return (math.log10 if scale == "log10" else math.log)(value) if value > 0 else -math.inf


def _read_yaml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        # Aliases can stand for a tree of any size.
        if len(text) > LONGEST_YAML or any(isinstance(token, yaml.AliasToken) for token in yaml.scan(text)):
            raise ValueError(f"it has aliases, or more than the limit of {LONGEST_YAML:,} characters")
        content = yaml.safe_load(text)
        if not isinstance(content, dict) or "format_version" not in content:
            raise ValueError("it has no format_version")
        validate_yaml_syntax(content)
    except (yaml.YAMLError, jsonschema.ValidationError, ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not the YAML file of a PEtab problem: {getattr(error, 'message', error)}."
        ) from None
    return content


def _add(table: dict[Any, Any], key: object, value: object, row: Row) -> None:
    if key in table:
        raise row.error(f"{key.value if isinstance(key, Formula) else key} is given twice")
    table[key] = value


class Definition:
    """A problem as its files define it.

    Attributes:
        experiments: the periods of each, in order. In version 1, its name is that of its conditions.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._content = path, _read_yaml(path)
        self.version = int(str(self._content["format_version"]).split(".")[0])
        self.equations = Equations(self._read_header())
        self._aliases: Meanings = {}
        self._given: dict[Formula, Row] = {}  # what the parameter and condition tables give values to
        self._unread: dict[Formula, Row] = {}  # those of them that no formula has read yet
        self.parameters: list[Parameter] = []
        self.observables: dict[str, Observable] = {}
        self.experiments: dict[str, list[Period]] = {}
        self.measurements: list[Measurement] = []
        self._read_mapping()
        self._read_parameters()
        conditions = self._read_conditions()
        self._read_experiments(conditions)
        self._read_observables()
        self._read_measurements(conditions)
        for x, row in self._unread.items():
            raise row.error(f"the id {x.value} is unknown: it is not in the model, and no formula reads it")

    def _read_header(self) -> Path:
        """Gives the model's file."""
        content = self._content
        for name, extension in content.get("extensions", {}).items():
            if extension.get("required", True):
                raise NotImplementedError(f"{self._path} needs the PEtab extension {name}, which is not supported.")
        if self.version == 1:
            content["parameter_files"] = content["parameter_file"]
            for problem in content["problems"]:
                for key, names in problem.items():
                    content[key] = list(dict.fromkeys([*content.get(key, []), *names]))
        for model in content.get("model_files", {}).values():
            if model["language"].lower() != "sbml":
                raise NotImplementedError(f"{self._path}: models in {model['language']} are not supported, only SBML.")
            content.setdefault("sbml_files", []).append(model["location"])
        if len(self._files("sbml")) != 1:
            raise NotImplementedError(f"{self._path}: a problem must have one model. Several are not supported.")
        return self._files("sbml")[0]

    def _files(self, kind: str) -> list[Path]:
        names = self._content.get(f"{kind}_files", [])
        names = [names] if isinstance(names, str) else names
        if urls := [name for name in names if "://" in name]:
            raise NotImplementedError(f"{self._path}: files are not downloaded. Save {urls[0]} and name that file.")
        return [self._path.parent / name.replace("\\", "/") for name in names]

    def _is_in_model(self, x: Formula) -> bool:
        return x.value in self.equations.kept or x in self.equations.rules

    def symbol(self, name: str) -> Formula:
        """That of a PEtab id, which the mapping table may make an alias of one in the model."""
        return self._aliases.get(symbol(name), symbol(name))

    def _resolved(self, row: Row, formula: Formula, own: Iterable[Formula] = ()) -> Formula:
        """With the aliases replaced. It may read the model, the parameters, the conditions' targets and `own`."""
        if formula.is_number:
            return formula
        [formula] = substitute([formula], self._aliases)
        for x in set(symbols_in([formula])).difference(own):
            self._unread.pop(x, None)
            if not (x is TIME or x in self._given or self._is_in_model(x)):
                raise row.error(f"the id {x.value} is unknown. Add it to the model or to the parameter table")
        return formula

    def _target(self, row: Row, name: str) -> Formula:
        x = self.symbol(name)
        if x in self.equations.algebraic or (self._is_in_model(x) and x.value not in self.equations.kept):
            raise row.error(f"{name} cannot be set, since a rule or a kinetic law of the model gives it")
        return x

    def _read_mapping(self) -> None:
        for row in read_table(self._files("mapping"), ["petabEntityId", "modelEntityId"]):
            if row["modelEntityId"]:
                if not self._is_in_model(symbol(row["modelEntityId"])):
                    raise row.error(f"the model has no {row['modelEntityId']}")
                _add(self._aliases, symbol(row.name("petabEntityId")), symbol(row["modelEntityId"]), row)

    def _read_parameters(self) -> None:
        own = ["parameterScale"] if self.version == 1 else []
        priors = ["objectivePriorType", "objectivePriorParameters", "priorDistribution", "priorParameters"]
        required = ["parameterId", "estimate", "lowerBound", "upperBound", *own]
        rows = read_table(self._files("parameter"), required, ["nominalValue", *priors])
        has_priors = any(row["priorDistribution"] for row in rows)
        for row in rows:
            name = row.name("parameterId")
            _add(self._given, self._target(row, name), row, row)
            is_estimated = _TRUTH.get(row["estimate"].lower())
            if is_estimated is None:
                raise row.error(f"estimate is {row['estimate']!r}. It must be 1, 0, true or false")
            if not is_estimated:
                self.parameters.append(
                    Parameter(name, "lin", math.nan, math.nan, row.number("nominalValue"), False, None)
                )
                continue
            scale = row.choice("parameterScale", BASES) if self.version == 1 else "lin"
            bounds, nominal = (row.number("lowerBound"), row.number("upperBound")), row.number("nominalValue", math.nan)
            if bounds[0] > bounds[1] or (scale != "lin" and (bounds[0] < 0 or nominal < 0)):
                raise row.error("the bounds must be in order, and no value may be negative on a logarithmic scale")
            if self.version == 1:
                prior = prior_of_version_1(row, bounds, (on_scale(bounds[0], scale), on_scale(bounds[1], scale)))
            else:
                prior = prior_of_version_2(row, bounds) if has_priors else None
            self.parameters.append(Parameter(name, scale, *bounds, nominal, True, prior))

    def _read_conditions(self) -> dict[str, Meanings]:
        conditions: dict[str, Meanings] = {}
        cells: list[tuple[Row, str, str]] = []  # the row, the target, and the column of its value
        if self.version == 1:
            for row in read_table(self._files("condition"), ["conditionId"], ["conditionName"]):
                _add(conditions, row.name("conditionId"), {}, row)
                cells += [(row, x, x) for x in row.cells if x not in ("conditionId", "conditionName") and row[x]]
        else:
            for row in read_table(self._files("condition"), ["conditionId", "targetId", "targetValue"]):
                conditions.setdefault(row.name("conditionId"), {})
                cells.append((row, row.name("targetId"), "targetValue"))
        targets = {self._target(row, name): row for row, name, _ in reversed(cells)}
        for x, row in targets.items():
            if x in self._given:
                raise row.error(f"{x.value} is set here and in the parameter table. Keep one of the two")
        self._given |= targets
        self._unread = {x: row for x, row in self._given.items() if not self._is_in_model(x)}
        for row, name, column in cells:
            _add(conditions[row["conditionId"]], self.symbol(name), self._resolved(row, row.formula(column)), row)
        return conditions

    def _read_experiments(self, conditions: Mapping[str, Meanings]) -> None:
        changes: dict[str, dict[float, Meanings]] = defaultdict(dict, {"": {0.0: {}}})  # "" is the model as it is
        for row in read_table(self._files("experiment"), ["experimentId", "time", "conditionId"]):
            if row.number("time") == math.inf:
                raise row.error("a period cannot start at an infinite time")
            period = changes[row.name("experimentId")].setdefault(row.number("time"), {})
            for x, value in conditions[row.name("conditionId", conditions)].items() if row["conditionId"] else ():
                _add(period, x, value, row)
        for name, periods in changes.items():
            if list(periods) == [-math.inf]:
                periods[0.0] = {}
            self.experiments[name] = [Period(start, tuple(periods[start].items())) for start in sorted(periods)]

    def _placeholders(self, row: Row, kind: str, formulas: Iterable[Formula]) -> list[Formula]:
        if self.version == 2:
            return row.formulas(f"{kind}Placeholders")
        pattern = re.compile(rf"{kind}Parameter([1-9]\d{{0,3}})_{row['observableId']}")
        found = [int(match[1]) for x in symbols_in(formulas) if (match := pattern.fullmatch(str(x.value)))]
        return [symbol(f"{kind}Parameter{k + 1}_{row['observableId']}") for k in range(max(found, default=0))]

    def _read_observables(self) -> None:
        optional = ["observableTransformation", "noiseDistribution", "observablePlaceholders", "noisePlaceholders"]
        rows: dict[Formula, Row] = {}
        for row in read_table(
            self._files("observable"), ["observableId", "observableFormula", "noiseFormula"], optional
        ):
            _add(rows, symbol(row.name("observableId")), row, row)
        # An id that the model or a table has too keeps that meaning.
        others = [x for x in rows if not self._is_in_model(x) and x not in self._given and x not in self._aliases]
        formulas, noises, placeholders = {}, {}, {}
        for x, row in rows.items():
            pair = row.formula("observableFormula"), row.formula("noiseFormula")
            placeholders[x] = {
                f"{kind}Parameters": self._placeholders(row, kind, pair) for kind in ("observable", "noise")
            }
            own = [*others, *(y for group in placeholders[x].values() for y in group)]
            formulas[x], noises[x] = (self._resolved(row, formula, own) for formula in pair)
        for x, row in rows.items():
            try:
                formula, noise = substitute([formulas[x], noises[x]], {y: formulas[y] for y in others}, nested=True)
            except ValueError as error:
                raise row.error(str(error)) from None
            for part in formula, noise:  # Another observable's placeholders have no values here.
                self._resolved(row, part, [y for group in placeholders[x].values() for y in group])
            choices = ["normal", "laplace"] + ["log-normal", "log-laplace"] * (self.version == 2)
            prefix, _, family = row.choice("noiseDistribution", choices, "normal").rpartition("-")
            scale = row.choice("observableTransformation", BASES if self.version == 1 else ["lin"], "lin")
            self.observables[x.value] = Observable(
                formula, noise, prefix or scale, family == "laplace", placeholders[x]
            )

    def _experiment(self, row: Row, conditions: Mapping[str, Meanings]) -> str:
        if self.version == 2:
            return row["experimentId"] and row.name("experimentId", self.experiments)
        starts = {"preequilibrationConditionId": -math.inf} if row["preequilibrationConditionId"] else {}
        names = {
            start: row.name(column, conditions) for column, start in (starts | {"simulationConditionId": 0.0}).items()
        }
        name = ", then ".join(names.values())
        if name not in self.experiments:
            self.experiments[name] = [Period(start, tuple(conditions[x].items())) for start, x in names.items()]
        return name

    def _read_measurements(self, conditions: Mapping[str, Meanings]) -> None:
        required = ["observableId", "time", "measurement"] + ["simulationConditionId"] * (self.version == 1)
        optional = ["observableParameters", "noiseParameters", "preequilibrationConditionId", "experimentId"]
        for row in read_table(self._files("measurement"), required, optional):
            name, experiment = row.name("observableId", self.observables), self._experiment(row, conditions)
            time, value, observable = row.number("time"), row.number("measurement"), self.observables[name]
            start = next(period.start for period in self.experiments[experiment] if period.start > -math.inf)
            if time < start:
                raise row.error(f"the time is before its experiment starts, at {start:g}")
            if not math.isfinite(on_scale(value, observable.scale)):
                raise row.error(
                    "the measurement must be finite, and positive if its observable is on a logarithmic scale"
                )
            overrides: Meanings = {}
            for column, placeholders in observable.placeholders.items():
                given = row.formulas(column)
                if len(given) != len(placeholders):
                    raise row.error(
                        f"{column} has {len(given)} entries, and {name} has {len(placeholders)} placeholders"
                    )
                overrides |= {x: self._resolved(row, formula) for x, formula in zip(placeholders, given, strict=True)}
            self.measurements.append(Measurement(name, experiment, time, value, overrides))
        if not self.measurements:
            raise ValueError(f"{self._path}: the measurement table has no rows.")
