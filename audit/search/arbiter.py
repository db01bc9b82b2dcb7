"""Solves a model with SciPy, and shares no code with the library.

CasADi evaluates the formulas and their Jacobian. A DAE becomes an ODE by differentiating its constraints, which keeps
it on its branch. Derivatives are differences of fourth order between copies of the model with shifted constants. The
copies are solved as one system, so that they share their steps and most of their error cancels. To show what step
control makes of derivatives at a loose tolerance, a model without triggers can have its tangents solved instead.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np
from casadi import SX
from numpy.typing import NDArray
from scipy.integrate import BDF, LSODA, OdeSolver, Radau
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

from .model import Array, Model

SHIFTS = (0, -2, -1, 1, 2)
STENCILS = np.array([[12, 0, 0, 0, 0], [0, 1, -8, 8, -1], [-30, -1, 16, 16, -1]]) / 12
FOURTH_DIFFERENCE = np.array([6, 1, -4, -4, 1])
# For each method, about a second's worth.
MOST_STEPS = {LSODA: 50_000, BDF: 6_000, Radau: 3_000}

Field = Callable[[float, Array], Array]
Mask = NDArray[np.bool_]


class ArbiterError(Exception):
    """The arbiter could not solve the model."""


@dataclass(frozen=True)
class Effort:
    """How the arbiter solves.

    Attributes:
        atol: in each state's size.
        shift: the relative change of the constants between copies.
        infinity: the time that stands for it, as a multiple of `Model.settled`.
        methods: each is tried if those before it fail.
        is_careless: once in each decade of time, states beneath atol are set to -atol, as a solver may leave them.
        by_tangents: solve the equations of the derivatives, in place of copies.
    """

    rtol: float
    atol: float
    shift: float = 1e-3
    infinity: float = 1
    methods: tuple[type[OdeSolver], ...] = (LSODA, BDF)
    is_careless: bool = False
    by_tangents: bool = False


@dataclass(frozen=True)
class Answer:
    """What the arbiter found.

    Attributes:
        derivatives: the states and their derivatives along `Model.direction`, as [order + 1, T, M].
        peaks: of each state, as [M].
        roughness: like `derivatives`, how wrong they may be if the copies straddle a kink.
    """

    derivatives: Array
    peaks: Array
    roughness: Array


def arbitrate(model: Model, order: int, effort: Effort) -> Answer:
    """Solves for derivatives up to `order`, or raises `ArbiterError`."""
    shifts = SHIFTS if order and not effort.by_tangents else SHIFTS[:1]
    copies = _Copies(model, [effort.shift * shift for shift in shifts], order if effort.by_tangents else 0)
    for method in effort.methods:
        try:
            with warnings.catch_warnings(action="ignore"):
                states, peaks = _Run(copies, effort, method).solve()
        except (ArbiterError, ValueError, np.linalg.LinAlgError) as error:
            failure = error
            continue
        states, peaks = states.reshape(len(model.times), copies.count, -1), peaks[: len(model.states)]
        if len(shifts) == 1:
            return Answer(states.swapaxes(0, 1), peaks, 0 * states.swapaxes(0, 1))
        scales = effort.shift ** -np.arange(order + 1.0)[:, None]
        roughness = np.einsum("kc,tcm->ktm", scales * FOURTH_DIFFERENCE, states)
        return Answer(np.einsum("kc,tcm->ktm", scales * STENCILS[: order + 1], states), peaks, abs(roughness))
    raise ArbiterError(str(failure))


def _lgamma(x: SX) -> SX:
    """Stirling's series at x + 12, which is good to 2e-11, and the recurrence."""
    z = x + 12
    series = (z - 0.5) * casadi.log(z) - z + math.log(2 * math.pi) / 2 + 1 / (12 * z) - 1 / (360 * z**3)
    return series + 1 / (1260 * z**5) - sum(casadi.log(x + k) for k in range(12))


FUNCTIONS = {
    "clamp": lambda x, min: casadi.fmax(x, min),
    "positive": lambda x: casadi.fmax(x, 0),
    "sigmoid": lambda x: 1 / (1 + casadi.exp(casadi.fmin(-x, 300))),
    "lgamma": _lgamma,
    "stack": lambda entries: casadi.horzcat(*entries).T,
    **{name: getattr(casadi, name) for name in ("cos", "exp", "expm1", "sin")},
}


class _Copies:
    """The equations of all copies, as functions of the time and of their joined states.

    With an `order`, there is one copy, and its derivatives by its shift take the places of others.

    Attributes:
        slope, jacobian: of the ODE.
        invariants, gradients: M y for the differential rows and the constraints for the others, and their Jacobian.
        triggers, resets: for each copy, each of the model's triggers, and the states after it.
        margins: for each of `triggers`, a value that turns positive when it fires, or 0 if it is timed.
    """

    def __init__(self, model: Model, shifts: list[float], order: int) -> None:
        self.model, self.count = model, len(shifts) + order
        self._t, self._y = SX.sym("t"), SX.sym("y", self.count * len(model.states))
        self.triggers, self.resets = model.triggers * self.count, []
        starts, slopes, invariants, margins = [], [], [], []
        parts, change = casadi.vertsplit(self._y, len(model.states)), SX.sym("change")
        for shift, y in zip([change] if order else shifts, parts, strict=False):
            scope = {**FUNCTIONS, **model.constants, **dict(zip(model.names, casadi.vertsplit(y), strict=True))}
            scope |= {name: model.constants[name] * (1 + shift * share) for name, share in model.direction().items()}
            value = lambda formula, scope=scope: eval(model.inline(formula), {**scope, "t": self._t})
            starts += [value(state.start) for state in model.states]
            rows = SX.zeros(len(model.states))
            for term in model.terms:
                net = [sum(multiple for name, multiple in term.changes if name == x) for x in model.names]
                rows += casadi.DM(net) * value(term.rate)
            slope, invariant = self._as_ode(y, rows)
            slopes.append(slope)
            invariants.append(invariant)
            for trigger in model.triggers:
                margins.append(trigger.direction * value(trigger.function or "0"))
                after = casadi.vertcat(*(value(trigger.resets.get(name, name)) for name in model.names))
                self.resets.append(self._compile(casadi.substitute(self._y, y, after)))
        starts, joined = [casadi.vertcat(SX(0, 1), *starts)], casadi.vertcat(change, *parts[:order])
        for equations in (starts, slopes, invariants) if order else ():
            for _ in range(order):
                equations.append(casadi.jtimes(equations[-1], joined, casadi.vertcat(1, *parts[1:])))
            equations[:] = casadi.substitute(equations, [change], [SX(0)])
        self.start = np.array(casadi.evalf(casadi.vertcat(*starts))).ravel()
        self.is_timed = np.array([bool(trigger.times) for trigger in self.triggers], dtype=bool)
        self.margins = self._compile(casadi.vertcat(SX(0, 1), *margins))
        self.slope, self.jacobian = self._with_jacobian(casadi.vertcat(*slopes))
        self.invariants, self.gradients = self._with_jacobian(casadi.vertcat(*invariants))

    def _as_ode(self, y: SX, rows: SX) -> tuple[SX, SX]:
        """The slope and the invariants of one copy. States joined by capacitors, with no mass, share a constraint."""
        mass = self.model.mass()
        scales = np.where(mass.diagonal() > 0, mass.diagonal(), 1.0)
        invariants, rates = casadi.DM(mass / scales[:, None]) @ y, rows / scales
        self.is_constraint = np.zeros(len(mass), dtype=bool)
        count, labels = connected_components(mass != 0)
        for group in (np.flatnonzero(labels == label).tolist() for label in range(count)):
            if not any(self.model.states[k].mass for k in group):
                self.is_constraint[group[0]] = True
                invariants[group[0]] = casadi.sum1(rows[group])
                rates[group[0]] = -casadi.jacobian(invariants[group[0]], self._t)
        invariants = casadi.sparsify(invariants)
        return casadi.solve(casadi.sparsify(casadi.jacobian(invariants, y)), rates), invariants

    def _with_jacobian(self, vector: SX) -> tuple[Field, Field]:
        entries = self._compile(casadi.jacobian(vector, self._y).T)
        # A fractional power has no finite slope at zero.
        finite = lambda t, y: np.nan_to_num(entries(t, y), posinf=0, neginf=0).reshape(len(y), len(y))
        return self._compile(vector), finite

    def _compile(self, expression: SX) -> Field:
        function = casadi.Function("f", [casadi.vertcat(self._t, self._y)], [casadi.densify(expression)])
        given, result = np.zeros(1 + self._y.numel()), np.zeros(expression.numel())
        buffer, evaluate = function.buffer()
        buffer.set_arg(0, given.data)
        buffer.set_res(0, result.data)

        def call(t: float, y: Array, _keep_alive: object = (function, buffer)) -> Array:
            given[0], given[1:] = t, y
            evaluate()
            return result.copy()

        return call


class _Run:
    """One solve. It goes from stop to stop, and each leg counts time from its own start."""

    def __init__(self, copies: _Copies, effort: Effort, method: type[OdeSolver]) -> None:
        self.copies, self.effort, self.method, self.model = copies, effort, method, copies.model
        self.atol = effort.atol * np.tile(self.model.sizes, copies.count)
        self.times = [time if time < math.inf else effort.infinity * self.model.settled for time in self.model.times]
        self.outputs: list[Array] = []
        self.visited: list[Array] = []
        self.is_armed = ~copies.is_timed
        self.steps = 0

    def solve(self) -> tuple[Array, Array]:
        """The joined states at the output times, and their largest magnitudes."""
        decades = [self.model.slowest * math.pi * 10.0**k for k in range(-3, 20)] if self.effort.is_careless else []
        stops = {*decades, *(time for trigger in self.model.triggers for time in trigger.times), self.times[-1]}
        t, y = 0.0, self._consistent(0.0, self.copies.start, self.copies.start)
        fired = np.zeros_like(self.is_armed)
        for stop in sorted(stop for stop in stops if stop <= self.times[-1]):
            while t < stop:
                t, y, fired = self._leg(t, y, stop, fired)
                fired |= np.array([t in trigger.times for trigger in self.copies.triggers], dtype=bool)
                y = self._fire(t, y, fired)
            if stop in decades:
                y = self._consistent(t, y, np.where((y != 0) & (abs(y) < self.atol), -self.atol, y))
        return np.array(self.outputs), np.abs(self.visited).max(0)

    def _step(self, solver: OdeSolver) -> None:
        message = solver.step()
        self.steps += 1
        if solver.status == "failed" or self.steps > MOST_STEPS[self.method] or not math.isfinite(solver.y.sum()):
            raise ArbiterError(message or "too many steps, or no finite state")

    def _leg(self, start: float, y: Array, stop: float, fired: Mask) -> tuple[float, Array, Mask]:
        """Solves up to `stop` or the first crossing. Returns that time, the state, and which triggers crossed."""
        copies, span = self.copies, stop - start
        solver = self.method(
            lambda s, y: copies.slope(start + s, y),
            0.0,
            y,
            span,
            jac=lambda s, y: copies.jacobian(start + s, y),
            rtol=self.effort.rtol,
            atol=self.atol,
            first_step=min(span, 1e-6 * self.model.fastest),
            max_step=self.model.longest_step,
        )
        is_watching = self.is_armed.any()
        is_before = self.is_armed & ~fired & (copies.margins(start, y) < 0)
        crossed = np.zeros_like(fired)
        self.visited.append(y)
        while solver.status == "running" and not crossed.any():
            self._step(solver)
            reached, y = solver.t, solver.y
            if is_watching:
                is_past = copies.margins(start + reached, y) >= 0
                if (is_before & is_past).any():
                    reached, y, crossed = self._first_crossing(start, solver, is_before & is_past)
                is_before = self.is_armed & ~is_past
            self.visited.append(y)
            while len(self.outputs) < len(self.times) and self.times[len(self.outputs)] - start <= reached:
                self.outputs.append(solver.dense_output()(self.times[len(self.outputs)] - start))
        return stop if reached == span else start + reached, y, crossed

    def _first_crossing(self, start: float, solver: OdeSolver, candidates: Mask) -> tuple[float, Array, Mask]:
        path = solver.dense_output()
        margins = lambda s: self.copies.margins(start + s, path(s))
        highest = lambda s: margins(s)[candidates].max()
        moment = solver.t_old
        if highest(moment) < 0:
            moment = brentq(highest, solver.t_old, solver.t, xtol=1e-300, disp=False)
        return moment, path(moment), candidates & (margins(moment) >= min(highest(moment), 0))

    def _fire(self, t: float, y: Array, fired: Mask) -> Array:
        """The state after the resets of `fired`, and of those that they cause, which are added to it."""
        pending = np.flatnonzero(fired).tolist()
        for k in pending:
            self.is_armed[k] &= not self.copies.triggers[k].once
            is_before = self.is_armed & ~fired & (self.copies.margins(t, y) < 0)
            y = self._consistent(t, y, self.copies.resets[k](t, y))
            caused = is_before & (self.copies.margins(t, y) > 0)
            pending += np.flatnonzero(caused).tolist()
            fired |= caused
        return y

    def _consistent(self, t: float, old: Array, new: Array) -> Array:
        """The state with the M y of `new` that meets the constraints, followed continuously from `old`."""
        copies = self.copies
        if not copies.is_constraint.any():
            return new
        target = np.where(np.tile(copies.is_constraint, copies.count), 0, copies.invariants(t, new))
        newton = lambda y, source: np.linalg.solve(copies.gradients(t, y), target - copies.invariants(t, source))
        path = LSODA(lambda _, y: newton(y, old), 0, old, 1, rtol=1e-6, atol=self.atol / self.effort.atol * 1e-9)
        while path.status == "running":
            self._step(path)
        y = path.y
        for _ in range(4):
            y = y + newton(y, y)
        return y
