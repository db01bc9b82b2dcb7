"""The search's arbiter meets closed forms, its judge catches planted faults, and its findings shrink and run."""

import math
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import torch_odesens
from audit import Verdict
from audit.__main__ import main
from audit.search import Case, Trial, draw_case, judge
from audit.search.arbiter import arbitrate
from audit.search.grammar import BLOCK
from audit.search.judge import TIGHT
from audit.search.model import Model, Precision, State, Term, Trigger
from audit.search.shrinking import shrink
from audit.search.source import script
from audit.search.trials import STIFF_METHODS, Change
from audit.search.workers import HANG, Worker
from torch_odesens import AccuracyWarning, StepSizeError

# A turns into B, which leaves.
CHAIN = Model(
    states=(State("A", "1.0", 1), State("B", "0.0", 1)),
    terms=(Term("decay", "k * A", (("A", -1), ("B", 1))), Term("loss", "c * B", (("B", -1),))),
    triggers=(),
    capacitors=(),
    constants={"k": 0.734, "c": 2.0},
    coefficients={},
    amounts=("A", "B"),
    fitted=("k",),
    times=(0.5, 1.5),
    precision=Precision.DOUBLE,
    fastest=0.5,
    slowest=1.5,
    settled=1e3,
    longest_step=math.inf,
    is_quiet=True,
)
TRIAL = Trial("radau", "forward", rtol=1e-6, order=2, losses=(("A",), ("A", "B")))
CASE = Case(0, CHAIN, (TRIAL,))


def test_the_arbiter_differentiates_across_an_event():
    # After one refill at A = 1/2, A = 2 exp(-k t).
    refill = Trigger("refill", {"A": "1.0"}, function="A - 0.5", direction=-1)
    x = 0.734 * 1.5
    answer = arbitrate(replace(CHAIN, triggers=(refill,)), 2, TIGHT)
    np.testing.assert_allclose(answer.derivatives[:, -1, 0], 2 * math.exp(-x) * np.array([1, -x, x**2]), rtol=1e-4)


def test_the_arbiter_follows_a_branch_through_a_reset():
    model = replace(
        CHAIN,
        states=(State("A", "0.999", 1), State("B", "1.5", 1, mass=0)),
        terms=(Term("root", "sin(B) - A", (("B", 1),)),),
        triggers=(Trigger("reset", {"A": "-0.5"}, times=(1.0,)),),
    )
    np.testing.assert_allclose(arbitrate(model, 0, TIGHT).derivatives[0, :, 1], np.arcsin([0.999, -0.5]))


def test_the_arbiter_reaches_infinity():
    model = replace(CHAIN, terms=(CHAIN.terms[0], Term("back", "c * B", (("B", -1), ("A", 1)))), times=(math.inf,))
    expected = [2 / 2.734, -2 * 0.734 / 2.734**2]
    np.testing.assert_allclose(arbitrate(model, 1, TIGHT).derivatives[:, 0, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("change", Change)
def test_no_change_matters(change):
    model = replace(CHAIN, triggers=(Trigger("dose", {"A": "A + 1"}, times=(1.0,)),))
    [ruling] = judge(Case(0, model, (replace(TRIAL, change=change),)))
    assert ruling.verdict is Verdict.RIGHT, ruling


def test_a_block_of_seeds_shares_its_form():
    forms = {tuple(term.changes for term in draw_case(seed).model.terms) for seed in range(BLOCK)}
    assert len(forms) == 1 and draw_case(3) == draw_case(3) != draw_case(4)


def _warn(y):
    warnings.warn("planted", AccuracyWarning, stacklevel=1)
    return y


def _fail(y):
    raise StepSizeError("planted", 0.0)


def plant(monkeypatch, fault, methods=("radau",)):
    solve = torch_odesens.solve

    def faulty(*args, **options):
        solution = solve(*args, **options)
        return SimpleNamespace(y=fault(solution.y) if options["method"] in methods else solution.y)

    monkeypatch.setattr(torch_odesens, "solve", faulty)


@pytest.mark.parametrize(
    ("fault", "verdict", "subject"),
    [
        (lambda y: 1.01 * y, Verdict.MISS, "value"),
        (lambda y: y * math.nan, Verdict.MISS, "value"),
        (lambda y: y + 0.01 * (y - y.detach()), Verdict.MISS, "gradient"),
        (lambda y: y + (y - y.detach()) ** 2, Verdict.MISS, "Hessian"),
        (lambda y: _warn(2 * y), Verdict.WARNED, "value"),
        (_warn, Verdict.FALSE_ALARM, "value"),
        (_fail, Verdict.FAILED, "value, StepSizeError"),
        (lambda y: y[5], Verdict.CRASH, "value, IndexError"),
    ],
)
def test_a_planted_fault_gets_its_verdict(monkeypatch, fault, verdict, subject):
    plant(monkeypatch, fault)
    [ruling] = judge(CASE)
    assert (ruling.verdict, ruling.subject) == (verdict, subject)


def test_a_failure_of_all_settings_is_a_refusal(monkeypatch):
    plant(monkeypatch, _fail, STIFF_METHODS)
    assert next(judge(CASE)).verdict is Verdict.REFUSED


def test_growth_from_beneath_atol_is_undecided(monkeypatch):
    plant(monkeypatch, lambda y: 2 * y)
    states, terms = (State("A", "1e-12", 1),), (Term("growth", "25 * k * A", (("A", 1),)),)
    case = Case(0, replace(CHAIN, states=states, terms=terms), (replace(TRIAL, losses=(("A",),)),))
    assert next(judge(case)).verdict is Verdict.UNDECIDED


def test_a_finding_shrinks_to_a_script_that_runs(monkeypatch, capsys):
    plant(monkeypatch, lambda y: y + 0.01 * (y - y.detach()))
    case, ruling = shrink(CASE, next(judge(CASE)), judge, seconds=30)
    assert (case.model.names, case.model.constants["k"], len(case.model.times)) == (["A"], 0.7, 1)
    assert (ruling.verdict, ruling.trial.order) == (Verdict.MISS, 1)
    monkeypatch.undo()
    exec(script(case.model, ruling.trial), {})
    x = 0.7 * case.model.times[0]
    assert f"tensor({-x * math.exp(-x):.4f}" in capsys.readouterr().out


def test_a_worker_that_does_not_answer_is_replaced():
    worker = Worker(time_limit=0)
    try:
        assert [(ruling.verdict, ruling.subject) for ruling in worker.judge(CASE)] == [(Verdict.CRASH, HANG)]
        worker.time_limit = 300
        assert [ruling.verdict for ruling in worker.judge(CASE)] == [Verdict.RIGHT]
    finally:
        worker.stop()


def test_the_command_prints_one_model(capsys):
    main(["--only", "search", "--count", "1", "--seed", "3", "--shrink", "0"])
    assert "def func(t, y):" in capsys.readouterr().out
