"""Reactions, rules and formulas against closed forms, and the module's interface."""

import doctest
import math
import pickle
import re

import libsbml
import pytest
import torch
from model_files import document, load, reaction, run_example, save
from problems import ROOT, scalar, tensor
from torch.func import grad, hessian, jacfwd, vmap
from torch.testing import assert_close

from torch_odesens import fit, petab, sbml, solve

T = tensor(0.5, 1, 2)
DECAY = reaction("R", ["A"], [("B", {"stoichiometry": 2})], "C * k * A")


def check(found, *columns):
    expected = torch.stack([torch.as_tensor(column).expand(len(found)) for column in columns], 1).double()
    assert_close(found, expected, rtol=1e-6, atol=0)


@pytest.fixture
def decay(tmp_path):
    return load(tmp_path, DECAY, species={"A": 3.0, "B": 0.0}, parameters={"k": 0.7}, size=2.0)


def test_amounts_concentrations_and_rates(decay):
    a = 3 * torch.exp(-0.7 * T)
    check(decay(T, ["A", "[A]", "[B]", "R", "k"], engine="native"), 2 * a, a, 2 * (3 - a), 1.4 * a, 0.7)
    check(decay(T), a, 2 * (3 - a))
    assert decay.defaults == {"C": 2.0, "A": 6.0, "B": 0.0, "k": 0.7}


def test_values_replace_the_defaults(decay):
    check(decay(T, ["[A]"], {"A": 1.0, "C": 4.0}), 0.25 * torch.exp(-0.7 * T))
    check(decay(T, ["A"], {"[A]": 1.0, "C": 4.0, "k": scalar(2)}), 4 * torch.exp(-2 * T))
    assert_close(decay(T, values=decay.defaults), decay(T))


def test_every_transform(decay):
    end = lambda x: decay([2.0], ["[A]"], {"k": x[0], "[A]": x[1]})[0, 0]
    exact = lambda x: x[1] * torch.exp(-2 * x[0])
    points = torch.tensor([[0.5, 2.0], [1.0, 3.0]])
    for transform in grad, jacfwd, hessian:
        assert_close(vmap(transform(end))(points), vmap(transform(exact))(points), rtol=1e-6, atol=1e-9)
    assert_close(grad(lambda t: decay(t[None], ["[A]"]).sum())(scalar(1)), scalar(-2.1 * math.exp(-0.7)))


def test_the_steady_state_and_a_pickle(decay):
    decay(T)
    check(pickle.loads(pickle.dumps(decay))([math.inf], ["[B]"]), 6.0)


def test_a_learned_term(decay):
    def end(extra):
        func, y0, names, options = decay.ode({"k": 1.0})
        assert names == ["[A]", "[B]"]
        return solve(lambda t, y: func(t, y) - extra * y, y0, [0, 1], engine="native", **options).y[-1, 0]

    assert_close(grad(end)(scalar(0.5)), scalar(-3 * math.exp(-1.5)))


@pytest.mark.parametrize("start", [1e-15, 0.0])
def test_the_default_atol_follows_the_units(tmp_path, start):
    model = load(tmp_path, species={"A": start}, rates={"A": "1e-15 * cos(5 * time)"})
    assert_close(model(T)[:, 0], start + 2e-16 * torch.sin(5 * T), rtol=1e-6, atol=0)


def test_a_growing_compartment_dilutes(tmp_path):
    species = {"A": 3.0, "B": 0.0, "D": {"initialAmount": 4.0, "boundaryCondition": True}, "E": 1.0}
    rates, rules = {"C": "C", "E": "1"}, {"dilution": "rateOf(D)"}
    model = load(tmp_path, DECAY, species=species, parameters={"k": 0.7, "dilution": None}, rates=rates, rules=rules)
    expected = 3 * torch.exp(-0.7 * T), 3 * torch.exp(-1.7 * T), 4 / T.exp(), -4 / T.exp(), (1 + T) * T.exp()
    check(model(T, ["A", "[A]", "[D]", "dilution", "E"]), *expected)


def test_local_parameters_conversion_factors_and_changing_stoichiometry(tmp_path):
    making = reaction("R", ["E"], ["E", ("A", {"id": "n"})], "k * E", k=2.0)
    species = {"A": {"initialAmount": 0.0, "conversionFactor": "k"}, "E": 1.0}
    model = load(tmp_path, making, species=species, parameters={"k": 5.0}, rules={"n": "time"})
    check(model(T, ["A"]), 5 * T**2)
    check(model(T, ["A"], {"R.k": 4.0}), 10 * T**2)
    assert model.ode().names == ["[A]"]  # The catalyst is netted out.


def test_initial_assignments_follow_the_values(tmp_path):
    functions = {"twice": "lambda(k, 2 * k)", "scaled": "lambda(x, y, twice(y) - x)"}
    model = load(
        tmp_path,
        species={"A": 1.0},
        parameters={"a": 2.0, "k": 0.0},
        functions=functions,
        starts={"A": "scaled(a, k)", "k": "a^2"},
        rates={"A": "k"},
    )
    check(model(T, ["[A]"], {"a": 3.0}), 15 + 9 * T)
    check(model(T, ["[A]"], {"k": 3.0}), 4 + 3 * T)


def test_an_algebraic_rule_and_an_initial_value_that_needs_it(tmp_path):
    parameters = {"z": None, "total": 8.0, "x": 0.0}
    model = load(
        tmp_path, parameters=parameters, algebraic=["z^3 - total * exp(time)"], starts={"x": "z"}, rates={"x": "z"}
    )
    check(model(T, ["z", "x"], engine="native"), 2 * torch.exp(T / 3), 6 * torch.exp(T / 3) - 4)
    slope = grad(lambda total: model([0.0], ["x"], {"total": total}).sum())(scalar(8))
    assert_close(slope, scalar(1 / 12))


FORMULAS = {
    "quotient(-7 * x, 2) + rem(-7 * x, 2)": -4,
    "root(3, -8 * x) + sqrt(4 * x) + log(2, 8 * x) + log10(1000 * x)": 6,
    "factorial(4 * x) + ceil(0.5 * x) + floor(-0.5 * x) + abs(-x)": 25,
    "sec(x) + coth(x) + arccot(2 * x) + arcsech(x / 2)": 1 / math.cos(1)
    + 1 / math.tanh(1)
    + math.atan(0.5)
    + math.acosh(2),
    "max(x, 3, 2) + min(x, 0.5) + (x > 0) + xor(x, true, x < 2) + implies(x, false)": 5.5,
    "piecewise(0.1, lt(0, x, 0.5), 0.2, x == 1, 0.3)": 0.2,
    "avogadro * 1e-23 * x + exponentiale^x + pi": 6.02214179 + math.e + math.pi,
}


def test_the_functions_of_mathml(tmp_path):
    rules = {f"f{k}": formula for k, formula in enumerate(FORMULAS)}
    rates = {f"integral_{name}": name for name in rules}
    model = load(
        tmp_path, parameters={"x": 1.0} | dict.fromkeys(rules) | dict.fromkeys(rates, 0.0), rules=rules, rates=rates
    )
    for values in {}, {"x": scalar(1)}:
        found = model([1.0], [*rules, *rates], values, engine="native")[0]
        assert_close(found, tensor(*FORMULAS.values()).repeat(2), rtol=1e-13, atol=0)


def test_a_branch_that_is_not_taken_spoils_no_gradient(tmp_path):
    rules = {"ratio": "piecewise(k^2 / x, x > 0, 0)"}
    model = load(tmp_path, parameters={"x": 0.0, "k": 1.0, "ratio": None}, rates={"x": "k"}, rules=rules)
    assert_close(grad(lambda k: model([0.0, 2.0], ["ratio"], {"k": k}).sum())(scalar(3)), scalar(0.5))


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_older_levels(tmp_path, level):
    species = {"A": {"initialAmount": 6.0}, "B": {"initialAmount": 0.0}}
    law = reaction(
        "R", [("A", {"constant": True})], [("B", {"stoichiometry": 2, "constant": True})], "C * k * A", k=0.7
    )
    made = document(law, species=species, size=2.0, parameters={"x": 1.0}, rates={"x": "-x"})
    assert made.setLevelAndVersion(*level, False)
    a = 6 * torch.exp(-0.7 * T)
    check(sbml.load(save(made, tmp_path / "old.xml"))(T, ["A", "B", "x"]), a, 2 * (6 - a), torch.exp(-T))


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        ({"rates": {"x": "delay(x, 1)"}}, NotImplementedError, r"delay\(\)"),
        ({"rates": {"x": "1"}, "algebraic": ["x - time"]}, NotImplementedError, "index 2"),
        ({"algebraic": ["y + z"]}, NotImplementedError, "any of y, z"),
        ({"rules": {"y": "time", "z": "rateOf(y)"}}, NotImplementedError, "rateOf"),
        ({"rules": {"y": "z", "z": "y + 1"}}, ValueError, "themselves: [yz], [yz]"),
        ({"rates": {"x": "typo"}}, ValueError, "typo"),
        ({"rates": {"typo": "1"}}, ValueError, "typo"),
        ({"rates": {"x": "f(x)"}}, ValueError, "function f"),
        ({"rates": {"x": "1"}, "rules": {"x": "2"}}, ValueError, "set by a rule too"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, parts, error, message):
    with pytest.raises(error, match=rf"model\.xml.*{message}"):
        load(tmp_path, parameters={"x": 1.0, "y": None, "z": None}, **parts)


def test_a_missing_value_can_be_given(tmp_path):
    model = load(tmp_path, parameters={"x": 0.0, "k": None}, rates={"x": "k"})
    with pytest.raises(ValueError, match="a value for k"):
        model(T)
    check(model(T, values={"k": 2.0}), 2 * T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"t": [-1.0]}, "starts at 0"),
        ({"t": T, "select": ["[k]"]}, "has no"),
        ({"t": T, "values": {"R": 1.0}}, "cannot be set"),
        ({"t": T, "values": {"A": 1.0, "[A]": 1.0}}, "twice"),
        ({"t": T, "values": {"k": T}}, "vmap"),
    ],
)
def test_bad_calls(decay, call, message):
    with pytest.raises(ValueError, match=message):
        decay(**call)


def test_fast_reactions_missing_laws_and_constraints(tmp_path):
    made = document(DECAY, species={"A": 3.0, "B": 0.0}, parameters={"k": 0.7})
    made.getModel().createConstraint().setMath(libsbml.parseL3Formula("A > 0"))
    with pytest.warns(UserWarning, match="constraints"):
        sbml.load(save(made, tmp_path / "model.xml"))
    made.setLevelAndVersion(3, 1, False)
    made.getModel().getReaction(0).setFast(True)
    with pytest.raises(NotImplementedError, match="R is a fast reaction"):
        sbml.load(save(made, tmp_path / "model.xml"))
    made.getModel().getReaction(0).setFast(False)
    made.getModel().getReaction(0).unsetKineticLaw()
    with pytest.raises(NotImplementedError, match="R has no kinetic law"):
        sbml.load(save(made, tmp_path / "model.xml"))


def test_the_examples_in_docstrings(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {"sbml": sbml, "petab": petab, "torch": torch, "solve": solve, "fit": fit}
    for module in sbml.model, petab.problem:
        failed, attempted = doctest.testmod(module, globs=names)
        assert attempted and not failed


def test_the_example_learns_the_missing_reaction(tmp_path):
    printed = run_example("sbml_learned_term", "--out", tmp_path, "--steps", 60)
    first, last = map(float, re.search(r"loss (\S+) -> (\S+)", printed).groups())
    assert last < first / 10 and (tmp_path / "sbml_learned_term.png").exists()


def test_an_amount_in_a_femtolitre_is_resolved_although_it_is_not_shown(tmp_path):
    parts = reaction("make", [], ["B"], "C * A"), reaction("lose", ["B"], [], "10 * B")
    amount = {"initialAmount": 0.0, "hasOnlySubstanceUnits": True}
    parameters, rates = {"A": 1.0, "seen": 0.0}, {"A": "0 * time", "seen": "B / C"}
    model = load(tmp_path, *parts, species={"B": amount}, parameters=parameters, rates=rates, size=1e-15)
    assert abs(model([5], ["seen"]) - 0.49) < 1e-6 and abs(model([5], ["[B]"]) - 0.1) < 1e-7
