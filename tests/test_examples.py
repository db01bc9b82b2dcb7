"""Each example runs as the docs say, and gets somewhere."""

import re
import socket

import numpy as np
import pytest
import torch
from problems import PAPER_X, REFERENCE, ROOT, close, import_pyro, run_python, tensor
from scipy import optimize, stats
from scipy.integrate import odeint

from benchmarks import problems as workloads


def run(name, out, *more, launcher=()):
    printed = run_python(*launcher, f"examples/{name}.py", "--out", out, *more)
    pictures = list(out.glob("*.png"))
    assert pictures and all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)
    return printed


def test_the_lynx_and_hare_fit_matches_the_reference(tmp_path):
    rows = [line.split()[-3:] for line in run("fit_lynx_hare", tmp_path).splitlines()[2:8]]
    estimates, _, errors = (tensor(*map(float, column)) for column in zip(*rows, strict=True))
    torch.testing.assert_close(estimates, REFERENCE["lynx_hare"]["x"], rtol=1e-5, atol=0)
    torch.testing.assert_close(errors, REFERENCE["lynx_hare"]["standard_error_of_log_x"], rtol=1e-4, atol=0)


def test_the_study_prints_its_tables(tmp_path):
    printed = run("lotka_volterra_study", tmp_path)
    assert printed.count("Differences in V") == printed.count("Run time of") == 3
    assert len(list(tmp_path.iterdir())) == 5

    def table(title):
        """Under the title and a header, each row has a name in 22 columns and then its numbers."""
        rows = printed.split(f"\n{title}\n")[1].split("\n\n")[0].splitlines()[1:]
        return {row[:22].strip(): tensor(*map(float, row[22:].split())) for row in rows}

    # At MATLAB's tolerances the error is some per cents, and the study must report the error that it has.
    wanted, x = REFERENCE["lotka_volterra"], PAPER_X
    distance = lambda got, wanted, scale: ((got - wanted) * scale).norm() / (wanted * scale).norm()
    for solver, bound in [("Euler", 0.1), ("ode23", 0.05)]:
        gradients = table(f"Gradient of the objective with {solver}").values()
        errors = torch.stack([distance(gradient, wanted["gradient"], x) for gradient in gradients])
        assert len(errors) == 4 and errors.max() < bound
        reported = table("Error of the gradient against a tight solve")[solver]
        torch.testing.assert_close(reported, errors, rtol=0, atol=5e-4)
    hessian = torch.stack(list(table("Hessian of the objective with ode23").values()))
    assert distance(hessian, wanted["hessian"], x.outer(x)) < 0.02


@pytest.mark.parametrize("name", ["neural_ode", "learned_term"])
def test_training_lowers_the_loss(name, tmp_path):
    first, last = map(float, re.search(r"loss (\S+) -> (\S+)", run(name, tmp_path, "--steps", 80)).groups())
    assert last < first / 10


def test_the_dosing_fit_matches_scipys(tmp_path):
    rows = run("fit_dosing", tmp_path).splitlines()[2:5]
    estimates, errors, lower, upper = np.array([row.split()[-4:] for row in rows], float).T
    t, true = np.linspace(0, 24, 49), np.array([0.8, 1.1, 2.5])

    def concentration(t, lag, absorption, elimination):
        """The gut's content has a closed form."""
        doses = lag + np.array([0, 8, 16])
        gut = lambda t: 10 * np.exp(-absorption * (t - doses[doses < t])).sum()
        func = lambda blood, t: absorption * gut(t) - elimination * blood / (6 + blood)
        return odeint(func, 0, t, rtol=1e-11, atol=1e-12, hmax=0.25, mxstep=10_000)[:, 0]

    measured = concentration(t, *true) + 0.15 * torch.randn(49, generator=torch.Generator().manual_seed(0)).numpy()
    wanted, covariance = optimize.curve_fit(concentration, t, measured, true, epsfcn=1e-10)
    assert estimates == pytest.approx(wanted, rel=1e-3)
    assert errors == pytest.approx(covariance.diagonal() ** 0.5, rel=5e-3)
    # The model is nearly linear over so small a range.
    assert upper - lower == pytest.approx(2 * stats.t(46).ppf(0.975) * errors, rel=0.05)


def test_stat5(tmp_path):
    printed = run("stat5_sensitivities", tmp_path)
    assert "native engine" in printed

    def largest_sensitivity(change):
        """By central differences in log p of SciPy's LSODA."""
        func = lambda y, t, p: workloads.stat5(t, y, p, np.exp)
        up, down = (
            odeint(func, workloads.STAT5_Y0, np.arange(241), (workloads.STAT5_P * np.exp(step * change),), **tight)
            for step in (0.01, -0.01)
        )
        return abs(up - down).max() / 0.02

    tight = {"rtol": 1e-11, "atol": 1e-14, "mxstep": 10_000}
    sizes = [float(size) for size in re.findall(r"^  \w+ +(\S+)$", printed, re.M)]
    assert sizes == pytest.approx([largest_sensitivity(change) for change in np.eye(6)], rel=5e-3)


def epidemic_log_posterior(log_infection, log_recovery, log_overdispersion):
    """By SciPy, in the model's usual form. The arguments broadcast."""
    infection, recovery = np.broadcast_arrays(np.exp(log_infection), np.exp(log_recovery))

    def sir(y, t):
        susceptible, infected = y.reshape(-1, 2).T
        new = infection.ravel() * susceptible * infected / 763
        return np.stack([-new, new - recovery.ravel() * infected], 1).ravel()

    y = odeint(sir, np.tile([762, 1], infection.size), np.arange(15), rtol=1e-12, atol=1e-12, ml=1, mu=1)
    means, size = y[1:, 1::2].T.reshape(*infection.shape, 14), np.exp(-log_overdispersion)[..., None]
    counts = np.loadtxt(ROOT / "examples/data/influenza_1978.csv", delimiter=",")[:, 1]
    prior = stats.norm.logpdf(log_infection, np.log(2)) + stats.norm.logpdf(log_recovery, np.log(0.5))
    prior = prior + stats.norm.logpdf(log_overdispersion, np.log(0.2), 1.5)
    return prior + stats.nbinom.logpmf(counts, size, size / (size + means)).sum(-1)


def test_the_epidemics_posterior_matches_quadrature_and_its_hessian_differences(tmp_path):
    import_pyro()
    printed = run("sample_epidemic", tmp_path, "--samples", 200)
    mode, laplace_spread, mean, spread = np.array([line.split()[-4:] for line in printed.splitlines()[2:5]], float).T

    energy, steps = lambda x: -epidemic_log_posterior(*x), 1e-3 * np.eye(3)
    slope = lambda x: np.array([energy(x + step) - energy(x - step) for step in steps]) / 2e-3
    covariance = np.linalg.inv([(slope(mode + step) - slope(mode - step)) / 2e-3 for step in steps])
    assert abs(covariance @ slope(mode)).max() < 1e-4  # Newton's step to the true mode
    assert laplace_spread == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-3)

    grid = np.ix_(*(mode + laplace_spread * np.linspace(-7, 7, 21)[:, None]).T)
    weights = np.exp(epidemic_log_posterior(*grid))
    weights /= weights.sum()
    true_mean = np.array([(weights * x).sum() for x in grid])
    true_spread = np.sqrt([(weights * (x - centre) ** 2).sum() for x, centre in zip(grid, true_mean, strict=True)])
    # The samples are worth about 100 independent ones. Each bound is three or four standard errors.
    assert (abs(mean - true_mean) < 0.35 * true_spread).all()
    assert spread == pytest.approx(true_spread, rel=0.3)


def test_the_network_fit_matches_scipys(tmp_path):
    printed = run("fit_network", tmp_path)
    estimates, errors, true = np.array(re.findall(r"(\S+) \+- (\S+) \(true: (\S+)\)", printed), float).T
    t = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 11, 12, 14, 16, 20])

    def experiment(p):
        """The conservation laws replace two of the states, and a long time stands for infinity."""

        def reduced(y, t, dose):
            active, bound, product = y
            switching = (p[0] + p[1] * dose) * (1 - active - bound) - (0.2 + p[2] * product) * active
            forming = 1000 * (active * (p[5] - bound - product) - bound) - p[3] * bound
            return [switching - forming, forming, p[3] * bound - p[4] * product]

        flow = lambda y0, t, dose: odeint(reduced, y0, t, (dose,), rtol=1e-11, atol=1e-13, mxstep=10_000)
        stimulated = flow(flow([0, 0, 0], [0, 1000], 0)[-1], t[t <= 10], 1)
        y = np.concatenate([stimulated, flow(stimulated[-1], t[t >= 10], 0)[1:]])
        return np.stack([y[:, 0] + y[:, 1], y[:, 2]], 1)

    measured = experiment(true) + 0.02 * torch.randn(16, 2, generator=torch.Generator().manual_seed(0)).numpy()
    fit = optimize.least_squares(lambda p: (experiment(p) - measured).ravel() / 0.02, true, diff_step=1e-5)
    assert float(re.search(r"chi-square (\S+)", printed)[1]) == pytest.approx(2 * fit.cost, abs=1e-3)
    assert estimates == pytest.approx(fit.x, rel=1e-3)
    assert errors == pytest.approx(np.linalg.inv(fit.jac.T @ fit.jac).diagonal() ** 0.5, rel=5e-3)
    assert int(re.search(r"(\d+) of \d+ starts reached", printed)[1]) >= 10


def test_two_processes_get_the_gradient_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}".split()
    run("many_subjects", tmp_path, "--steps", 2)
    run("many_subjects", tmp_path, "--steps", 2, launcher=torchrun)
    one, two = (torch.load(tmp_path / f"first_gradient_{count}.pt") for count in (1, 2))
    assert one.abs().min() > 0
    close(two, one, 1e-12)
