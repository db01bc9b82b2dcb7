from functools import partial

import heyoka
import numpy as np

from .. import problems


def variational(order):
    y = heyoka.make_vars("a", "b")
    system = list(zip(y, problems.lotka_volterra(y, heyoka.par), strict=True))
    return heyoka.var_ode_sys(system, heyoka.var_args.vars | heyoka.var_args.params, order)


def flow(order, tolerance):
    """A function from x and the times to the derivatives of that order, [times, 2, 6, ...]."""
    stepper = heyoka.taylor_adaptive(variational(order), [1.0, 1.0], tol=tolerance, compact_mode=False)
    start, places = stepper.state.copy(), np.zeros((2, *[6] * order), int)
    for k in range(len(start))[stepper.get_vslice(order=order)]:
        state, *counts = stepper.get_mindex(k)
        columns = np.repeat(np.arange(6), counts)
        places[(state, *columns)] = places[(state, *columns[::-1])] = k

    def run(x, t):
        stepper.time, stepper.state[:], stepper.pars[:] = 0.0, start, x[2:]
        stepper.state[:2] = x[:2]
        return stepper.propagate_grid(t)[-1][:, places]

    return run


def paper(order, tolerance):
    run, half = flow(order, tolerance), np.array([1, 1, 0.5, 0.5, 0.5, 0.5])
    end = lambda x: run(x, problems.PAPER_T)[-1].sum(0)
    return lambda: end(problems.PAPER_X) + end(half * problems.PAPER_X) * (half if order == 1 else np.outer(half, half))


def second_order(tolerance):
    return partial(flow(2, tolerance), problems.PAPER_X, problems.PAPER_T)


def ensemble(tolerance):
    width = 2 * heyoka.recommended_simd_size()
    stepper = heyoka.taylor_adaptive_batch(variational(1), np.ones((2, width)), tol=tolerance, compact_mode=False)
    start, grid = stepper.state.copy(), problems.ENSEMBLE_T[:, None].repeat(width, 1)

    def gradients(x):
        stepper.set_time(0.0)
        stepper.state[:], stepper.pars[:] = start, x[2:]
        stepper.state[:2] = x[:2]
        y = stepper.propagate_grid(grid)[-1]
        return 2 * np.einsum("tib,tikb->bk", y[:, :2], y[:, 2:].reshape(len(y), 2, 6, width))

    return lambda: np.concatenate([gradients(x.T) for x in problems.ENSEMBLE_X.reshape(-1, width, 6)])


SETTINGS = {
    "gradient": {"Taylor": partial(paper, 1)},
    "hessian": {"Taylor": partial(paper, 2)},
    "second-order": {"Taylor": second_order},
    "ensemble": {"Taylor, batch mode": ensemble},
}
