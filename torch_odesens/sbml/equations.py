"""What an SBML model means: its states and their slopes, its constants, its initial values and its events.

The symbol of an id has the value that the id has in SBML's formulas. That of a species is its concentration, unless it
has only substance units. What a solve keeps of it, as a state or a constant, is that same value, except in a
compartment whose size varies: there it is the amount, which only reactions and events change.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import libsbml
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from .documents import read_document
from .formulas import ONE, TIME, ZERO, Formula, as_condition, as_value, number, substitute, symbol, symbols_in, total
from .mathml import MathReader, rate_of

Meanings = dict[Formula, Formula]


class Species(NamedTuple):
    """The `size` of its compartment, and whether its id stands for a concentration."""

    size: Formula
    is_concentration: bool


class Event(NamedTuple):
    """An SBML event. `assignments` has a value for each target's symbol, and the rest is named as in SBML."""

    name: str
    trigger: Formula
    delay: Formula | None
    priority: Formula | None
    assignments: Meanings
    initial_value: bool
    persistent: bool
    uses_values_from_trigger_time: bool


def _amount(name: str) -> Formula:
    return symbol(("the amount", name))


class Equations:
    """The mathematics of a file. Its formulas may read the keys of `rules`, which `expand` replaces.

    Attributes:
        species: by id.
        kept: for each id that no rule assigns, the symbol of the state or constant that holds it.
        states: the symbols that change, with the `algebraic` ones last.
        slopes: for each state its slope, or the residual of an algebraic rule.
        rules: the meanings of the symbols that follow from the others at all times.
        starts: the meanings that hold at the start alone.
    """

    def __init__(self, path: Path) -> None:
        self.species: dict[str, Species] = {}
        self.kept: dict[str, Formula] = {}
        self.states: list[Formula] = []
        self.algebraic: list[Formula] = []
        self.slopes: list[Formula] = []
        self.rules: Meanings = {}
        self.starts: Meanings = {}
        self.events: list[Event] = []
        document = read_document(path)
        try:
            _Reader(document.getModel(), self).read()
            self.expand([*self.rules, *self.initial({}).values()])  # Circular definitions are refused here.
        except (ValueError, NotImplementedError) as error:
            raise type(error)(f"{path}: {str(error).rstrip('.')}.") from None
        if document.getModel().getNumConstraints():
            warnings.warn(f"{path} has constraints, which are not checked.", stacklevel=3)

    @property
    def constants(self) -> list[Formula]:
        states = set(self.states)
        return [x for x in self.kept.values() if x not in states]

    def expand(self, formulas: Iterable[Formula]) -> list[Formula]:
        """The same in terms of the time, the states and the constants."""
        return substitute(formulas, self.rules, nested=True)

    def measure(self, name: str, as_concentration: bool) -> Formula:
        """A species' concentration or amount."""
        size, is_concentration = self.species[name]
        if as_concentration == is_concentration:
            return symbol(name)
        if as_concentration:
            return symbol(name) / size
        return _amount(name) if self.kept.get(name) is _amount(name) else symbol(name) * size

    def setting(self, name: str, value: Formula, as_concentration: bool | None = None) -> Meanings:
        """The `starts` that give an id this initial value. For a species, it may be a concentration or an amount."""
        x = symbol(name)
        if name not in self.species:
            return {x: value}
        size, is_concentration = self.species[name]
        is_converted = as_concentration not in (None, is_concentration)
        if self.kept[name] is not x:
            return (
                {_amount(name): value, x: _amount(name) / size} if is_converted else {_amount(name): x * size, x: value}
            )
        return {x: value if not is_converted else value / size if is_concentration else value * size}

    def initial(self, settings: Mapping[Formula, Formula], time: float = 0.0, guesses: bool = False) -> Meanings:
        """The value at the start of each state, constant and key of `settings`, which replace the file's `starts`.

        What has no value stays a symbol. So do the algebraic states, unless their `guesses` are asked for.
        """
        meanings = {**self.rules, **self.starts, **settings, TIME: number(time)}
        for x in () if guesses else self.algebraic:
            del meanings[x]
        wanted = [*self.kept.values(), *(x for x in settings if x not in self.rules)]
        return dict(zip(wanted, substitute(wanted, meanings, nested=True), strict=True))

    def changed(self, before: Meanings, changes: Meanings) -> Meanings:
        """The values of the states and constants, from those `before` and the new values of some ids.

        As PEtab has it, a species keeps its value in formulas when its compartment is given another size.
        """
        after = {**before, **changes}
        for name, x in self.kept.items():
            if x is not symbol(name):
                value, size = self.expand([symbol(name), self.species[name].size])
                [old_value, old_size], [new_size] = substitute([value, size], before), substitute([size], after)
                if symbol(name) in changes or new_size is not old_size:
                    after[x] = after.pop(symbol(name), old_value) * new_size
        return after


class _Reader:
    """Fills in the `Equations` of a model."""

    def __init__(self, model: libsbml.Model, equations: Equations) -> None:
        self.model, self.equations, self.math = model, equations, MathReader(model)
        self.elements: dict[str, libsbml.SBase] = {}  # all that has a value, by id
        self.rates: Meanings = {}  # of rate rules
        self.residuals: list[Formula] = []
        self.flows: dict[str, list[tuple[Formula, Formula]]] = defaultdict(list)  # stoichiometries and reactions

    def read(self) -> None:
        model, equations = self.model, self.equations
        for element in (*model.getListOfCompartments(), *model.getListOfSpecies(), *model.getListOfParameters()):
            self._declare(element.getId(), element)
        for species in model.getListOfSpecies():
            home = model.getCompartment(species.getCompartment())
            if home is None:
                raise ValueError(f"the compartment of the species {species.getId()} is unknown")
            equations.species[species.getId()] = Species(symbol(home.getId()), not species.getHasOnlySubstanceUnits())
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        self._read_rules()
        self._read_events()
        self._choose_states()
        self._read_starts()
        self._check_ids()

    def _declare(self, name: str, element: libsbml.SBase) -> None:
        if self.elements.setdefault(name, element) is not element:
            raise ValueError(f"the id {name} is declared twice")

    def _target(self, name: str, element: libsbml.SBase) -> Formula:
        if name not in self.elements or symbol(name) in self.equations.rules:
            problem = "is set by a rule too" if name in self.elements else "is unknown"
            raise ValueError(
                f"the target {name} of the {element.getElementName()} at line {element.getLine()} {problem}"
            )
        return symbol(name)

    def _read_reaction(self, reaction: libsbml.Reaction) -> None:
        name, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise NotImplementedError(
                f"{name} is a fast reaction, which is not supported. Give it a large rate instead"
            )
        scope = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
            self._declare(f"{name}.{parameter.getId()}", parameter)
            scope[parameter.getId()] = symbol(f"{name}.{parameter.getId()}")
        self.equations.rules[symbol(name)] = self.math.read(law, scope) or symbol(("the kinetic law", name))
        for sign, references in (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()):
            for reference in references:
                species = self.model.getSpecies(reference.getSpecies())
                if species is None:
                    raise ValueError(f"the species {reference.getSpecies()} of the reaction {name} is unknown")
                count = self._stoichiometry(reference, name) * sign
                if not (species.getBoundaryCondition() or species.getConstant()):
                    self.flows[species.getId()].append((count, symbol(name)))

    def _stoichiometry(self, reference: libsbml.SpeciesReference, reaction: str) -> Formula:
        level, name = self.model.getLevel(), reference.getId()
        formula = self.math.read(reference.getStoichiometryMath())
        if name and (level > 2 or formula is None):
            self._declare(name, reference)
            return symbol(name)
        if level > 2 and not reference.isSetStoichiometry():
            return symbol(("the stoichiometry", reference.getSpecies(), reaction))
        if name and formula:
            self.equations.rules[symbol(name)] = formula
        return formula or number(reference.getStoichiometry() / reference.getDenominator())

    def _read_rules(self) -> None:
        # Assignment rules come first, so that any other claim on their targets is refused.
        for rule in sorted(self.model.getListOfRules(), key=lambda rule: not rule.isAssignment()):
            formula = self.math.read(rule)
            if formula and rule.isAlgebraic():
                self.residuals.append(as_value(formula))
            elif formula:
                target = self._target(rule.getVariable(), rule)
                if target in self.rates or target.value in self.flows:
                    raise ValueError(f"{target.value} has a rule, and is also changed by a reaction or another rule")
                (self.rates if rule.isRate() else self.equations.rules)[target] = as_value(formula)

    def _read_events(self) -> None:
        for event in self.model.getListOfEvents():
            element, trigger = event.getTrigger(), self.math.read(event.getTrigger())
            assignments = {
                self._target(assignment.getVariable(), assignment): as_value(value)
                for assignment in event.getListOfEventAssignments()
                if (value := self.math.read(assignment))
            }
            if trigger and assignments:
                timing = as_condition(trigger), self.math.read(event.getDelay()), self.math.read(event.getPriority())
                flags = element.getInitialValue(), element.getPersistent(), event.getUseValuesFromTriggerTime()
                name = event.getId() or f"at line {event.getLine()}"
                self.equations.events.append(Event(name, *timing, assignments, *flags))

    def _match_algebraic_rules(self) -> list[Formula]:
        """One variable for each algebraic rule, among those that nothing else determines."""
        if not self.residuals:
            return []
        taken = {*self.rates, *self.equations.rules, *map(symbol, self.flows)}
        free = [
            symbol(name)
            for name, element in self.elements.items()
            if symbol(name) not in taken
            and "." not in name
            and (self.model.getLevel() == 1 or not element.getConstant())
        ]
        read = [set(symbols_in(self.equations.expand([residual]))) for residual in self.residuals]
        targets = {x for event in self.equations.events for x in event.assignments}

        def reluctance(x: Formula) -> int:
            """Some have another reason not to be marked as constant, and Level 1 has no such mark."""
            element = self.elements[x.value]
            if x in targets or (element.getLevel() == 1 and isinstance(element, libsbml.Compartment)):
                return 2
            if isinstance(element, libsbml.Species):
                return int(element.getBoundaryCondition())
            return int(element.getLevel() == 1 and element.isSetValue())

        for most in range(3):
            choices = [x for x in free if reluctance(x) <= most]
            pattern = np.array([[x in symbols for x in choices] for symbols in read], bool)
            matches = maximum_bipartite_matching(csr_array(pattern), perm_type="column")
            if (matches >= 0).all():
                if len(names := [x.value for x in choices if any(x in symbols for symbols in read)]) > len(matches):
                    raise NotImplementedError(
                        f"the algebraic rules could determine any of {', '.join(names)}. Make the others constant"
                    )
                return [choices[k] for k in matches]
        raise NotImplementedError("an algebraic rule has no variable of its own, as in a DAE of index 2 or more")

    def _choose_states(self) -> None:
        equations, rules = self.equations, self.equations.rules
        equations.algebraic = self._match_algebraic_rules()
        ruled = {*self.rates, *equations.algebraic}
        targets = {x for event in equations.events for x in event.assignments}
        varying = {*ruled, *targets, *rules}
        slopes: Meanings = {}
        for name in [name for name in self.elements if symbol(name) not in rules]:
            kept = x = symbol(name)
            size, is_concentration = equations.species.get(name, Species(ONE, False))
            slope = self.rates.get(x) or self._net_flow(name)
            if is_concentration and x not in ruled:
                if size in varying:
                    kept = _amount(name)
                    rules[x], rules[rate_of(x)] = kept / size, (slope - x * rate_of(size)) / size
                else:
                    slope = slope if slope is ZERO else slope / size
            equations.kept[name] = kept
            if x not in equations.algebraic:
                rules.setdefault(rate_of(x), slope)
                if x in ruled or x in targets or slope is not ZERO:
                    slopes[kept] = slope
        equations.states = [*slopes, *equations.algebraic]
        equations.slopes = [*slopes.values(), *self.residuals]

    def _net_flow(self, name: str) -> Formula:
        """The amount of a species that its reactions make in a unit of time."""
        if name not in self.flows:
            return ZERO
        counts: dict[Formula, Formula] = defaultdict(lambda: ZERO)
        for count, reaction in self.flows[name]:
            counts[reaction] += count
        flow = total((n.value, rate) if n.is_number else (1, n * rate) for rate, n in counts.items())
        factor = self.elements[name].getConversionFactor() or self.model.getConversionFactor()
        return flow * symbol(factor) if factor else flow

    def _read_starts(self) -> None:
        equations = self.equations
        for name in equations.kept:
            element, value, as_concentration = self.elements[name], None, None
            if isinstance(element, libsbml.Species):
                if element.isSetInitialAmount():
                    value, as_concentration = element.getInitialAmount(), False
                elif element.isSetInitialConcentration():
                    value, as_concentration = element.getInitialConcentration(), True
            elif isinstance(element, libsbml.Compartment):
                value = element.getSize() if element.isSetSize() else 1.0
            elif isinstance(element, libsbml.SpeciesReference):
                if element.isSetStoichiometry() or element.getLevel() < 3:
                    value = element.getStoichiometry() / element.getDenominator()
            elif element.isSetValue():
                value = element.getValue()
            if value is not None or symbol(name) in equations.algebraic:
                equations.starts |= equations.setting(name, ONE if value is None else number(value), as_concentration)
        for assignment in self.model.getListOfInitialAssignments():
            if formula := self.math.read(assignment):
                name = assignment.getSymbol()
                if name not in equations.kept:
                    self._target(name, assignment)
                equations.starts |= equations.setting(name, formula)

    def _check_ids(self) -> None:
        equations = self.equations
        for x in symbols_in(equations.expand(equations.slopes)):
            if x.value[0] == "the kinetic law":
                raise NotImplementedError(f"the reaction {x.value[1]} has no kinetic law, so it cannot be simulated")
        formulas = [*equations.slopes, *equations.starts.values()]
        formulas += [formula for x, formula in equations.rules.items() if isinstance(x.value, str)]
        for event in equations.events:
            formulas += filter(None, [event.trigger, event.delay, event.priority, *event.assignments.values()])
        for x in symbols_in(equations.expand(formulas)):
            if isinstance(x.value, str) and x.value not in self.elements:
                raise ValueError(f"a formula reads the id {x.value}, which is unknown")
            if x.value[0] == "the rate":
                raise NotImplementedError(f"rateOf is not supported for {x.value[1]}, which a rule or a formula gives")
