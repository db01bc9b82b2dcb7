"""Reproduce J. Willkomm, "Automatic differentiation of ODE integration", and answer its open question.

Four ways to the sensitivities of the Lotka-Volterra model are compared: the augmented system with analytic
or automatic (AD) Jacobians, finite differences (FD), and the complex step (CS). Differences are relative,
in the 2-norm, after scaling each entry by the inputs that it is a derivative by.

The paper finds that FD and CS differ from the augmented system by 4% under ode23, and leaves the cause open. Our step
control is not Octave's, and the gap here is 8%. It is truncation error on different steps. FD and CS differentiate the
plain solve, whose 142 steps were chosen for y alone, while the augmented system takes 274. At MATLAB's default rtol of
1e-3, y and V are both off by 2.8%, and FD and CS by 11%. Each tenfold cut in rtol gains a digit, so the gap shrinks
with it. On a shared grid, CS agrees with the augmented system to 1e-15, and FD to 2e-8.
"""

import lotka_volterra_experiments as lab
import torch
from command_line import arguments, save
from matplotlib.figure import Figure

INPUTS = ["prey(0)", "predators(0)", "e1", "g1", "e2", "g2"]
PAPER_DIFFERENCES = {
    "Euler": [0, 1.55324e-6, 3.3805e-15, 1.55324e-6, 3.3805e-15, 1.55324e-6],
    "ode23": [0, 0.0398952, 0.0411807, 0.0398952, 0.0411807, 0.0112255],
}
# In seconds, in MATLAB code on the paper's machine.
PAPER_TIMES = {
    "sensitivities": {
        "Euler": [0.845753, 1.86251, 3.04297, 2.76348],
        "ode23": [0.208587, 0.318961, 0.635216, 0.600115],
    },
    "gradient": {"Euler": [1.85121, 2.39589, 5.76037, 5.35389], "ode23": [2.06182, 0.571279, 1.11894, 0.734798]},
    "Hessian": {"Euler": [21.398, None, 3.89455], "ode23": [2.80302, None, 7.81168]},
}


def table(title, columns, rows):
    width = max(12, *(len(name) + 2 for name in columns))
    print(f"\n{title}\n{'':22}" + "".join(f"{name:>{width}}" for name in columns))
    for name, values in rows.items():
        print(f"{name:22}" + "".join(f"{'-' if x is None else format(x, '.4g'):>{width}}" for x in values))


def plot_populations(out):
    figure = Figure(figsize=(8, 3.5))
    axes, t = figure.subplots(), torch.linspace(0, 1000, 1001)
    axes.plot(t, lab.populations(lab.EULER, lab.X, t), label=["prey", "predators"])
    axes.set(xlabel="t", ylabel="population", title="Euler, step 0.1")
    axes.legend()
    save(figure, out / "populations.png")


def plot_sensitivities(out, solver):
    figure = Figure(figsize=(11, 11))
    grid = figure.subplots(6, 3, sharex=True, sharey="row")
    for column, (name, title) in zip(grid.T, {"AD": "augmented system", "FD": "FD", "CS": "CS"}.items(), strict=True):
        values = lab.JACOBIANS[name](lab.SOLVERS[solver])
        for k, axes in enumerate(column):
            axes.plot(lab.T, values[..., k], label=["prey", "predators"])
            grid[k, 0].set_ylabel(f"dy / d {INPUTS[k]}")
        column[0].set_title(f"{solver}: {title}")
        column[-1].set_xlabel("t")
    grid[0, 0].legend()
    save(figure, out / f"sensitivities_{solver.lower()}.png")


def compare_sensitivities():
    for solver, options in lab.SOLVERS.items():
        pairs = zip(lab.all_against_all(options).items(), PAPER_DIFFERENCES[solver], strict=True)
        rows = {" vs ".join(names): (ours, theirs) for (names, ours), theirs in pairs}
        table(f"Differences in V with {solver}", ["here", "paper"], rows)


def compare_derivatives_of_the_objective():
    for solver, options in lab.SOLVERS.items():
        rows = {name: way(options) for name, way in lab.GRADIENTS.items()}
        table(f"Gradient of the objective with {solver}", INPUTS, rows)
    rows = dict(zip(INPUTS, lab.HESSIANS["functional.hessian"](lab.ODE23), strict=True))
    table("Hessian of the objective with ode23", INPUTS, rows)
    for name, ways, scale in [("gradient", lab.GRADIENTS, lab.X), ("Hessian", lab.HESSIANS, lab.X.outer(lab.X))]:
        rows = {solver: lab.errors(ways, options, scale).values() for solver, options in lab.SOLVERS.items()}
        table(f"Error of the {name} against a tight solve", ways, rows)


def compare_run_times():
    for name, ways in {"sensitivities": lab.JACOBIANS, "gradient": lab.GRADIENTS, "Hessian": lab.HESSIANS}.items():
        rows = {}
        for solver, options in lab.SOLVERS.items():
            rows[f"{solver}, here (ms)"] = lab.milliseconds(ways, options).values()
            rows[f"{solver}, paper (s)"] = PAPER_TIMES[name][solver]
        table(f"Run time of the {name}", ways, rows)


def explain_the_span(out):
    t, slopes = lab.over_a_span()
    rows = {name: [lab.difference(x, slopes["exact"])] for name, x in slopes.items() if name != "exact"}
    table("FD by e1 between the rows that ode23 returns", ["error"], rows)
    print(
        "Given a span, ode23 returns its own steps, which move with the parameter. Row k of two solves is then at\n"
        "two different times, and FD measures dy/de1 + f dt/de1. Fixed output times remove the second term."
    )
    figure = Figure(figsize=(8, 3.5))
    axes = figure.subplots()
    for name, style in {"exact": "k-", "span": "C3.-", "fixed times": "C0."}.items():
        axes.plot(t, slopes[name][:, 0], style, label=name if name == "exact" else f"FD, {name}")
    axes.set(xlabel="t", ylabel="d prey / d e1")
    axes.legend()
    save(figure, out / "span.png")


def answer_the_open_question(out):
    sweep = lab.tolerance_sweep()
    labels = {"AD": "V, augmented system", "FD": "V, finite differences", "CS": "V, complex step", "y": "y itself"}
    table("Error with ode23 against a tight solve", labels, {f"rtol {k:.0e}": x.values() for k, x in sweep.items()})
    rows = {" vs ".join(names): [x] for names, x in lab.on_a_shared_grid().items()}
    table("Differences in V with ode23 on a shared grid", ["here"], rows)
    print(
        "The plain solve takes {} steps and the augmented one {}, since V is under error control too. FD and CS\n"
        "differentiate the coarser solve, so the gap is truncation error on different steps: it shrinks with the\n"
        "tolerance, and for CS it vanishes on a shared grid.".format(*lab.step_counts())
    )
    figure = Figure(figsize=(6, 4))
    axes = figure.subplots()
    for (name, label), style in zip(labels.items(), ["o-", "s-", "x--", "k:"], strict=True):
        axes.loglog(list(sweep), [errors[name] for errors in sweep.values()], style, label=label)
    axes.set(xlabel="rtol", ylabel="relative error", title="Lotka-Volterra by ode23")
    axes.legend()
    save(figure, out / "tolerance.png")


def main():
    out = arguments(__doc__).out
    plot_populations(out)
    for solver in lab.SOLVERS:
        plot_sensitivities(out, solver)
    compare_sensitivities()
    compare_derivatives_of_the_objective()
    compare_run_times()
    explain_the_span(out)
    answer_the_open_question(out)


if __name__ == "__main__":
    main()
