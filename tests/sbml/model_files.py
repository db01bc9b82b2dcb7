"""Writes small SBML files from formulas in libSBML's infix notation, and runs the examples."""

import contextlib
import importlib
import io
from unittest import mock

import libsbml

from torch_odesens import sbml


def _set(element, formula=None, **attributes):
    """Attributes are named as in the file."""
    for name, value in attributes.items():
        assert getattr(element, f"set{name[0].upper()}{name[1:]}")(value) == 0, name
    if formula is not None:
        assert element.setMath(libsbml.parseL3Formula(formula)) == 0, formula
    return element


def event(trigger, delay=None, priority=None, initial=True, persistent=True, early=True, **assignments):
    """`early` is useValuesFromTriggerTime."""

    def add(model):
        made = _set(model.createEvent(), useValuesFromTriggerTime=early)
        _set(made.createTrigger(), trigger, initialValue=initial, persistent=persistent)
        if delay is not None:
            _set(made.createDelay(), delay)
        if priority is not None:
            _set(made.createPriority(), priority)
        for target, formula in assignments.items():
            _set(made.createEventAssignment(), formula, variable=target)

    return add


def reaction(name, reactants, products, law, **local):
    """A side is a list of species, or of pairs of a species and its reference's attributes."""

    def add(model):
        made = _set(model.createReaction(), id=name, reversible=False)
        for side, create in (reactants, made.createReactant), (products, made.createProduct):
            for entry in side:
                species, attributes = (entry, {}) if isinstance(entry, str) else entry
                _set(create(), **{"species": species, "stoichiometry": 1, "constant": False} | attributes)
        kinetics = _set(made.createKineticLaw(), law)
        for key, value in local.items():
            _set(kinetics.createLocalParameter(), id=key, value=value)

    return add


def document(
    *parts, parameters=None, species=None, size=1.0, rates=None, rules=None, algebraic=(), starts=None, functions=None
):
    """The species are in the compartment C. Each is given by its initial concentration, or by a dict of attributes."""
    made = libsbml.SBMLDocument(3, 2)
    model = _set(made.createModel(), id="main")
    rates, rules = rates or {}, rules or {}
    for name, formula in (functions or {}).items():
        _set(model.createFunctionDefinition(), formula, id=name)
    _set(model.createCompartment(), id="C", size=size, spatialDimensions=3, constant=True)
    for name, given in (species or {}).items():
        attributes = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        attributes |= given if isinstance(given, dict) else {"initialConcentration": given}
        _set(model.createSpecies(), id=name, compartment="C", **attributes)
    for name, value in (parameters or {}).items():
        _set(
            model.createParameter(), id=name, constant=value is not None, **({} if value is None else {"value": value})
        )
    for name, formula in (starts or {}).items():
        _set(model.createInitialAssignment(), formula, symbol=name)
    for formulas, create in (rates, model.createRateRule), (rules, model.createAssignmentRule):
        for name, formula in formulas.items():
            _set(create(), formula, variable=name)
    for formula in algebraic:
        _set(model.createAlgebraicRule(), formula)
    for add in parts:
        add(model)
    targets = [a.getVariable() for e in model.getListOfEvents() for a in e.getListOfEventAssignments()]
    for name in [*rates, *rules, *targets]:
        if element := model.getElementBySId(name):
            element.setConstant(False)
    return made


def save(made, path):
    path.write_text(libsbml.writeSBMLToString(made), encoding="utf-8")
    return path


def load(folder, *parts, **more):
    return sbml.load(save(document(*parts, **more), folder / "model.xml"))


def run_example(name, *arguments):
    """Gives what it prints. It runs in this process, which spares the seconds of its imports."""
    with mock.patch("sys.argv", [name, *map(str, arguments)]), contextlib.redirect_stdout(io.StringIO()) as printed:
        importlib.import_module(name).main()
    return printed.getvalue()
