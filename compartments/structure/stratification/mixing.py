"""The rates of a stratified model: who meets whom, and whose parameters apply."""

from typing import Any

import sympy

from compartments.errors import warn
from compartments.structure.flows import Flow, Infection
from compartments.structure.population import Population
from compartments.structure.rewriting import per_head, rate_of, reach, state_in
from compartments.structure.stratification.scaling import ONE, SHARE, Scaling, UnclearError
from compartments.structure.stratification.strata import SparseMatrix
from compartments.structure.symbols import Compartment, Derived, Parameter

Term = tuple[sympy.Expr, sympy.Expr]  # a constant, and what it multiplies

_RECIPROCITY_TOLERANCE = 0.01  # the relative gap between contacts given and received that passes without a warning


class MixedRates:
    """Each old rate as one level has it.

    A term that is 0 without the infectious is a contact. Its constant belongs to the one at risk. The rest of it is
    read over all levels under proportionate mixing, or else in each level j and summed with weights mixing[i][j].
    """

    def __init__(self, scaling: Scaling, mixing: SparseMatrix | None, pooled: set[Population]) -> None:
        self.scaling, self.structure, self.mixing = scaling, scaling.structure, mixing
        self.pooled = pooled  # the populations in which crowding counts all levels
        self.infected = frozenset(self.structure.infected)
        self.split_infected = self.infected.intersection(scaling.population_of)
        self.rows: list[dict[int, sympy.Expr]] = [{} for _ in scaling.levels.indices]
        for (i, j), entry in (mixing or {}).items():
            self.rows[i][j] = entry
        self.is_diagonal = mixing is not None and all(i == j for i, j in mixing)
        self.forces: dict[Derived, Compartment] = {}  # declared forces of infection, and who is at risk
        self.fluxes: dict[Derived, Compartment] = {}  # declared totals of a flow, and its source
        self.level_quantities: dict[tuple[Any, int], sympy.Expr] = {}
        self.has_mixed = False
        self.notes: dict[str, str] = {}
        self._vanishing: dict[Any, bool] = {}
        self._terms: dict[Any, list[Term]] = {}
        self._stems: dict[Any, str] = {}
        self._find_forces_and_fluxes()

    def _find_forces_and_fluxes(self) -> None:
        """Note the derived quantities whose value at a level is a flow's, and so depends on the mixing."""
        scaling = self.scaling
        for transfer in self.structure.transfers:
            if transfer.flow.after is not None:
                continue
            source: Any = transfer.source or self.at_risk(transfer.flux)
            if source not in scaling.population_of or (rate := rate_of(self.structure, transfer.flow, source)) is None:
                continue
            quantities = [q for q in reach(self.structure, transfer.flux) if isinstance(q, Derived)]
            quantities = [q for q in quantities if self.mixing is not None or scaling.uses(q, scaling.level_parameters)]
            pending = [rate]
            while pending:
                found = [part for _, part in self.terms(pending.pop()) if part in quantities and self._is_force(part)]
                self.forces |= dict.fromkeys(found, source)
                pending += [self.structure.derived[force] for force in found]
            if transfer.flow.flux is None:
                continue
            for quantity in quantities:
                own = per_head(self.structure, quantity, source)
                if own is not None and self.vanishes(own, self.infected):
                    self.fluxes[quantity] = source
        scaling.written_out |= {*self.forces, *self.fluxes}

    def at_risk(self, flux: sympy.Expr) -> Compartment | None:
        """The split compartment whose contacts make up an inflow, as S does in beta·S·I/N, if there is one."""
        for member in sorted(
            state_in(self.structure, flux) & self.scaling.population_of.keys() - self.infected, key=str
        ):
            rate = per_head(self.structure, flux, member)
            if rate is not None and self.vanishes(rate, self.infected):
                return member
        return None

    def vanishes(self, node: Any, among: frozenset[Any]) -> bool:
        """Whether `node` is 0 when these compartments are empty."""
        if (node, among) not in self._vanishing:
            if node in among or not self.scaling.uses(node, among):
                found = node in among
            elif isinstance(node, Derived):
                found = self.vanishes(self.structure.derived[node], among)
            elif node.is_Add:
                found = all(self.vanishes(term, among) for term in node.args)
            elif node.is_Mul:
                found = any(self.vanishes(factor, among) for factor in node.args)
            elif node.is_Pow:
                found = not node.exp.is_negative and self.vanishes(node.base, among)
            else:
                found = False
            if not found and node.has(sympy.Function, sympy.Min, sympy.Max):  # as in 1 - exp(-beta·I/N)
                found = self.structure.expand(node, totals=False).xreplace(dict.fromkeys(among, sympy.S.Zero)) == 0
            self._vanishing[node, among] = found
        return self._vanishing[node, among]

    def _is_force(self, node: Any) -> bool:
        """Whether it is a named rate of infection, and not a prevalence or a weighted head count."""
        if not isinstance(node, Derived) or not self.vanishes(node, self.infected):
            return False
        parts = (part for term in sympy.Add.make_args(self.structure.derived[node]) for part in self.terms(term))
        return all(constant.has(Parameter, Derived) or self._is_force(rest) for constant, rest in parts)

    def terms(self, node: sympy.Expr, is_whole_rate: bool = True) -> list[Term]:
        """`node` as a sum, expanded just far enough to separate contacts from the rest, and constants from both."""
        if (node, is_whole_rate) not in self._terms:
            self._terms[node, is_whole_rate] = self._split_terms(node, is_whole_rate)
        return self._terms[node, is_whole_rate]

    def _split_terms(self, node: Any, is_whole_rate: bool) -> list[Term]:
        scaling = self.scaling
        if scaling.is_constant(node):
            return [(node, ONE)]
        if isinstance(node, Derived):
            inside = self.terms(self.structure.derived[node], is_whole_rate)
            is_closed = len(inside) == 1 and not scaling.uses(inside[0][0], scaling.level_parameters)
            return [(ONE, node)] if is_closed or (is_whole_rate and self._is_force(node)) else inside
        if node.is_Mul:
            constant = sympy.Mul(*filter(scaling.is_constant, node.args))
            rest = [factor for factor in node.args if not scaling.is_constant(factor)]
            for factor in rest:
                inside = self.terms(factor, is_whole_rate and len(rest) == 1)
                if inside != [(ONE, factor)]:
                    others = sympy.Mul(*(other for other in rest if other is not factor))
                    return [(constant * a * b, y) for a, x in inside for b, y in self._terms_of_product(x, others)]
            return [(constant, sympy.Mul(*rest))]
        if not node.is_Add:
            return [(ONE, node)]
        parts = [part for term in node.args for part in self.terms(term, is_whole_rate)]
        contacts = [part for part in parts if self.vanishes(part[1], self.split_infected)]
        if not contacts and not any(self.vanishes(rest, self.infected) for _, rest in parts):
            return [(ONE, node)]
        others = [part for part in parts if part not in contacts] if len(contacts) < len(parts) else []
        # In I + kappa·A, kappa weighs one infectious class against another, so it belongs to the infectious.
        has_weights = any(constant.is_number for constant, _ in contacts)
        is_named = is_whole_rate and any(self._is_force(rest) for _, rest in contacts)
        if (
            len(contacts) < 2
            or is_named
            or (not has_weights and any(scaling.uses(c, scaling.level_parameters) for c, _ in contacts))
        ):
            return parts
        return [(ONE, sympy.Add(*(a * b for a, b in contacts)) if others else node), *others]

    def _terms_of_product(self, term: sympy.Expr, others: sympy.Expr) -> list[Term]:
        return [(ONE, term)] if others == 1 else self.terms(term * others, False)

    def level_rate(self, rate: sympy.Expr, source: Compartment, i: int, flow: Flow) -> sympy.Expr:
        """The rate per head of `source` at level i."""
        scaling = self.scaling
        terms = self.terms(rate)
        is_alike = self.mixing is None and not scaling.uses(rate, scaling.level_parameters)
        if not any(self._is_contact(rest, source, flow) for _, rest in terms):
            terms = terms if scaling.uses(rate, scaling.level_parameters) else [(ONE, rate)]
        elif is_alike and all(rest == 1 or self._is_contact(rest, source, flow) for _, rest in terms):
            return scaling.over_levels(rate)
        return sympy.Add(
            *(scaling.with_level_symbols(a, i) * self._term_in_level(a, b, source, i, flow) for a, b in terms)
        )

    def _is_contact(self, rest: sympy.Expr, source: Compartment, flow: Flow) -> bool:
        return rest != 1 and (isinstance(flow, Infection) or self.vanishes(rest, self.infected))

    def _term_in_level(
        self, constant: sympy.Expr, rest: sympy.Expr, source: Compartment, i: int, flow: Flow
    ) -> sympy.Expr:
        """What `constant` multiplies in the rate of level i."""
        scaling = self.scaling
        if rest in self.forces:
            return self.force(rest, source, i, flow)
        if not self._is_contact(rest, source, flow):
            return self.density_dependent(rest, source, i)
        is_mixed = self.vanishes(rest, self.split_infected)
        if not is_mixed and not self.vanishes(rest, self.infected):
            is_mixed = scaling.uses(rest, scaling.population_of)  # an infection whose cause is not marked infected
        if is_mixed and i == 0:
            self._note_conventions(constant, rest, source, flow)
        rest = self._with_own_parameters(rest, i)
        if self.mixing is None or not is_mixed:
            return scaling.over_levels(rest, i)
        own = sympy.Mul(*(f for f in sympy.Mul.make_args(rest) if state_in(self.structure, f) == {source}))
        own = ONE if source.infected or own == rest else own
        return self.density_dependent(own, source, i) * self._sum_over_contacts(rest / own, source, i)

    def _with_own_parameters(self, rest: sympy.Expr, i: int) -> sympy.Expr:
        """In 1 - exp(-beta·I/N), beta still belongs to the one at risk, although it cannot be taken outside."""
        scaling, factors = self.scaling, []
        for factor in sympy.Mul.make_args(rest):
            if scaling.uses(factor, scaling.level_parameters):
                written = self.structure.expand(factor, totals=False) if factor.has(Derived) else factor
                if written.has(sympy.Function, sympy.Min, sympy.Max) and self.vanishes(factor, self.infected):
                    factor = written.xreplace({p: scaling.parts[p][i] for p in scaling.level_parameters})
            factors.append(factor)
        return sympy.Mul(*factors)

    def density_dependent(self, rest: sympy.Expr, source: Compartment, i: int, power: int = 0) -> sympy.Expr:
        """What is no contact, such as a death rate that rises with the population."""
        scaling, home = self.scaling, self.scaling.population_of[source]
        if home in self.pooled and not scaling.uses(rest, scaling.counts - scaling.population_of.keys()):
            return scaling.over_levels(rest, i) * (scaling.parts[source][i] / scaling.sums[source]) ** power
        return scaling.in_level(rest, i, power=power, share=scaling.shares[home][i])

    def force(self, quantity: Derived, source: Compartment, i: int, flow: Flow) -> sympy.Expr:
        """A declared force of infection at level i, as a derived quantity of its own."""
        if (quantity, i) not in self.level_quantities:
            scaling = self.scaling
            meaning = self.level_rate(self.structure.derived[quantity], source, i, flow)
            name = scaling.unused_name(f"{quantity}_{scaling.levels.tags[i]}")
            self.level_quantities[quantity, i] = Derived(name, meaning, scaling.describe(quantity.description, i))
        return self.level_quantities[quantity, i]

    def _sum_over_contacts(self, rest: sympy.Expr, source: Compartment, i: int) -> sympy.Expr:
        """Σ_j mixing[i][j] times the contact term in level j. A sum of several terms is given a name."""
        scaling, self.has_mixed = self.scaling, True
        if (rest, i) not in self.level_quantities:
            contacts = sympy.Add(
                *(
                    scaling.with_level_symbols(entry, i) * self._contact_in_level(rest, source, j)
                    for j, entry in self.rows[i].items()
                )
            )
            if len(self.rows[i]) > 1:
                if rest not in self._stems:
                    self._stems[rest] = self._stem(rest)
                name = scaling.unused_name(f"{self._stems[rest]}_{scaling.levels.tags[i]}")
                contacts = Derived(name, contacts, scaling.describe(f"{rest}, summed over contacts", i))
            self.level_quantities[rest, i] = contacts
        return self.level_quantities[rest, i]

    def _contact_in_level(self, rest: sympy.Expr, source: Compartment, j: int) -> sympy.Expr:
        scaling = self.scaling
        key = (rest, scaling.population_of[source].name), j
        if key not in self.level_quantities:
            formula, power = scaling.scaled_form(rest)
            if power != 0 or formula.has(SHARE):
                involved = [p for p in scaling.shares if source in p or scaling.uses(rest, (*p, p.total))]
                scaling.require_same_shares(involved, rest)
            self.level_quantities[key] = scaling.in_level(rest, j)
        return self.level_quantities[key]

    def _stem(self, rest: sympy.Expr) -> str:
        """The name for a sum over contacts: contact, then contact2, and so on."""
        if isinstance(rest, Derived) and rest.name.startswith("contact"):
            return f"{rest}_mixed"
        stem, count = "contact", 1
        while stem in self._stems.values():
            count += 1
            stem = f"contact{count}"
        return stem

    def flux_without_rate(self, flow: Flow, source: Compartment, i: int) -> sympy.Expr:
        """The flux at level i of a flow that has no rate per head, such as a fixed number of doses a day."""
        scaling = self.scaling
        if not isinstance(flow, Infection):
            return self.density_dependent(flow.flux, source, i, power=1)
        if self.is_diagonal:
            self.has_mixed = True
            return self.rows[i].get(i, 0) * scaling.in_level(flow.flux, i, power=1)
        if self.mixing is None and not scaling.uses(flow.flux, scaling.level_parameters):
            return scaling.over_levels(flow.flux) * scaling.parts[source][i] / scaling.sums[source]
        if not scaling.uses(flow.flux, self.split_infected):
            return self.density_dependent(flow.flux, source, i, power=1)
        raise UnclearError(f"its flux is not proportional to {source}, so no one's risk is known. Write it with rate=.")

    def _note_conventions(self, constant: sympy.Expr, rest: sympy.Expr, source: Compartment, flow: Flow) -> None:
        """Note a warning where the literature has more than one convention."""
        scaling, home = self.scaling, self.scaling.population_of[source]
        if self.mixing is not None and scaling.scaled_form(rest)[1] == 1 and sympy.denom(constant) == 1:
            self.notes.setdefault(
                "mass action",
                f"{flow.label} is mass action. mixing= counts contacts, so each level's infectious are divided by "
                "that level's share, and proportionate mixing changes nothing. For beta·Σ M[i][j]·I_j instead, "
                "multiply each column of M by its level's share.",
            )
        carriers = {scaling.population_of[c] for c in reach(self.structure, rest) & self.split_infected}
        if home in carriers or self.is_diagonal or not carriers:
            return
        if scaling.uses(constant, scaling.level_parameters):
            self.notes.setdefault(
                "owner",
                f"{flow.label} joins two split populations across levels, and takes "
                f"{scaling.level_parameters_in(constant)} from the level of the one at risk. If that is a biting "
                "rate, bites given and received will differ.",
            )
        for size in (scaling.shares[p] for p in carriers if scaling.uses(rest, [p.total])):
            for (i, j), entry in (self.mixing or {}).items():
                there, back = size[i] * entry, size[j] * self.rows[j].get(i, 0)
                if (there + back).is_number and abs(there - back) > _RECIPROCITY_TOLERANCE * (there + back):
                    self.notes.setdefault(
                        "reciprocal",
                        f"{flow.label} joins two populations, and mixing= is not reciprocal for the hosts' shares, so "
                        "bites given and received differ. Make share[i]·mixing[i][j] equal share[j]·mixing[j][i].",
                    )

    def warn(self) -> None:
        """Issue the warnings that were noted, once the stratified model is known to be valid."""
        for note in self.notes.values():
            warn(note)
