from functools import cache, partial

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
    saveat = diffrax.SaveAt(ts=t)
    controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    options = {"saveat": saveat, "stepsize_controller": controller, "adjoint": MODES[mode][0](), "throw": False}
    stepper = getattr(diffrax, method)()
    return diffrax.diffeqsolve(diffrax.ODETerm(func), stepper, t[0], t[-1], None, y0, p, **options).ys


def predators(x, t, *settings):
    return solve(lambda t, y, p: jnp.stack(problems.lotka_volterra(y, p)), x[:2], t, x[2:], *settings)


def gradient(x, method, mode, tolerance):
    end = lambda x: predators(x, problems.PAPER_T, method, mode, tolerance)[-1].sum()
    return MODES[mode][1](lambda x: end(x) + end(x.at[2:].divide(2)))(x)


def second_order(x, *settings):
    return jax.jacfwd(jax.jacfwd(predators))(x, problems.PAPER_T, *settings)


def member(x, method, mode, tolerance):
    return MODES[mode][1](lambda x: (predators(x, problems.ENSEMBLE_T, method, mode, tolerance) ** 2).sum())(x)


def mapped_ensemble(x, *settings):
    return jax.vmap(lambda x: member(x, *settings))(x)


def joined_ensemble(x, *settings):
    return member(x.T, *settings).T


def stat5(p, method, mode, tolerance):
    func, y0 = lambda t, y, p: jnp.stack(problems.stat5(t, y, p, jnp.exp)), jnp.asarray(problems.STAT5_Y0)
    return MODES[mode][1](lambda p: (solve(func, y0, problems.STAT5_T, p, method, mode, tolerance)[1:] ** 2).sum())(p)


def network(inputs, *settings):
    (y0, weights), t = inputs, jnp.asarray(problems.NETWORK_T)
    func = lambda t, y, w: jnp.tanh(y @ w[0].T + w[1]) @ w[2].T + w[3]
    gradients = jax.grad(lambda w: (solve(func, y0, t, w, *settings) ** 2).mean())(weights)
    return jnp.concatenate([g.ravel() for g in gradients])


@cache
def compiled(function, method, mode):
    return jax.jit(lambda inputs, tolerance: function(inputs, method, mode, tolerance))


def way(function, inputs, method, mode, tolerance):
    run, inputs = compiled(function, method, mode), jax.tree.map(jnp.asarray, (inputs, tolerance))
    return lambda: run(*inputs).block_until_ready()


def each(function, inputs, methods=("Tsit5", "Dopri8"), modes=("forward",)):
    return {f"{name}, {mode}": partial(way, function, inputs, name, mode) for name in methods for mode in modes}


SETTINGS = {
    "gradient": each(gradient, problems.PAPER_X, modes=MODES),
    "hessian": each(jax.jacfwd(gradient), problems.PAPER_X),
    "second-order": each(second_order, problems.PAPER_X),
    "ensemble": each(mapped_ensemble, problems.ENSEMBLE_X, modes=MODES),
    "ensemble-joined": each(joined_ensemble, problems.ENSEMBLE_X, modes=["reverse"]),
    "stat5": each(stat5, problems.STAT5_P, ["Kvaerno5"]),
    **{name: each(network, problems.network(name), ["Tsit5"], ["reverse"]) for name in ("small", "wide")},
}
