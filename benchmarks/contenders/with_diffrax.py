from functools import partial

import diffrax
import jax
import jax.numpy as jnp

from .. import problems

jax.config.update("jax_enable_x64", True)

MODES = {
    "forward": (diffrax.ForwardMode, jax.jacfwd),
    # As many checkpoints as steps, so that nothing is computed twice.
    "reverse": (lambda: diffrax.RecursiveCheckpointAdjoint(128), jax.jacrev),
}


def solve(func, y0, t, p, method, mode, tolerance):
    saveat = diffrax.SaveAt(t1=True) if len(t) == 2 else diffrax.SaveAt(ts=t)
    controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    options = {"saveat": saveat, "stepsize_controller": controller, "adjoint": MODES[mode][0](), "throw": False}
    return diffrax.diffeqsolve(
        diffrax.ODETerm(func), getattr(diffrax, method)(), t[0], t[-1], None, y0, p, **options
    ).ys


def compiled(function, *inputs):
    function, inputs = jax.jit(function), jax.tree.map(jnp.asarray, inputs)
    return lambda: function(*inputs).block_until_ready()


def predators(x, t, *settings):
    return solve(lambda t, y, p: jnp.stack(problems.lotka_volterra(y, p)), x[:2], t, x[2:], *settings)


def paper(order, method, mode, tolerance):
    end = lambda x: predators(x, problems.PAPER_T[::100], method, mode, tolerance).sum()
    gradient = MODES[mode][1](lambda x: end(x) + end(x.at[2:].divide(2)))
    return compiled(gradient if order == 1 else jax.jacfwd(gradient), problems.PAPER_X)


def second_order(*settings):
    return compiled(jax.jacfwd(jax.jacfwd(lambda x: predators(x, problems.PAPER_T, *settings))), problems.PAPER_X)


def ensemble(method, mode, tolerance):
    loss = lambda x: (predators(x, problems.ENSEMBLE_T, method, mode, tolerance) ** 2).sum()
    return compiled(jax.vmap(MODES[mode][1](loss)), problems.ENSEMBLE_X)


def stat5(method, mode, tolerance):
    func = lambda t, y, p: jnp.stack(problems.stat5(t, y, p, jnp.exp))
    loss = lambda p: (
        solve(func, jnp.asarray(problems.STAT5_Y0), problems.STAT5_T, p, method, mode, tolerance)[1:] ** 2
    ).sum()
    return compiled(MODES[mode][1](loss), problems.STAT5_P)


def network(name, *settings):
    func = lambda t, y, w: jnp.tanh(y @ w[0].T + w[1]) @ w[2].T + w[3]
    gradient = jax.grad(lambda w, y0: (solve(func, y0, jnp.asarray(problems.NETWORK_T), w, *settings) ** 2).mean())
    return compiled(lambda y0, w: jnp.concatenate([g.ravel() for g in gradient(w, y0)]), *problems.network(name))


def each(way, *args, methods=("Tsit5", "Dopri8"), modes=("forward",)):
    return {f"{method}, {mode}": partial(way, *args, method, mode) for method in methods for mode in modes}


SETTINGS = {
    "gradient": each(paper, 1, modes=MODES),
    "hessian": each(paper, 2),
    "second order": each(second_order),
    "ensemble": each(ensemble),
    "stat5": each(stat5, methods=["Kvaerno5"]),
    **{name: each(network, name, methods=["Tsit5"], modes=["reverse"]) for name in ("small", "wide")},
}
