"""Simulations, likelihoods and priors against closed forms and SciPy's distributions."""

import math
import pickle
import re

import pytest
import torch
from problem_files import VERSION_1, load
from problems import tensor
from sbml.model_files import event, reaction, run_example
from scipy import stats
from torch.distributions import Laplace, LogNormal, Normal
from torch.func import grad, hessian, jacfwd, vmap
from torch.testing import assert_close

PARAMETERS = VERSION_1["parameter"][0]


def relaxed(start, source, k, t):
    return source / k + (start - source / k) * torch.exp(-k * t)


def check(problem, exact):
    """The simulation and its Jacobian at the nominal point."""
    for transform in lambda f: f, torch.func.jacrev:
        found = transform(lambda x: problem.simulate(x, engine="native"))(problem.nominal)
        assert_close(found, transform(lambda x: torch.stack(exact(*x)))(problem.nominal), rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """With each kind of scale, noise and experiment of version 1, and the rows of its observables mixed."""
    return load(
        tmp_path_factory.mktemp("problem"),
        parameter=[
            PARAMETERS,
            "k|log10|0.01|100|0.5|1",
            "fixed|log10|||3|0",
            "dose|log|0.1|10|2|1",
            "gain|lin|0|9|1.5|1",
        ],
        condition=["conditionId|conditionName|A|s", "rest|At rest|NaN|fixed", "washed|||", "dosed||dose|1"],
        observable=[
            "observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution",
            "a|observableParameter1_a * A + observableParameter2_a|0.1 + noiseParameter1_a * a||",
            "b|A^2 / (1 + s)|gain|log10|normal",
            "c|A + time|0.3|lin|laplace",
        ],
        measurement=[
            "observableId|preequilibrationConditionId|simulationConditionId|time|measurement|observableParameters|noiseParameters",
            "a||dosed|1|3|gain;0.5|0.2",
            "b|rest|washed|2|4||",
            "c|rest|dosed|0.5|2||",
            "a||rest|inf|7|1;dose|gain",
            "b||dosed|0|1||",
        ],
    )


def exact_simulation(x):
    k, dose, gain = 10 ** x[0], x[1].exp(), x[2]
    rows = gain * relaxed(dose, 1, k, 1) + 0.5, relaxed(3 / k, 0, k, 2) ** 2, relaxed(dose, 1, k, 0.5) + 0.5
    return torch.stack([*rows, 3 / k + dose, dose**2 / 2])


def exact_nllh(x):
    y, gain, data = exact_simulation(x), x[2], tensor(3, 4, 2, 7, 1)
    decades = lambda k: LogNormal(y[k].log(), gain * math.log(10), validate_args=False)
    normal = lambda k, factor: Normal(y[k], 0.1 + factor * y[k], validate_args=False)
    noises = normal(0, 0.2), decades(1), Laplace(y[2], 0.3, validate_args=False), normal(3, gain), decades(4)
    return -sum(noise.log_prob(value) for noise, value in zip(noises, data, strict=True))


def test_the_parameters_are_on_their_scales(problem):
    assert problem.names == ["k", "dose", "gain"]
    assert_close(problem.nominal, tensor(math.log10(0.5), math.log(2), 1.5))
    assert_close(problem.bounds, (tensor(-2, math.log(0.1), 0), tensor(2, math.log(10), 9)))
    with pytest.raises(ValueError, match=r"shape \[3\]"):
        problem.nllh([0.0])


def test_the_simulation_is_in_the_order_of_the_rows(problem):
    check(problem, lambda *x: list(exact_simulation(torch.stack(x))))


@pytest.mark.parametrize("transform", [lambda f: f, grad, jacfwd, hessian], ids=["value", "grad", "jacfwd", "hessian"])
def test_the_likelihood_under_each_transform(problem, transform):
    points = problem.nominal + 0.1 * torch.randn(2, 3)
    assert_close(vmap(transform(problem.objective))(points), vmap(transform(exact_nllh))(points), rtol=1e-5, atol=1e-6)


def test_a_pickle_and_a_plot(problem):
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.nllh(copy.nominal) == problem.nllh(problem.nominal)
    panels = copy.plot().axes
    assert [panel.get_title() for panel in panels] == ["a", "b", "c"]
    simulated, measured = (line.get_ydata()[0] for line in panels[2].lines)
    assert measured == 2 and simulated == pytest.approx(exact_simulation(copy.nominal)[2].item())


def test_the_torch_calls_do_not_grow_with_the_rows(tmp_path):
    def calls(count):
        problem = load(
            tmp_path,
            condition=["conditionId|A", *(f"c{k}|{k + 1}" for k in range(count))],
            observable=[VERSION_1["observable"][0], *(f"a{k}|log({k + 2} * A + k)|0.5" for k in range(count))],
            measurement=[VERSION_1["measurement"][0], *(f"a{k}|c{k}|{t}|1" for k in range(count) for t in (1, 2))],
        )
        pending, nodes = [problem.nllh(problem.nominal.requires_grad_()).grad_fn], set()
        while pending:
            if (node := pending.pop()) and node not in nodes:
                nodes.add(node)
                pending += [parent for parent, _ in node.next_functions]
        return len(nodes)

    assert calls(40) == calls(3)


def test_periods_of_version_2(tmp_path):
    problem = load(
        tmp_path,
        2,
        mapping=["petabEntityId|modelEntityId", "strength|source.own"],
        condition=["conditionId|targetId|targetValue", "on|s|1", "more|A|A + time * k", "more|strength|A", "big|C|5"],
        experiment=["experimentId|time|conditionId", "e|3|more", "e|-inf|on", "e|3|big", "e|1|", "late|-2|on"],
        measurement=[
            "observableId|experimentId|time|measurement",
            "a|e|2|1",
            "a|e|3|1",
            "a|e|4|1",
            "a|late|0|1",
            "a||1|1",
        ],
    )
    dosed = lambda k: 1 / k + 3 * k
    check(
        problem, lambda k: [1 / k, dosed(k), relaxed(dosed(k), 1 / k, k, 1), relaxed(2, 1, k, 2), relaxed(2, 0, k, 1)]
    )


def test_events_come_after_conditions_and_wait_across_periods(tmp_path):
    events = event("time >= 2", A="2 * A"), event("time > 1", delay="2", early=False, A="A + 1")
    problem = load(
        tmp_path,
        2,
        events,
        condition=["conditionId|targetId|targetValue", "low|A|1", "high|A|5"],
        experiment=["experimentId|time|conditionId", "e|0|", "e|2|low", "f|0|low", "f|2|high"],
        measurement=["observableId|experimentId|time|measurement", "a|e|2|1", "a|e|4|1", "a|f|3|1"],
    )
    check(problem, lambda k: [2 + 0 * k, (2 * torch.exp(-k) + 1) * torch.exp(-k), 10 * torch.exp(-k) + 1])


def test_a_condition_reaches_the_initial_assignments(tmp_path):
    problem = load(
        tmp_path,
        model={"parameters": {"k": 1.0, "s": 0.0, "u": 1.0}, "starts": {"s": "2 * u", "A": "u * k"}},
        condition=["conditionId|u", "one|", "two|3"],
        measurement=[
            "observableId|preequilibrationConditionId|simulationConditionId|time|measurement",
            "a||two|1|1",
            "a|two|one|1|1",
        ],
    )
    check(problem, lambda x: [relaxed(3 * 10**x, 6, 10**x, 1), relaxed(6 / 10**x, 2, 10**x, 1)])


def test_the_formulas_of_petab(tmp_path):
    formulas = {
        "-A^2 + 2^3^A / 4 / 2 - (A - 1)": -4 + 64 - 1,
        "log(A) + ln(A) + log2(A) + log10(50 * A) + log(8, A)": 2 * math.log(2) + 6,
        "piecewise(1, A > 3 && k > 0, sqrt(8 * A), !(A != 2), log(A - 2))": 4,
        "min(A, 1) + max(A, 1) + abs(-A) + sign(A) + pow(A, 3) + arccot(A) + sech(A)": 14
        + math.atan(0.5)
        + 1 / math.cosh(2),
        " + ".join(["A * k"] * 1000): 1000,
        "(A > 1) * 3 + piecewise(1, A, 0) + A / 1e999999999 + -(+true)": 3,
    }
    problem = load(
        tmp_path,
        2,
        observable=[VERSION_1["observable"][0], *(f"f{k}|{formula}|1" for k, formula in enumerate(formulas))],
        measurement=["observableId|experimentId|time|measurement", *(f"f{k}||0|1" for k in range(len(formulas)))],
    )
    assert_close(problem.simulate(problem.nominal), tensor(*formulas.values()))
    assert grad(problem.nllh)(problem.nominal).isfinite().all()


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("|", 1),
        ("uniform|0.25;4", 1 / 3.75),
        ("parameterScaleUniform|", 1 / 4),
        ("normal|1;2", stats.norm(1, 2).pdf(0.5)),
        ("parameterScaleLaplace|1; 2", stats.laplace(1, 2).pdf(math.log10(0.5))),
        ("logNormal|1;2", stats.norm(1, 2).pdf(math.log(0.5)) / 0.5),
        ("uniform|1;2", 0),
    ],
)
def test_the_priors_of_version_1(tmp_path, prior, density):
    header = f"{PARAMETERS}|objectivePriorType|objectivePriorParameters"
    problem = load(tmp_path, parameter=[header, f"k|log10|0.01|100|0.5|1|{prior}"])
    assert torch.exp(problem.nllh(problem.nominal) - problem.objective(problem.nominal)) == pytest.approx(density)


def test_the_priors_of_version_2_are_truncated(tmp_path):
    priors = {
        "|": stats.uniform(1, 5),
        "normal|1;2": stats.norm(1, 2),
        "laplace|3;2": stats.laplace(3, 2),
        "cauchy|1;2": stats.cauchy(1, 2),
        "chisquare|3": stats.chi2(3),
        "exponential|3": stats.expon(0, 3),
        "gamma|3;2": stats.gamma(3, 0, 2),
        "rayleigh|3": stats.rayleigh(0, 3),
        "log-uniform|0.5;4": stats.loguniform(0.5, 4),
        "log-normal|1;2": stats.lognorm(2, 0, math.e),
        "log-laplace|1;2": stats.loglaplace(0.5, 0, math.e),
    }
    header = "parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters"
    rows = {f"p{k}": f"p{k}|1|6|2.5|true|{prior}" for k, prior in enumerate(priors)}
    model = {"parameters": dict.fromkeys(["k", "s", *rows], 1.0)}
    problem = load(tmp_path, 2, model=model, parameter=[header, *rows.values()])
    expected = -sum(math.log(prior.pdf(2.5) / (prior.cdf(6) - prior.cdf(1))) for prior in priors.values())
    assert problem.objective(problem.nominal) - problem.nllh(problem.nominal) == pytest.approx(expected, rel=1e-13)
    assert problem.objective(problem.nominal - 2) == math.inf


def test_the_example_finds_the_rates_of_its_data(tmp_path):
    printed = run_example("fit_petab", "--out", tmp_path, "--starts", 3)
    for name, true in ("k1", 0.8), ("k2", 0.6):
        value, error = map(float, re.search(rf"{name} +(\S+) \+- (\S+)", printed).groups())
        assert abs(value - math.log10(true)) < 3 * error < 0.1
    assert (tmp_path / "petab_fit.png").exists()


@pytest.mark.parametrize("kind", ["dose", "infusion"])
def test_the_time_of_an_event_at_the_start_of_a_period_has_its_derivative(kind, tmp_path):
    infusion = reaction("infusion", [], ["A"], "C * piecewise(1, time < te, 0)")
    problem = load(
        tmp_path,
        2,
        [event("time >= te", A="A + 1") if kind == "dose" else infusion],
        {"species": {"A": 0.0, "B": 0.0}, "parameters": {"k": 1.0, "s": 0.0, "te": 1.0}},
        parameter=["parameterId|lowerBound|upperBound|nominalValue|estimate", "te|0|9|1|true"],
        condition=["conditionId|targetId|targetValue", "more|B|B + 1"],
        experiment=["experimentId|time|conditionId", "e|0|", "e|1|more"],
        measurement=["observableId|experimentId|time|measurement", "a|e|2|0.7"],
    )
    check(problem, lambda te: [torch.exp(te - 2) - (kind == "infusion") * math.exp(-2)])


def test_conditions_of_unlike_sizes_are_all_resolved(tmp_path):
    rows = [VERSION_1["measurement"][0], "a|one|5|0.1", "a|tiny|5|0.1"]
    problem = load(tmp_path, condition=["conditionId|A", "one|1", "tiny|1e-12"], measurement=rows)
    assert_close(problem.simulate([0.5]), tensor(1, 1e-12) * math.exp(-5 * 10**0.5), rtol=1e-3, atol=0)


def test_a_tiny_state_that_is_zero_at_the_nominal_point_is_resolved(tmp_path):
    model = {"species": {"A": 0.0}, "parameters": {"k": 3.0, "s": 0.0, "dose": 0.0}}
    table = ["parameterId|lowerBound|upperBound|nominalValue|estimate", "dose|0|2|0|true"]
    problem = load(tmp_path, 2, [event("time >= 0.25", A="A + 1e-12 * dose")], model, parameter=table)
    assert abs(1e12 * problem.simulate([1.0]) - math.exp(-2.25)) < 1e-7
