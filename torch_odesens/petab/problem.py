"""`load`, and the problem that it returns."""

import math
from collections import defaultdict
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..sbml.formulas import substitute
from .definition import BASES, Definition, Measurement, Parameter, on_scale
from .packing import Packed, entry
from .priors import VALUE
from .simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Point = Tensor | Sequence[float]


def _vector(numbers: Sequence[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64)


class _Likelihood:
    """The negative logarithm of the measurements' density, for simulations and noise scales in their order."""

    def __init__(self, definition: Definition, measurements: Sequence[Measurement]) -> None:
        observables = [definition.observables[m.observable] for m in measurements]
        self._is_log = torch.tensor([observable.scale != "lin" for observable in observables])
        self._is_laplace = torch.tensor([observable.is_laplace for observable in observables])
        self._has_log, self._all_log = bool(self._is_log.any()), bool(self._is_log.all())
        self._has_laplace = bool(self._is_laplace.any())
        values = _vector([m.value for m in measurements])
        self._data = torch.where(self._is_log, values.log(), values)
        # A scale in decades is that many times ln 10 in natural logarithms.
        self._factors = _vector([math.log(BASES[observable.scale] or math.e) for observable in observables])
        norms = _vector([2 if observable.is_laplace else math.sqrt(2 * math.pi) for observable in observables])
        self._constant = float((norms * self._factors).log().sum() + self._data[self._is_log].sum())

    def __call__(self, y: Tensor, sigma: Tensor) -> Tensor:
        if self._has_log:
            y = y.log() if self._all_log else torch.where(self._is_log, torch.where(self._is_log, y, 1.0).log(), y)
        residuals = (y - self._data) / (sigma * self._factors if self._has_log else sigma)
        if self._has_laplace:
            terms = torch.where(self._is_laplace, residuals.abs(), 0.5 * residuals.square()) + sigma.log()
        else:
            terms = torch.addcmul(sigma.log(), residuals, residuals, value=0.5)
        return terms.sum() + self._constant


class Problem:
    """A PEtab problem, as `load` returns it. It computes in float64 on the CPU, and can be pickled.

    Each method takes x, the P estimated parameters on their scales, and the options of `solve`. The defaults are
    `method="auto"`, `rtol=1e-8` and an `atol` in the model's units.

    Attributes:
        names: the ids of the estimated parameters, in the table's order.
        nominal: `[P]`, their nominal values on their scales. NaN where the table has none.
        bounds: `(lower, upper)`, each like `nominal`.

    Example:
        >>> problem = petab.load("examples/data/conversion/problem.yaml")
        >>> fit(problem.objective, problem.nominal, bounds=problem.bounds).success
        True
    """

    def __init__(self, definition: Definition) -> None:
        estimated = [parameter for parameter in definition.parameters if parameter.is_estimated]
        self.names = [parameter.name for parameter in estimated]
        self.nominal = _vector([on_scale(x.nominal, x.scale) for x in estimated])
        lower = _vector([on_scale(x.lower, x.scale) for x in estimated])
        self.bounds = lower, _vector([on_scale(x.upper, x.scale) for x in estimated])
        self._bases = _vector([BASES[x.scale] or 1.0 for x in estimated])
        self._is_linear = self._bases == 1
        self._has_linear = bool(self._is_linear.any())
        middle = ((self.bounds[0] + self.bounds[1]) / 2).nan_to_num(0.0, 0.0, 0.0)
        typical = torch.where(self.nominal.isnan(), middle, self.nominal)
        self._simulation = Simulation(definition, self._unscaled(typical), self._unscaled(middle))
        self._order = torch.tensor(self._simulation.rows).argsort()
        self._likelihood = _Likelihood(definition, [definition.measurements[k] for k in self._simulation.rows])
        self._measurements = [m._replace(overrides={}) for m in definition.measurements]
        self._logarithmic = {name for name, observable in definition.observables.items() if observable.scale != "lin"}
        self._prepare_priors(estimated)

    def _prepare_priors(self, estimated: Sequence[Parameter]) -> None:
        terms, supports = [], [(-math.inf, math.inf)] * len(estimated)
        for k, (_, scale, *_, prior) in enumerate(estimated):
            if prior:
                terms += [(substitute([prior.formula], {VALUE: entry(int(prior.is_scaled), k)})[0], 1)]
                scale = "lin" if prior.is_scaled else scale
                supports[k] = on_scale(prior.lower, scale), on_scale(prior.upper, scale)
        self._priors = Packed([terms], [len(estimated)] * 2) if terms else None
        self._supports = _vector([lower for lower, _ in supports]), _vector([upper for _, upper in supports])

    def _checked(self, x: Point) -> Tensor:
        x = torch.as_tensor(x, dtype=torch.float64)
        if x.shape != self.nominal.shape:
            raise ValueError(
                f"x must have the shape [{len(self.names)}], with one entry for each of the problem's names, and has "
                f"{list(x.shape)}. For a batch, use torch.func.vmap."
            )
        return x

    def _unscaled(self, x: Tensor) -> Tensor:
        powers = self._bases**x
        return torch.where(self._is_linear, x, powers) if self._has_linear else powers

    def _observe(self, x: Point, options: dict[str, Any]) -> list[Tensor]:
        # The solver does its own compiling, and torch.compile cannot follow the handling of events under vmap.
        simulation = torch.compiler.disable(self._simulation) if torch.compiler.is_compiling() else self._simulation
        return simulation(self._unscaled(self._checked(x)), options)

    def simulate(self, x: Point, **options: Any) -> Tensor:
        """`[R]`: the observable of each row of the measurements, without its transformation.

        Example:
            >>> problem = petab.load("examples/data/conversion/problem.yaml")
            >>> problem.simulate(problem.nominal).shape
            torch.Size([10])
        """
        return self._observe(x, options)[0][self._order]

    def nllh(self, x: Point, **options: Any) -> Tensor:
        """The negative log-likelihood, as PEtab defines it: a scalar.

        Example:
            >>> problem = petab.load("examples/data/conversion/problem.yaml")
            >>> torch.func.hessian(problem.nllh)(problem.nominal).shape
            torch.Size([3, 3])
        """
        return self._likelihood(*self._observe(x, options))

    def objective(self, x: Point, **options: Any) -> Tensor:
        """`nllh` less the logarithms of the priors' densities. It is infinite where one of those is zero.

        Example:
            >>> problem = petab.load("examples/data/conversion/problem.yaml")
            >>> torch.func.grad(problem.objective)(problem.nominal).shape
            torch.Size([3])
        """
        x = self._checked(x)
        if self._priors is None:
            return self.nllh(x, **options)
        value = self.nllh(x, **options) + self._priors([self._unscaled(x), x])[0].sum()
        return torch.where(((x < self._supports[0]) | (x > self._supports[1])).any(), math.inf, value)

    def plot(self, x: Point | None = None, **options: Any) -> "Figure":
        """A matplotlib figure with a panel for each observable: the data as dots, and the simulation at their times.

        x is `nominal` by default. What is measured at one time only, or at a steady state, is drawn by experiment.

        Example:
            >>> len(petab.load("examples/data/conversion/problem.yaml").plot().axes)
            1
        """
        from matplotlib import pyplot

        panels: dict[str, list[tuple[Measurement, float]]] = defaultdict(list)
        simulated = self.simulate(self.nominal if x is None else x, **options).tolist()
        for measurement, value in sorted(
            zip(self._measurements, simulated, strict=True), key=lambda pair: pair[0].time
        ):
            panels[measurement.observable].append((measurement, value))
        columns = math.ceil(math.sqrt(len(panels)))
        rows = math.ceil(len(panels) / columns)
        figure = pyplot.figure(figsize=(4 * columns, 3 * rows), layout="constrained")
        for k, (name, points) in enumerate(sorted(panels.items()), 1):
            axes = figure.add_subplot(
                rows, columns, k, title=name, yscale="log" if name in self._logarithmic else "linear"
            )
            is_series = points[0][0].time < points[-1][0].time < math.inf
            curves = defaultdict(list)
            for m, value in points:
                place = m.time if is_series else f"{m.experiment} at {m.time:g}"
                curves[m.experiment if is_series else ""].append((place, m.value, value))
            for experiment, curve in curves.items():
                places, data, values = zip(*curve, strict=True)
                [line] = axes.plot(places, values, "-" if is_series and len(set(places)) > 1 else "_", label=experiment)
                axes.plot(places, data, ".", color=line.get_color())
            axes.set_xlabel("time" if is_series else "")
            axes.tick_params("x", labelrotation=0 if is_series else 90)
            if 1 < len(curves) <= 10:
                axes.legend(fontsize="small")
        return figure


def load(path: str | PathLike[str]) -> Problem:
    """Read a problem in version 1 or 2 of PEtab, from its YAML file.

    Raises:
        NotImplementedError: the problem needs something that is not supported, which the message names.
        ValueError: a file is not valid, or exceeds a limit. The message gives the file, and the row of a table.

    Example:
        >>> petab.load("examples/data/conversion/problem.yaml").names
        ['k1', 'k2', 'sigma']
    """
    return Problem(Definition(Path(path)))
