"""The priors of a parameter table, as formulas for the negative logarithms of their densities."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from scipy import stats

from ..sbml.formulas import ZERO, Formula, apply, number, symbol
from .tables import Row


class _Family(NamedTuple):
    """Its number of parameters; SciPy's distribution with those; and -log(density) at v, but for a constant."""

    arity: int
    distribution: Callable[..., Any]
    kernel: Callable[..., Formula]


def _log(v: Formula) -> Formula:
    return apply("log", v)


def _square(v: Formula) -> Formula:
    return v * v


_FAMILIES = {
    "uniform": _Family(2, lambda a, b: stats.uniform(a, b - a), lambda v, a, b: ZERO),
    "normal": _Family(2, stats.norm, lambda v, m, s: _square((v - m) / s) / 2),
    "laplace": _Family(2, stats.laplace, lambda v, m, s: apply("abs", v - m) / s),
    "cauchy": _Family(2, stats.cauchy, lambda v, m, s: _log(_square((v - m) / s) + 1)),
    "chisquare": _Family(1, stats.chi2, lambda v, k: v / 2 - _log(v) * (k / 2 - 1)),
    "exponential": _Family(1, lambda s: stats.expon(scale=s), lambda v, s: v / s),
    "gamma": _Family(2, lambda k, s: stats.gamma(k, scale=s), lambda v, k, s: v / s - _log(v) * (k - 1)),
    "rayleigh": _Family(1, lambda s: stats.rayleigh(scale=s), lambda v, s: _square(v / s) / 2 - _log(v)),
    "log-uniform": _Family(2, stats.loguniform, lambda v, a, b: _log(v)),
    "log-normal": _Family(
        2, lambda m, s: stats.lognorm(s, scale=math.exp(m)), lambda v, m, s: _square((_log(v) - m) / s) / 2 + _log(v)
    ),
    "log-laplace": _Family(
        2,
        lambda m, s: stats.loglaplace(1 / s, scale=math.exp(m)),
        lambda v, m, s: apply("abs", _log(v) - m) / s + _log(v),
    ),
}
# Version 1's names. Those that begin with parameterScale are densities of the parameter on its scale.
_OF_VERSION_1 = {name: name for name in ("uniform", "normal", "laplace")}
_OF_VERSION_1 |= {f"parameterScale{name.title()}": name for name in _OF_VERSION_1}
_OF_VERSION_1 |= {"logNormal": "log-normal", "logLaplace": "log-laplace"}


class Prior(NamedTuple):
    """-log(density) as a formula of `VALUE`, which is the parameter on its scale if `is_scaled`; and its support."""

    formula: Formula
    is_scaled: bool
    lower: float
    upper: float


VALUE = symbol(("parameter",))


def _prior(row: Row, name: str, numbers: list[float], limits: tuple[float, float], is_scaled: bool) -> Prior:
    """Truncated to the `limits`."""
    family = _FAMILIES[name]
    if len(numbers) != family.arity:
        raise row.error(f"a {name} prior needs {family.arity} numbers, with a semicolon between two")
    if numbers[-1] <= 0 and name != "uniform":
        raise row.error(f"the last parameter of a {name} prior must be positive")
    distribution = family.distribution(*numbers)
    lower, upper = limits
    # Far in one tail, one of these differences is lost in rounding.
    mass = max(distribution.cdf(upper) - distribution.cdf(lower), distribution.sf(lower) - distribution.sf(upper))
    if not mass > 0:
        raise row.error(f"the {name} prior has invalid parameters, or no mass between the bounds")
    median = float(distribution.median())
    constant = math.log(mass) - distribution.logpdf(median) - family.kernel(number(median), *numbers).value
    least, most = distribution.support()
    return Prior(family.kernel(VALUE, *numbers) + float(constant), is_scaled, max(lower, least), min(upper, most))


def prior_of_version_1(row: Row, bounds: tuple[float, float], scaled_bounds: tuple[float, float]) -> Prior | None:
    """It is not truncated at the bounds, which are only the default of a uniform prior's parameters."""
    if not row["objectivePriorType"] and not row["objectivePriorParameters"]:
        return None
    kind = row.choice("objectivePriorType", _OF_VERSION_1, "parameterScaleUniform")
    name, is_scaled = _OF_VERSION_1[kind], kind.startswith("parameterScale")
    default = list(scaled_bounds if is_scaled else bounds) if name == "uniform" else []
    return _prior(row, name, row.numbers("objectivePriorParameters") or default, (-math.inf, math.inf), is_scaled)


def prior_of_version_2(row: Row, bounds: tuple[float, float]) -> Prior | None:
    """It is truncated at the bounds. The default is uniform between them, if they are finite and apart."""
    if row["priorDistribution"]:
        return _prior(row, row.choice("priorDistribution", _FAMILIES), row.numbers("priorParameters"), bounds, False)
    return _prior(row, "uniform", list(bounds), bounds, False) if 0 < bounds[1] - bounds[0] < math.inf else None
