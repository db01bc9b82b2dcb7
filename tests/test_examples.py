"""Each example runs as the docs say, and gets somewhere."""

import re
import socket

import pytest
import torch
from problems import REFERENCE, close, run_python, tensor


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


@pytest.mark.parametrize("name", ["neural_ode", "learned_term", "fit_dosing"])
def test_training_lowers_the_loss(name, tmp_path):
    first, last = map(float, re.search(r"loss (\S+) -> (\S+)", run(name, tmp_path, "--steps", 80)).groups())
    assert last < first / 10


def test_stat5(tmp_path):
    assert "native engine" in run("stat5_sensitivities", tmp_path)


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
