"""Synthetic host-vector-reservoir models, and their R0 by plain SciPy, which shares no code with the package.

Each flux is a Python function of the state, so it can be called with the package's symbols or with complex numbers.
"""

import cmath
import itertools
import math
import random
import warnings
from dataclasses import dataclass, field

import numpy as np
import sympy
from scipy.integrate import odeint
from scipy.optimize import root

from compartments import Birth, Compartment, Death, Derived, Flow, Infection, Model, Parameter, Population
from compartments.errors import AnalysisError

DEMOGRAPHIES = ["closed", "balanced", "recruited", "logistic", "capped", "Ricker", "Beverton-Holt", "larvae"]
SIDES = ["none", "media", "awareness", "immune cells", "predator", "beds", "cull"]
_MOST_EVALUATIONS = 60_000


def exp(x):
    if isinstance(x, sympy.Expr):
        return sympy.exp(x)
    return cmath.exp(x) if isinstance(x, complex) else math.exp(min(x, 700))


def positive_part(x):
    if isinstance(x, sympy.Expr):
        return sympy.Max(0, x)
    return x if x.real > 0 else 0


@dataclass
class Ecology:
    """A model in plain terms. A flux takes `v`, which holds the parameters, compartments and totals by name."""

    rng: random.Random
    parameters: dict = field(default_factory=dict)
    initial: dict = field(default_factory=dict)
    populations: dict = field(default_factory=dict)  # the members, by the name of the total
    infected: list = field(default_factory=list)
    flows: list = field(default_factory=list)  # source, target, flux, and whether it is a new infection
    returns: list = field(default_factory=list)  # who gets back what a class holds when infection is taken away
    features: list = field(default_factory=list)

    def between(self, low, high):
        return low * (high / low) ** self.rng.random()

    def either(self):
        return self.rng.random() < 0.5

    def parameter(self, name, value):
        self.parameters[name] = value
        return name

    def flow(self, source, target, flux, new=False):
        self.flows.append((source, target, flux, new))

    def per_head(self, sources, target, rate, new=False):
        for source in sources:
            self.flow(source, target, lambda v, source=source: rate(v) * v[source], new)

    def births(self, target, parents, rate):
        """Births from all parents in one flow, or in a flow for each."""
        for group in [parents] if self.either() else [[parent] for parent in parents]:
            self.flow(None, target, lambda v, group=group: rate(v) * sum(v[parent] for parent in group))

    def far_from(self, size):
        return size * self.between(1e-4, 1e3)

    def variable(self, name, start):
        self.populations[f"N_{name}"], self.initial[name] = [name], start


def add_species(eco, tag, demography):
    """S, perhaps E, I and perhaps R, with births and deaths. It gives the species' typical size."""
    size = eco.between(1e-6, 1e14)
    S, I, R, N, L = (f"{letter}_{tag}" for letter in "SIRNL")
    stages = [f"E_{tag}", I] if eco.either() else [I]
    members = [S, *stages, R] if eco.either() else [S, *stages]
    start = size if demography in ("closed", "balanced") else eco.far_from(size)
    eco.populations[N] = members
    eco.initial |= dict.fromkeys(members, 0.0) | {S: start, I: start / 100}
    eco.infected += stages
    eco.returns.append((I, S, 1))
    if len(stages) == 2:
        sigma = eco.parameter(f"sigma_{tag}", eco.between(0.05, 0.5))
        eco.per_head(stages[:1], I, lambda v: v[sigma])
    gamma = eco.parameter(f"gamma_{tag}", eco.between(0.05, 0.5))
    eco.per_head([I], R if R in members else S, lambda v: v[gamma])
    if R in members and eco.either():
        eco.per_head([R], S, lambda v: v[gamma] / 10)
    if demography == "closed":
        return size

    mu = eco.parameter(f"mu_{tag}", eco.between(0.01, 0.2))
    b = eco.parameter(f"b_{tag}", eco.parameters[mu] * eco.between(1.5, 20))
    K = eco.parameter(f"K_{tag}", size)
    if demography == "logistic" and eco.either():  # net growth in one flow
        eco.flow(None, S, lambda v: v[b] * v[N] * (1 - v[N] / v[K]) - v[mu] * v[S])
        eco.per_head(members[1:], None, lambda v: v[mu])
        return size
    eco.per_head(members, None, lambda v: v[mu])
    if demography == "balanced":
        eco.births(S, members, lambda v: v[mu])
    elif demography == "recruited" and eco.either():
        eco.flow(None, S, lambda v: v[mu] * v[K])
    elif demography == "recruited":  # shared out among the parents, so that the factors cancel
        eco.births(S, members, lambda v: v[mu] * v[K] / v[N])
    elif demography == "logistic":
        eco.births(S, members, lambda v: v[b])
        eco.per_head(members, None, lambda v: v[b] * v[N] / v[K])
    elif demography == "capped":
        eco.births(S, members, lambda v: v[b] * positive_part(1 - v[N] / v[K]))
    elif demography == "Ricker":
        eco.births(S, members, lambda v: v[b] * exp(-v[N] / v[K]))
    elif demography == "Beverton-Holt":
        eco.births(S, members, lambda v: v[b] / (1 + v[N] / v[K]))
    else:
        eco.variable(L, eco.far_from(size) if eco.either() else 0.0)
        m = eco.parameter(f"m_{tag}", eco.between(0.05, 0.3))
        eco.births(L, members, lambda v: 2 * v[b])
        by_adults = eco.either()
        eco.per_head([L], S, lambda v: v[m] * exp(-v[N] / v[K]) if by_adults else v[m] / (1 + v[L] / v[K]))
        eco.per_head([L], None, lambda v: v[m] / 2)
    return size


def add_side_variable(eco, side, size, demography):
    """Something that acts on the hosts. It gives the factor by which it scales their risk."""
    scale = eco.parameter("C", eco.between(1e-6, 1e14))
    own, hosts = eco.parameters[scale], eco.populations["N_h"]
    r, H = eco.parameter("r", eco.between(0.05, 0.5)), eco.parameter("H", size)
    if side in ("media", "immune cells"):
        eco.variable("M", eco.far_from(own) if eco.either() else 0.0)
        eco.flow(None, "M", lambda v: v[r] * v[scale] * v["I_h"] / v[H])
        upkeep = eco.rng.choice(["none", "baseline", "logistic"])
        eco.per_head(["M"], None, lambda v: v[r] * v["M"] / v[scale] if upkeep == "logistic" else v[r])
        if upkeep != "none":
            eco.flow(None, "M", lambda v: v[r] * (v["M"] if upkeep == "logistic" else v[scale]))
        if upkeep == "logistic":  # infection would start it off
            eco.returns.append(("I_h", "M", 1e-3 * own / eco.initial["I_h"]))
        if side == "media":
            return lambda v: 1 / (1 + v["M"] / v[scale])
        eco.per_head(["I_h"], None, lambda v: v[r] * v["M"] / v[scale])
    elif side == "awareness":
        eco.populations["N_aware"], eco.initial["A"] = ["A", "U"], own * eco.between(1e-4, 1)
        eco.initial["U"] = own
        forgetting = eco.rng.choice([0.2, 0.6, 2])
        eco.per_head(["U"], "A", lambda v: v[r] * v["A"] / v["N_aware"])
        eco.per_head(["U"], "A", lambda v: v[r] * v["I_h"] / v[H])
        eco.per_head(["A"], "U", lambda v: forgetting * v[r])
        return lambda v: v["U"] / v["N_aware"]
    elif side == "predator" and demography not in ("closed", "balanced"):
        eco.variable("P", eco.far_from(own) / 100)
        need, handling = eco.parameter("need", size * eco.between(0.05, 3)), eco.rng.choice([0, 0, 3])

        def attack(v):
            return v[r] / (1 + handling * v["N_h"] / v[H])

        eco.per_head(hosts, None, lambda v: attack(v) * v["P"] / v[scale])
        eco.births("P", hosts, lambda v: attack(v) * v["P"] / v[need])
        eco.per_head(["P"], None, lambda v: v[r] / (1 + handling * v[need] / v[H]))
    elif side == "beds":
        eco.variable("B", own)
        hosts.append("W")
        eco.infected.append("W")
        eco.initial["W"] = eco.initial["I_h"] * eco.rng.choice([0, 0.5])
        eco.returns += [("W", "S_h", 1), ("W", "B", own / size)]
        eco.per_head(["I_h"], "W", lambda v: v[r] * v["B"] / v[scale])
        eco.per_head(["W"], "S_h", lambda v: v[r])
        if eco.either():
            eco.per_head(["B"], None, lambda v: v[r] * v["I_h"] / v[H])
            eco.flow(None, "B", lambda v: v[r] * v["W"] * v[scale] / v[H])
        else:
            eco.flow(None, "B", lambda v: v[r] * (v["W"] * v[scale] - v["B"] * v["I_h"]) / v[H])
    elif side == "cull":
        target = eco.parameter("target", size * eco.between(0.1, 3))
        eco.flow("S_h", None, lambda v: v[r] * positive_part(v["S_h"] - v[target]))
    return lambda v: 1


def random_ecology(seed):
    eco = Ecology(random.Random(seed))
    tags = eco.rng.choice(["h", "hv", "hv", "hvr"])
    demographies = {tag: eco.rng.choice(DEMOGRAPHIES) for tag in tags}
    sizes = {tag: add_species(eco, tag, demographies[tag]) for tag in tags}
    side = eco.rng.choice(SIDES)
    eco.features = [*demographies.values(), side]
    risk = add_side_variable(eco, side, sizes["h"], demographies["h"])
    for source, target in {"h": ["hh"], "hv": ["hv", "vh"], "hvr": ["hv", "vh", "rv", "vr"]}[tags]:
        beta = eco.parameter(f"beta_{source}{target}", eco.between(0.05, 1))
        divisor = f"N_{source}" if eco.either() else eco.parameter(f"D_{source}{target}", sizes[source])

        def force(v, beta=beta, source=source, target=target, divisor=divisor):
            return v[beta] * v[f"I_{source}"] / v[divisor] * (risk(v) if target == "h" else 1)

        eco.per_head([f"S_{target}"], eco.populations[f"N_{target}"][1], force, new=True)
    return eco


def declare(eco, seed=0):
    """The package's model. Each `seed` spells the same equations in another way."""
    rng = random.Random(seed)
    v = {name: Parameter(name, value) for name, value in eco.parameters.items()}
    v |= {name: Compartment(name, value, infected=name in eco.infected) for name, value in eco.initial.items()}
    populations = [Population(f"of {N}", [v[c] for c in members], total=N) for N, members in eco.populations.items()]
    for population in populations:
        written_out = sum(population.compartments)
        v[population.total.name] = rng.choice(
            [population.total, written_out, Derived(f"{population.total}_sum", written_out)]
        )

    def flow(number, source, target, flux, new):
        flux, source, target = flux(v), v.get(source), v.get(target)
        key, amount = ("rate", flux / source) if source is not None and rng.random() < 0.5 else ("flux", flux)
        given = {key: Derived(f"term_{number}", amount) if rng.random() < 0.2 else amount}
        if new:
            return Infection(source, target, **given)
        if source is None:
            return Birth(target, **given)
        return Death(source, **given) if target is None else Flow(source, target, **given)

    flows = [flow(number, *entry) for number, entry in enumerate(eco.flows)]
    rng.shuffle(flows)
    with warnings.catch_warnings(action="ignore"):  # crowding as rate= looks like a flux given by mistake
        return Model("synthetic", populations, flows)


def _rates(eco, state, flows):
    v = eco.parameters | state | {N: sum(state[c] for c in members) for N, members in eco.populations.items()}
    rates = dict.fromkeys([*state, None], 0.0)
    for source, target, flux, _ in flows:
        amount = flux(v)
        rates[source] -= amount
        rates[target] += amount
    return rates


def long_run(eco):
    """Where a run without infection ends, or None if it goes on cycling. The run is in logarithms."""
    start = dict(eco.initial)
    for held, owner, weight in eco.returns:
        start[owner] += weight * eco.initial[held]
    empty = dict.fromkeys(start, 0.0)
    start |= dict.fromkeys(eco.infected, 0.0)
    flows = [flow for flow in eco.flows if not flow[3] and flow[0] not in eco.infected]
    filling = _rates(eco, start, flows)
    start |= {c: 1e-6 * filling[c] for c in start if not start[c] and filling[c] > 0}
    living = [c for c in start if start[c]]
    floors = np.log([start[c] for c in living]) - 200

    def state_at(logs):
        return dict(zip(living, np.exp(np.clip(logs, floors, 200)).tolist(), strict=True))

    evaluations = itertools.count()

    def growth(logs):
        if next(evaluations) > _MOST_EVALUATIONS:
            raise TimeoutError("The run takes too long to tell.")
        state = state_at(logs)
        rates = _rates(eco, empty | state, flows)
        return np.array([rates[c] / state[c] for c in living])

    def with_floor(logs, _):
        """A class that has crashed waits far below its start, where it acts on nothing, until it can grow again."""
        rates = growth(logs)
        return np.where(rates < 0, rates * np.clip((logs - floors - 100) / 10, 0, 1), rates)

    logs = floors + 200
    for duration in (1e3, 3e3, 1e4, 3e4, 1e5):
        logs = odeint(with_floor, logs, [0, duration], rtol=1e-9, atol=1e-9, mxstep=_MOST_EVALUATIONS)[-1]
        moving = (logs > floors + 120) | (growth(logs) > 0)
        if abs(growth(logs)[moving]).max(initial=0) < 1e-9:
            return empty | state_at(logs)
        if "P" in living and _inside_a_cycle(growth, odeint(with_floor, logs, np.arange(500.0), rtol=1e-6, atol=1e-6)):
            return None
    raise TimeoutError("The run settles too slowly to tell.")


def _inside_a_cycle(growth, path):
    """Whether a run that has not settled swings round a steady state with growing oscillations."""
    centre = root(growth, np.log(np.exp(path).mean(axis=0)), method="lm").x
    steps = 1e-6 * np.eye(len(centre))
    roots = np.linalg.eigvals([(growth(centre + step) - growth(centre - step)) / 2e-6 for step in steps])
    return abs(growth(centre)).max() < 1e-8 and ((roots.real > 1e-7) & (roots.imag != 0)).any()


def scipy_r0(eco):
    """R0 with F and V by complex steps, or None if there is no steady state to take them at."""
    state = long_run(eco)
    if state is None:
        return None
    sizes = np.array([next(state[m[0]] for m in eco.populations.values() if c in m) for c in eco.infected])

    def slopes(flows):
        columns = [_rates(eco, state | {c: 1e-30j * size}, flows) for c, size in zip(eco.infected, sizes, strict=True)]
        return np.array([[column[c].imag / 1e-30 for column in columns] for c in eco.infected]) / sizes[:, None]

    F, V = slopes([flow for flow in eco.flows if flow[3]]), -slopes([flow for flow in eco.flows if not flow[3]])
    return abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max()


def compare(seed):
    """How the package does on one random model: "right", "rightly refused", "undecided", or else what is wrong."""
    eco = random_ecology(seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            expected = scipy_r0(eco)
    except TimeoutError:
        return "undecided"
    try:
        found = declare(eco, seed).r0().value
    except AnalysisError as error:
        return "rightly refused" if expected is None else f"wrongly refused: {expected} for {eco.features}: {error}"
    if expected is not None and math.isclose(found, expected, rel_tol=1e-5):
        return "right"
    return f"wrong: {found} in place of {expected} for {eco.features}"
