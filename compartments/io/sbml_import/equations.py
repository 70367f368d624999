"""An SBML model as differential equations: the species that change, and only what their equations read."""

import math
from collections import Counter
from collections.abc import Collection

import sympy

from compartments.errors import ModelError
from compartments.io.sbml_import.document import Element, unsupported
from compartments.io.sbml_import.formulas import FormulaReader, number
from compartments.structure.symbols import time


class SbmlEquations:
    """Each identifier's meaning, worked out when it is first asked for.

    A species stands for what it does in the file's formulas: its concentration, unless it has only substance units.
    Conditions on constants alone are decided, unless they read one of the constants in `undecided`.
    """

    def __init__(self, model: Element, undecided: Collection[sympy.Symbol] = ()) -> None:
        self.model, self._undecided = model, set(undecided)
        self.formulas = FormulaReader(model, self._meaning, self._settle)
        self.deciding: set[sympy.Symbol] = set()  # the constants on which some condition was decided
        self.numbers: dict[sympy.Symbol, float | None] = {}
        self.elements: dict[sympy.Symbol, Element] = {}
        self._meanings: dict[str, sympy.Expr] = {}
        self._definitions: dict[sympy.Symbol, sympy.Expr | None] = {}
        self._starts: dict[sympy.Symbol, sympy.Expr] = {}

        rules = list(model.getListOfRules())
        if any(rule.isAlgebraic() for rule in rules):
            raise unsupported("an algebraic rule", "Solve it for one variable, as an assignment rule")
        self._assignment_rules = {rule.getVariable(): rule for rule in rules if rule.isAssignment()}
        self._rate_rules = {rule.getVariable(): rule for rule in rules if rule.isRate()}
        assignments = (each for event in model.getListOfEvents() for each in event.getListOfEventAssignments())
        self.set_by_events = {assignment.getVariable() for assignment in assignments}
        self._references = [
            (reaction, reference, sign)
            for reaction in model.getListOfReactions()
            for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()))
            for reference in side
        ]
        reacting = {reference.getSpecies() for _, reference, _ in self._references}
        species = [each for each in model.getListOfSpecies() if each.getId() not in self._assignment_rules]
        free = {each.getId() for each in species if not each.getBoundaryCondition()}
        constant = {each.getId() for each in species if each.getConstant()}
        self._changed_by_reactions = (reacting & free) - constant
        setters = Counter([*(rule.getVariable() for rule in rules), *self._changed_by_reactions])
        if twice := [name for name, count in setters.items() if count > 1]:
            raise ModelError(f"The SBML file sets {twice[0]} by two rules, or by a rule and reactions. Keep one.")
        changing = self._changed_by_reactions | self._rate_rules.keys()
        self.states = list(dict.fromkeys([*(s.getId() for s in species if s.getId() in changing), *self._rate_rules]))
        laws = filter(None, (reaction.getKineticLaw() for reaction in model.getListOfReactions()))
        self._local_names = Counter(parameter.getId() for law in laws for parameter in _local_parameters(law))

    def _element(self, identifier: str) -> Element:
        model = self.model
        finders = (model.getSpecies, model.getParameter, model.getCompartment, model.getReaction)
        for find in (*finders, model.getSpeciesReference):
            if (element := find(identifier)) is not None:
                return element
        raise ModelError(f"The SBML file uses {identifier}, but does not declare it. Correct the name.")

    def _new_symbol(self, name: str, element: Element) -> sympy.Symbol:
        """A name must start with a letter, and may not be that of something else in the file."""
        name = name if name[0].isalpha() else f"x{name}"
        is_own_id = name == element.getId() and _is_global(element)
        while sympy.Symbol(name) in self.elements or (not is_own_id and self._is_declared(name)):
            name += "_local"
        self.elements[sympy.Symbol(name)] = element
        return sympy.Symbol(name)

    def _is_declared(self, name: str) -> bool:
        return any(find(name) for find in (self.model.getSpecies, self.model.getParameter, self.model.getCompartment))

    def _meaning(self, identifier: str) -> sympy.Expr:
        if identifier not in self._meanings:
            self._meanings[identifier] = self._find_meaning(identifier)
        return self._meanings[identifier]

    def _find_meaning(self, identifier: str) -> sympy.Expr:
        element = self._element(identifier)
        if element.getElementName() == "reaction":
            return self._reaction_rate(element)
        symbol = self._meanings[identifier] = self._new_symbol(identifier, element)
        if element.getElementName() == "compartment":
            if self.varies(symbol):
                raise unsupported(f"a compartment whose size changes, {identifier}")
            self.deciding |= self.leaves(symbol)
            has_size = element.isSetSize() or self.definition(symbol) is not None
            return number(self.number_of(self.start(symbol))) if has_size else sympy.S.One
        # COPASI reads an initial value through a copy, such as ModelValue_3, which would only hide the name.
        if identifier.startswith("ModelValue_") and (original := self.definition(symbol)) is not None:
            return original if original.is_Symbol else symbol
        return symbol

    def symbol(self, identifier: str) -> sympy.Expr:
        """What stands for an identifier in the equations."""
        return self._meaning(identifier)

    def _changes_itself(self, symbol: sympy.Symbol) -> bool:
        return symbol not in self.numbers and self.elements[symbol].getId() in (*self.states, *self.set_by_events)

    def definition(self, symbol: sympy.Symbol) -> sympy.Expr | None:
        """The formula that a symbol equals at all times, if it has one. Events are left aside."""
        if symbol not in self._definitions:
            identifier, formula = self.elements[symbol].getId(), None
            if symbol not in self.numbers and not self._changes_itself(symbol):
                if identifier in self._assignment_rules:
                    formula = self.formulas.value(self._assignment_rules[identifier].getMath())
                elif self.model.getInitialAssignment(identifier) is not None:
                    formula = self.start(symbol)
                else:
                    self.numbers[symbol] = self._declared_value(self.elements[symbol])
            self._definitions[symbol] = formula
        return self._definitions[symbol]

    def varies(self, expression: sympy.Basic) -> bool:
        """Whether an expression changes in the course of a run."""
        return any(symbol == time or self._changes_itself(symbol) for symbol in self.leaves(expression))

    def leaves(self, expression: sympy.Basic) -> set[sympy.Symbol]:
        """The symbols that an expression reads, through every definition."""
        seen: set[sympy.Symbol] = set()
        waiting = list(expression.free_symbols)
        while waiting:
            if (symbol := waiting.pop()) not in seen:
                seen.add(symbol)
                formula = None if symbol == time else self.definition(symbol)
                waiting += [] if formula is None else formula.free_symbols
        return seen

    def start(self, symbol: sympy.Symbol) -> sympy.Expr:
        """A symbol's value at time 0, in numbers and constants."""
        if symbol not in self._starts:
            identifier = self.elements[symbol].getId()
            source = self._assignment_rules.get(identifier) or self.model.getInitialAssignment(identifier)
            if symbol in self.numbers or source is None:
                value = self.numbers[symbol] if symbol in self.numbers else self._declared_value(self.elements[symbol])
                if value is None:
                    raise ModelError(f"The SBML file gives {identifier} no initial value. Give it one.")
                self._starts[symbol] = number(value)
            else:
                formula = self.formulas.value(source.getMath())
                moving = [s for s in formula.free_symbols if self.varies(s)]
                self._starts[symbol] = formula.xreplace(
                    {s: sympy.S.Zero if s == time else self.start(s) for s in moving}
                )
        return self._starts[symbol]

    def number_of(self, expression: sympy.Expr) -> float:
        """The value of an expression in constants."""
        return float(self.with_numbers(expression))

    def with_numbers(self, expression: sympy.Basic) -> sympy.Basic:
        """An expression with each constant's number in its place."""
        constants = [symbol for symbol in expression.free_symbols if not self.varies(symbol)]
        return expression.xreplace({symbol: number(self.number_of(self.start(symbol))) for symbol in constants})

    def _declared_value(self, element: Element) -> float | None:
        match element.getElementName():
            case "species" if element.isSetInitialAmount():
                value = element.getInitialAmount() / float(self.amount_per_unit(element))
            case "species":
                size = self._meaning(element.getCompartment()) / self.amount_per_unit(element)
                value = element.getInitialConcentration() * float(size) if element.isSetInitialConcentration() else None
            case "compartment":
                value = element.getSize()
            case "speciesReference":
                value = element.getStoichiometry()
            case _:
                value = element.getValue() if element.isSetValue() else None
        return None if value is None or math.isnan(value) else value

    def amount_per_unit(self, species: Element) -> sympy.Expr:
        """The amount that 1 of the species' symbol stands for."""
        compartment = self._element(species.getCompartment())
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return sympy.S.One
        return self._meaning(compartment.getId())

    def _settle(self, condition: sympy.Basic) -> sympy.Basic:
        if condition.is_Atom or self.varies(condition):
            return condition
        constants = self.leaves(condition)
        if constants & self._undecided or any(self.numbers.get(constant, 0) is None for constant in constants):
            return condition
        self.deciding |= constants
        return self.with_numbers(condition)

    def _reaction_rate(self, reaction: Element) -> sympy.Expr:
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"a fast reaction, {reaction.getId()}", "Give it a rate")
        if law is None:
            raise unsupported(f"a reaction with no kinetic law, {reaction.getId()}", "Give it a rate")
        local = {}
        for parameter in _local_parameters(law):
            name = parameter.getId()
            is_unique = self._local_names[name] == 1 and not self._is_declared(name)
            local[name] = self._new_symbol(name if is_unique else f"{name}_{reaction.getId()}", parameter)
            self.numbers[local[name]] = self._declared_value(parameter)
        return self.formulas.value(law.getMath(), local)

    def rates(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Each state's rate of change."""
        terms: dict[str, list[sympy.Expr]] = {identifier: [] for identifier in self.states}
        for identifier, rule in self._rate_rules.items():
            terms[identifier].append(self.formulas.value(rule.getMath()))
        for reaction, reference, sign in self._references:
            if reference.getSpecies() in self._changed_by_reactions:
                species = self._element(reference.getSpecies())
                factor = species.getConversionFactor() or self.model.getConversionFactor()
                weight = sign * self._stoichiometry(reference) * (self._meaning(factor) if factor else 1)
                terms[species.getId()].append(weight / self.amount_per_unit(species) * self._meaning(reaction.getId()))
            else:
                self._element(reference.getSpecies())  # which refuses a species that is not declared
        return {self._meaning(identifier): sympy.Add(*parts) for identifier, parts in terms.items()}

    def _stoichiometry(self, reference: Element) -> sympy.Expr:
        if reference.isSetStoichiometryMath():
            return self.formulas.value(reference.getStoichiometryMath().getMath())
        identifier = reference.getId()
        has_formula = identifier in self._assignment_rules or self.model.getInitialAssignment(identifier) is not None
        if identifier and (has_formula or identifier in (*self.states, *self.set_by_events)):
            return self._meaning(identifier)
        if math.isnan(reference.getStoichiometry()):
            raise ModelError(
                f"The SBML file gives {reference.getSpecies()} no stoichiometry in a reaction. Give it one."
            )
        return number(reference.getStoichiometry() / reference.getDenominator())


def _is_global(element: Element) -> bool:
    """Whether an element is in one of the model's own lists, and not in a reaction's."""
    return bool(element.getParentSBMLObject().getParentSBMLObject().getElementName() == "model")


def _local_parameters(law: Element) -> list[Element]:
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())
