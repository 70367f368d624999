"""The rates of a stratified model: who meets whom, and whose parameters apply."""

from typing import Any

import sympy

from compartments.errors import warn
from compartments.structure.flows import Flow, Infection
from compartments.structure.rewriting import per_head, rate_of, reach, state_in
from compartments.structure.stratification.scaling import ONE, SHARE, UnclearError, Views
from compartments.structure.stratification.strata import Table
from compartments.structure.symbols import Compartment, Derived, Parameter

Term = tuple[sympy.Expr, sympy.Expr]  # a constant, and what it multiplies


class Rates:
    """Each old rate as one level has it.

    A term that is 0 without the infectious is a contact. Its constant belongs to the one at risk. The rest of it is
    read over all levels under proportionate mixing, or else in each level j and summed with weights mixing[i][j].
    """

    def __init__(self, views: Views, mixing: Table | None, pooled: set[Any]) -> None:
        self.views, self.structure, self.mixing = views, views.structure, mixing
        self.pooled = pooled  # the populations in which crowding counts all levels
        self.infected = frozenset(self.structure.infected)
        self.split_infected = self.infected.intersection(views.home)
        self.rows: list[dict[int, sympy.Expr]] = [{} for _ in views.levels.all]
        for (i, j), entry in (mixing or {}).items():
            self.rows[i][j] = entry
        self.is_diagonal = mixing is not None and all(i == j for i, j in mixing)
        self.forces: dict[Derived, Compartment] = {}  # declared forces of infection, and who is at risk
        self.fluxes: dict[Derived, Compartment] = {}  # declared totals of a flow, and its source
        self.named: dict[tuple[Any, int], sympy.Expr] = {}
        self.has_mixed = False
        self.notes: dict[str, str] = {}
        self._vanishing: dict[Any, bool] = {}
        self._terms: dict[Any, list[Term]] = {}
        self._stems: dict[Any, str] = {}
        self._find_named()

    def _find_named(self) -> None:
        """Note the derived quantities whose value at a level is a flow's, and so depends on the mixing."""
        views = self.views
        for transfer in self.structure.transfers:
            source: Any = transfer.source or self.at_risk(transfer.flux)
            if source not in views.home or (rate := rate_of(self.structure, transfer.flow, source)) is None:
                continue
            differs = [q for q in reach(self.structure, transfer.flux) if isinstance(q, Derived)]
            differs = [q for q in differs if self.mixing is not None or views.uses(q, views.factors)]
            pending = [rate]
            while pending:
                found = [part for _, part in self.terms(pending.pop()) if part in differs and self._is_force(part)]
                self.forces |= dict.fromkeys(found, source)
                pending += [self.structure.derived[force] for force in found]
            for quantity in differs if transfer.flow.flux is not None else ():
                own = per_head(self.structure, quantity, source)
                if own is not None and self.vanishes(own, self.infected):
                    self.fluxes[quantity] = source
        views.written_out |= {*self.forces, *self.fluxes}

    def at_risk(self, flux: sympy.Expr) -> Compartment | None:
        """The split compartment whose contacts make up an inflow, as S does in beta·S·I/N, if there is one."""
        for member in sorted(state_in(self.structure, flux) & self.views.home.keys() - self.infected, key=str):
            rate = per_head(self.structure, flux, member)
            if rate is not None and self.vanishes(rate, self.infected):
                return member
        return None

    def vanishes(self, node: Any, among: frozenset[Any]) -> bool:
        """Whether `node` is 0 when these compartments are empty."""
        if (node, among) not in self._vanishing:
            if node in among or not self.views.uses(node, among):
                found = node in among
            elif isinstance(node, Derived):
                found = self.vanishes(self.structure.derived[node], among)
            elif node.is_Add or node.is_Mul:
                found = (all if node.is_Add else any)(self.vanishes(part, among) for part in node.args)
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

    def terms(self, node: sympy.Expr, alone: bool = True) -> list[Term]:
        """`node` as a sum, opened just far enough to part contacts from the rest, and constants from both."""
        if (node, alone) not in self._terms:
            self._terms[node, alone] = self._opened(node, alone)
        return self._terms[node, alone]

    def _opened(self, node: Any, alone: bool) -> list[Term]:
        views = self.views
        if views.is_constant(node):
            return [(node, ONE)]
        if isinstance(node, Derived):
            inside = self.terms(self.structure.derived[node], alone)
            is_closed = len(inside) == 1 and not views.uses(inside[0][0], views.factors)
            return [(ONE, node)] if is_closed or (alone and self._is_force(node)) else inside
        if node.is_Mul:
            constant = sympy.Mul(*filter(views.is_constant, node.args))
            rest = [factor for factor in node.args if not views.is_constant(factor)]
            for factor in rest:
                inside = self.terms(factor, alone and len(rest) == 1)
                if inside != [(ONE, factor)]:
                    others = sympy.Mul(*(other for other in rest if other is not factor))
                    return [(constant * a * b, y) for a, x in inside for b, y in self._again(x, others)]
            return [(constant, sympy.Mul(*rest))]
        if not node.is_Add:
            return [(ONE, node)]
        parts = [part for term in node.args for part in self.terms(term, alone)]
        contacts = [part for part in parts if self.vanishes(part[1], self.split_infected)]
        if not contacts and not any(self.vanishes(rest, self.infected) for _, rest in parts):
            return [(ONE, node)]
        others = [part for part in parts if part not in contacts] if len(contacts) < len(parts) else []
        # In I + kappa·A, kappa weighs one infectious class against another, so it belongs to the infectious.
        has_weights = any(constant.is_number for constant, _ in contacts)
        is_named = alone and any(self._is_force(rest) for _, rest in contacts)
        if (
            len(contacts) < 2
            or is_named
            or (not has_weights and any(views.uses(c, views.factors) for c, _ in contacts))
        ):
            return parts
        return [(ONE, sympy.Add(*(a * b for a, b in contacts)) if others else node), *others]

    def _again(self, opened: sympy.Expr, others: sympy.Expr) -> list[Term]:
        return [(ONE, opened)] if others == 1 else self.terms(opened * others, False)

    def rate(self, rate: sympy.Expr, source: Compartment, i: int, flow: Flow) -> sympy.Expr:
        """The rate per head of `source` at level i."""
        views = self.views
        terms = self.terms(rate)
        is_alike = self.mixing is None and not views.uses(rate, views.factors)
        if not any(self._is_contact(rest, source, flow) for _, rest in terms):
            terms = terms if views.uses(rate, views.factors) else [(ONE, rate)]
        elif is_alike and all(rest == 1 or self._is_contact(rest, source, flow) for _, rest in terms):
            return views.whole(rate)
        return sympy.Add(*(views.at(a, i) * self._part(a, b, source, i, flow) for a, b in terms))

    def _is_contact(self, rest: sympy.Expr, source: Compartment, flow: Flow) -> bool:
        return rest != 1 and (isinstance(flow, Infection) or self.vanishes(rest, self.infected))

    def _part(self, constant: sympy.Expr, rest: sympy.Expr, source: Compartment, i: int, flow: Flow) -> sympy.Expr:
        views = self.views
        if rest in self.forces:
            return self.force(rest, source, i, flow)
        if not self._is_contact(rest, source, flow):
            return self.crowding(rest, source, i)
        meets = self.vanishes(rest, self.split_infected)
        if not meets and not self.vanishes(rest, self.infected):
            meets = views.uses(rest, views.home)  # an infection whose cause is not marked infected
        if meets and i == 0:
            self._note(constant, rest, source, flow)
        rest = self._own_exponents(rest, i)
        if self.mixing is None or not meets:
            return views.whole(rest, i)
        own = sympy.Mul(*(f for f in sympy.Mul.make_args(rest) if state_in(self.structure, f) == {source}))
        own = ONE if source.infected or own == rest else own
        return self.crowding(own, source, i) * self._mixed(rest / own, source, i)

    def _own_exponents(self, rest: sympy.Expr, i: int) -> sympy.Expr:
        """In 1 - exp(-beta·I/N), beta still belongs to the one at risk, although it cannot be taken outside."""
        views, factors = self.views, []
        for factor in sympy.Mul.make_args(rest):
            if views.uses(factor, views.factors):
                written = self.structure.expand(factor, totals=False) if factor.has(Derived) else factor
                if written.has(sympy.Function, sympy.Min, sympy.Max) and self.vanishes(factor, self.infected):
                    factor = written.xreplace({p: views.parts[p][i] for p in views.factors})
            factors.append(factor)
        return sympy.Mul(*factors)

    def crowding(self, rest: sympy.Expr, source: Compartment, i: int, power: int = 0) -> sympy.Expr:
        """What is no contact, such as a death rate that rises with the population."""
        views, home = self.views, self.views.home[source]
        if home in self.pooled and not views.uses(rest, views.counts - views.home.keys()):
            return views.whole(rest, i) * (views.parts[source][i] / views.sums[source]) ** power
        return views.local(rest, i, power=power, share=views.weights[home][i])

    def force(self, quantity: Derived, source: Compartment, i: int, flow: Flow) -> sympy.Expr:
        if (quantity, i) not in self.named:
            views = self.views
            meaning = self.rate(self.structure.derived[quantity], source, i, flow)
            name = views.fresh(f"{quantity}_{views.levels.tags[i]}")
            self.named[quantity, i] = Derived(name, meaning, views.described(quantity.description, i))
        return self.named[quantity, i]

    def _mixed(self, rest: sympy.Expr, source: Compartment, i: int) -> sympy.Expr:
        views, self.has_mixed = self.views, True
        if (rest, i) not in self.named:
            met = sympy.Add(*(views.at(entry, i) * self._met(rest, source, j) for j, entry in self.rows[i].items()))
            if len(self.rows[i]) > 1:
                stem = self._stems.get(rest) or self._stems.setdefault(rest, self._stem(rest))
                name = views.fresh(f"{stem}_{views.levels.tags[i]}")
                met = Derived(name, met, views.described(f"{rest}, summed over contacts", i))
            self.named[rest, i] = met
        return self.named[rest, i]

    def _met(self, rest: sympy.Expr, source: Compartment, j: int) -> sympy.Expr:
        views = self.views
        key = (rest, views.home[source].name), j
        if key not in self.named:
            formula, power = views.template(rest)
            if power != 0 or formula.has(SHARE):
                involved = [p for p in views.weights if source in p or views.uses(rest, (*p, p.total))]
                views.require_same_shares(involved, rest)
            self.named[key] = views.local(rest, j)
        return self.named[key]

    def _stem(self, rest: sympy.Expr) -> str:
        if isinstance(rest, Derived) and rest.name.startswith("contact"):
            return f"{rest}_mixed"
        stems = set(self._stems.values())
        return next(s for k in range(1, len(stems) + 2) if (s := f"contact{k if k > 1 else ''}") not in stems)

    def unshared(self, flow: Flow, source: Compartment, i: int) -> sympy.Expr:
        """The flux at level i of a flow that has no rate per head, such as a fixed number of doses a day."""
        views = self.views
        if not isinstance(flow, Infection):
            return self.crowding(flow.flux, source, i, power=1)
        if self.is_diagonal:
            self.has_mixed = True
            return self.rows[i].get(i, 0) * views.local(flow.flux, i, power=1)
        if self.mixing is None and not views.uses(flow.flux, views.factors):
            return views.whole(flow.flux) * views.parts[source][i] / views.sums[source]
        if not views.uses(flow.flux, self.split_infected):
            return self.crowding(flow.flux, source, i, power=1)
        raise UnclearError(f"its flux is not proportional to {source}, so no one's risk is known. Write it with rate=.")

    def _note(self, constant: sympy.Expr, rest: sympy.Expr, source: Compartment, flow: Flow) -> None:
        """Note where the reading that is taken is not the only one in use."""
        views, home = self.views, self.views.home[source]
        if self.mixing is not None and views.template(rest)[1] == 1 and sympy.denom(constant) == 1:
            self.notes.setdefault(
                "mass action",
                f"{flow.label} is mass action. mixing= counts contacts, so each level's infectious are divided by "
                "that level's share, and proportionate mixing changes nothing. For beta·Σ M[i][j]·I_j instead, "
                "multiply each column of M by its level's share.",
            )
        carriers = {views.home[c] for c in reach(self.structure, rest) & self.split_infected}
        if home in carriers or self.is_diagonal or not carriers:
            return
        if views.uses(constant, views.factors):
            self.notes.setdefault(
                "owner",
                f"{flow.label} joins two split populations across levels, and takes {views.factors_in(constant)} "
                "from the level of the one at risk. If that is a biting rate, bites given and received will differ.",
            )
        sizes = [views.weights[p] for p in carriers if views.uses(rest, [p.total])]
        for size in sizes if self.mixing is not None else ():
            for (i, j), entry in (self.mixing or {}).items():
                there, back = size[i] * entry, size[j] * self.rows[j].get(i, 0)
                if (there + back).is_number and abs(there - back) > 0.01 * (there + back):
                    self.notes.setdefault(
                        "reciprocal",
                        f"{flow.label} joins two populations, and mixing= is not reciprocal for the hosts' shares, so "
                        "bites given and received differ. Make share[i]·mixing[i][j] equal share[j]·mixing[j][i].",
                    )

    def warn(self) -> None:
        for note in self.notes.values():
            warn(note)
