"""A population with doses, in the vector loop and on the scalar drivers alone."""

from unittest import mock

import numpy as np
import torch
from scipy.integrate import solve_ivp

from torch_odesens import Event, solve
from torch_odesens.runtime import lanes

from .timing import TOLERANCES, in_turns

# Absorption, the two exchanges, the greatest rate of elimination and the amount at which it is half of that.
TYPICAL = np.array([1.2, 0.35, 0.2, 14.0, 25.0])
SUBJECTS = TYPICAL * np.random.default_rng(0).lognormal(0, 0.25, (4096, 5))
DOSE, DOSE_TIMES = 100.0, 12.0 * np.arange(10)
T = np.concatenate([[0.0], (DOSE_TIMES[:, None] + [2, 11.5]).ravel()])
WANTED_ERROR, CHECKED = 1e-6, 16


def two_compartments(t, y, p):
    """The amounts in the gut, the blood and the tissue."""
    absorbed, exchanged = p[0] * y[0], p[1] * y[1] - p[2] * y[2]
    return [-absorbed, absorbed - exchanged - p[3] * y[1] / (p[4] + y[1]), exchanged]


def reference():
    """The gradient for the first subjects, by the complex step."""
    p = (SUBJECTS[:CHECKED, None] + 1e-30j * np.eye(5)).reshape(-1, 5).T
    slope = lambda t, y: np.concatenate(two_compartments(t, y.reshape(3, -1), p))
    y, loss = np.zeros((3, p.shape[1]), complex), 0
    for _ in DOSE_TIMES:
        y[0] += DOSE
        found = solve_ivp(slope, (0, 12), y.ravel(), "DOP853", [2, 11.5, 12], rtol=1e-13, atol=1e-13).y.reshape(
            3, -1, 3
        )
        y, loss = found[..., -1].copy(), loss + (found[1, :, :2] ** 2).sum(-1)
    return loss.imag.reshape(CHECKED, 5) / 1e-30


def gradient(method, tolerance, in_lanes):
    p, t, bolus = torch.tensor(SUBJECTS, requires_grad=True), torch.tensor(T), torch.tensor([DOSE, 0, 0]).double()
    options = {"method": method, "rtol": tolerance, "atol": tolerance}
    doses = Event(time=torch.tensor(DOSE_TIMES), reset=lambda t, y, p: y + bolus)
    one = lambda p: solve(two_compartments, 0 * bolus, t, args=(p,), events=doses, **options).y[:, 1]

    def job():
        with mock.patch.object(lanes, "FEWEST_MEMBERS", lanes.FEWEST_MEMBERS if in_lanes else np.inf):
            return torch.autograd.grad(torch.vmap(one)(p).square().sum(), p)[0]

    return job


def table():
    want, rows = reference() * TYPICAL, []
    error = lambda job: np.linalg.norm(job()[:CHECKED].numpy() * TYPICAL - want) / np.linalg.norm(want)
    for method in "tsit5", "auto":
        tolerance = next(x for x in TOLERANCES if error(gradient(method, x, True)) <= WANTED_ERROR)
        ours, scalar = in_turns([gradient(method, tolerance, in_lanes) for in_lanes in (True, False)])
        rows.append([f"`{method}`", f"{tolerance:g}", f"{1000 * ours:.0f} ms", f"{scalar / ours:.1f}x"])
    return [["4,096 subjects with ten doses", "tolerance", "vector loop", "scalar drivers"], *rows]
