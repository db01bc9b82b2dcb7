"""Each example runs as the docs say, and gets somewhere."""

import re
import socket

import numpy as np
import pytest
import torch
from problems import PAPER_X, REFERENCE, close, run_python, tensor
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


@pytest.mark.parametrize("name", ["neural_ode", "learned_term", "fit_dosing"])
def test_training_lowers_the_loss(name, tmp_path):
    first, last = map(float, re.search(r"loss (\S+) -> (\S+)", run(name, tmp_path, "--steps", 80)).groups())
    assert last < first / 10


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
