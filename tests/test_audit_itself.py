"""The audit's closed forms solve their equations, its cases can be repeated, and its verdicts catch planted faults."""

import dataclasses
import shlex
import warnings

import pytest
import torch

from audit import FAMILIES, Verdict, draw_case, judge, problem
from audit.__main__ import main
from audit.model import vector
from torch_odesens import AccuracyWarning, SolveError, solve


@pytest.mark.parametrize("family", FAMILIES)
def test_a_closed_form_has_the_models_start_slope_and_jumps(family):
    for seed in range(4):
        drawn = problem.draw_problem(family, seed)
        model, clock = drawn.model, drawn.clock
        own = vector(list(model.inputs.values()))
        p = model.named(vector([*model.parameters.values(), *map(clock.at, model.moments.values())]))

        def exact(s, model=model, own=own):
            return torch.cat(list(model.exact(s[None], model.named(own[:, None]))))

        torch.testing.assert_close(exact(torch.tensor(0.0)), vector(model.y0(p)), rtol=0, atol=1e-14)
        for s in model.end * torch.rand(4):
            slope = vector(model.slope(clock.at(s), exact(s), p))
            torch.testing.assert_close(torch.autograd.functional.jacobian(exact, s), slope, rtol=1e-7, atol=1e-7)
        size = max(1.0, float(exact(torch.tensor(float(model.end))).abs().max()))
        for s in vector([0.0, *model.moments.values(), *model.jumps, *model.crossings[:4]]).unique():
            y = exact((s - 1e-11).clamp(min=0))
            for reset in model.resets:
                if float(s) in model.crossings or (reset.time and (reset.time(p) == clock.at(s)).any()):
                    y = vector(reset.reset(clock.at(s), y, p))
            if not FAMILIES[family].stiff:
                torch.testing.assert_close(exact(s + 1e-11), y, rtol=0, atol=1e-8 * size)


def test_the_printed_command_repeats_the_case(capsys):
    for seed in range(40):
        case = draw_case(seed)
        settings = {name: getattr(case, name) for name in ("family", "method", "rule", "engine", "rtol")}
        assert draw_case(seed, **settings).describe() == case.describe()
    case = draw_case(3, family="balance", method="tsit5", rule="forward", engine="native", options={"max_steps": 9999})
    assert main(shlex.split(case.command())[2:]) == 0
    assert case.describe() in capsys.readouterr().out


def _warn(y):
    warnings.warn("planted", AccuracyWarning, stacklevel=1)
    return 2 * y


def _refuse(y):
    raise SolveError("planted")


def _bent(y):
    return y + 1e-2 * (y - y.detach()) ** 2 / y.detach().abs().max()


@pytest.mark.parametrize(
    ("method", "fault", "verdict", "words"),
    [
        ("tsit5", lambda y: y, Verdict.RIGHT, ""),
        ("tsit5", lambda y: y * 1.001, Verdict.MISS, "value is off"),
        ("tsit5", lambda y: y * (1 + 2e-5), Verdict.MISS, "tighter tolerance does not help"),
        ("tsit5", lambda y: y * torch.nan, Verdict.MISS, "value is off by inf"),
        ("tsit5", lambda y: y + 1e-2 * (y - y.detach()), Verdict.MISS, "gradient is off"),
        ("tsit5", _bent, Verdict.MISS, "Hessian is off"),
        ("tsit5", _warn, Verdict.WARNED, "planted"),
        ("tsit5", _refuse, Verdict.REFUSED, "planted"),
        ("tsit5", lambda y: y[99], Verdict.CRASH, "IndexError"),
        ("euler", lambda y: y, Verdict.RIGHT, ""),
        ("rk4", lambda y: y * 1.01, Verdict.MISS, "shorter steps do not help"),
        ("rk4", lambda y: y + 3e-4 * (y - y.detach()), Verdict.MISS, "that of the steps taken"),
    ],
)
def test_a_planted_fault_gets_its_verdict(method, fault, verdict, words, monkeypatch):
    def faulty(*args, **options):
        solution = solve(*args, **options)
        return dataclasses.replace(solution, y=fault(solution.y))

    monkeypatch.setattr(problem, "solve", faulty)
    finding = judge(draw_case(3, family="balance", method=method, rule="forward", engine="native", rtol=1e-6))
    assert finding.verdict is verdict and words in finding.reason, finding
