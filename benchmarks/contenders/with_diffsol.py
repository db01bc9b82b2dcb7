"""diffsol compiles a model from text in its own language, DiffSL. The text is written by running the model's Python."""

from functools import cache, partial

import numpy as np
import pydiffsol

from .. import problems


def _operator(pattern):
    return lambda *operands: Formula(pattern.format(*map(_text, operands)))


def _text(x):
    return x.text if isinstance(x, Formula) else f"({float(x)!r})"


class Formula:
    """An expression of DiffSL."""

    def __init__(self, text):
        self.text = text

    __add__, __radd__ = _operator("({0} + {1})"), _operator("({1} + {0})")
    __sub__, __rsub__ = _operator("({0} - {1})"), _operator("({1} - {0})")
    __mul__, __rmul__ = _operator("({0} * {1})"), _operator("({1} * {0})")
    __truediv__, __rtruediv__ = _operator("({0} / {1})"), _operator("({1} / {0})")
    __neg__, __rpow__ = _operator("(-{0})"), _operator("pow({1}, {0})")

    def __pow__(self, exponent):
        # The derivative of its `pow` is not finite at zero, and a product is faster.
        if exponent in (1, 2, 3, 4):
            return Formula(f"({' * '.join([self.text] * int(exponent))})")
        return _operator("pow({0}, {1})")(self, exponent)


FUNCTIONS = {name: _operator(f"{name}({{0}})") for name in ("exp", "log", "sin", "sqrt")} | {
    "log10": _operator("(log({0}) / log(10.0))"),
    "lt": _operator("(1 - heaviside({0} - {1}))"),
    "leq": _operator("heaviside({1} - {0})"),
    "gt": _operator("(1 - heaviside({1} - {0}))"),
    "geq": _operator("heaviside({0} - {1})"),
    "both": _operator("({0} * {1})"),
    "where": _operator("({0} * {1} + (1 - {0}) * {2})"),
    "stack": list,
}
MATRICES = {"dense": pydiffsol.nalgebra_dense, "sparse": pydiffsol.faer_sparse}


@cache
def compiled(slope, initial, values, matrix):
    """Its inputs are factors on the parameters' `values`, so that sensitivities are by the logarithms."""
    p = [value * Formula(f"x{k}") for k, value in enumerate(values)]
    y0 = initial(p)
    slopes = slope(Formula("t"), [Formula(f"y{k}") for k in range(len(y0))], p)
    tensors = {
        "in": [f"x{k} = 1" for k in range(len(p))],
        "u": [f"y{k} = {_text(x)}" for k, x in enumerate(y0)],
        "F": [_text(x) for x in slopes],
    }
    code = "\n".join(f"{name}_i {{ {', '.join(entries)} }}" for name, entries in tensors.items())
    return pydiffsol.Ode(code, jit_backend=pydiffsol.llvm, matrix_type=MATRICES[matrix])


def log_gradient(ode, times, weights, controlled, tolerance):
    """Of half the sum of weights * y^2. If `controlled`, the sensitivities take part in the error test."""
    times, ones = np.array(times, float), np.ones(ode.nparams)

    def job():
        ode.rtol = ode.atol = tolerance
        ode.sens_rtol = ode.sens_atol = tolerance if controlled else None
        try:
            solution = ode.solve_fwd_sens(ones, times)
        except ValueError as error:
            raise RuntimeError("diffsol failed") from error
        return np.einsum("pit,it->p", np.array(solution.sens), solution.ys * weights[:, None])

    return job


def _each_setting(way):
    tests = {"": False, ", sensitivities controlled": True}
    return {matrix + label: partial(way, matrix, x) for matrix in MATRICES for label, x in tests.items()}


def published(load, path):
    model = load.Model(path, FUNCTIONS)
    case = model.cases[0]

    def way(matrix, controlled, tolerance):
        ode = compiled(model.rhs, model.init, tuple(case["p"]), matrix)
        return log_gradient(ode, model.t, np.array(case["scale"]) ** -2.0, controlled, tolerance)

    return _each_setting(way)


_STAT5 = partial(problems.stat5, exp=FUNCTIONS["exp"]), lambda p: problems.STAT5_Y0, tuple(problems.STAT5_P.tolist())


def stat5(matrix, controlled, tolerance):
    job = log_gradient(compiled(*_STAT5, matrix), problems.STAT5_T, np.full(8, 2.0), controlled, tolerance)
    return lambda: job() / problems.STAT5_P


SETTINGS = {"stat5": _each_setting(stat5)}
