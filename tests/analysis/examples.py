"""Small models of published kinds, with synthetic values, each hard for some analysis."""

import numpy as np
import sympy

from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population
from compartments.structure.parsing import parse


def build(populations, flows, **values):
    """A model from {"N": "S=99 I*=1"} (* marks the infected) and "S>I!: flux; I>: flux" (! marks infection)."""
    names = {name: Parameter(name, value) for name, value in values.items()}
    groups = []
    for total, members in populations.items():
        own = []
        for name, _, level in (member.partition("=") for member in members.split()):
            own.append(Compartment(name.rstrip("*"), float(level or 0), infected=name.endswith("*")))
        groups.append(Population(f"group {total}", own, total=total))
        names |= {c.name: c for c in own} | {total: groups[-1].total}
    declared = []
    for ends, _, written in (flow.strip().partition(":") for flow in flows.split(";")):
        source, target = (names.get(end) for end in ends.rstrip("!").split(">"))
        flux = parse(written.strip(), names.__getitem__)
        if ends.endswith("!"):
            declared.append(Infection(source, target, flux=flux))
        elif source is None:
            declared.append(Birth(target, flux=flux))
        else:
            declared.append(Death(source, flux=flux) if target is None else Flow(source, target, flux=flux))
    return Model("example", groups, declared)


def deaths(names, rate="mu"):
    return "; ".join(f"{name}>: {rate}*{name}" for name in names.split())


def sir(beta=0.3, gamma=0.1):
    return build({"N": "S=999 I*=1 R"}, "S>I!: beta*S*I/N; I>R: gamma*I", beta=beta, gamma=gamma)


def sis(beta=0.3, gamma=0.1):
    return build({"N": "S=999 I*=1"}, "S>I!: beta*S*I/N; I>S: gamma*I", beta=beta, gamma=gamma)


def sir_with_births(beta=0.3, gamma=0.1, mu=0.01):
    flows = f">S: mu*N; S>I!: beta*S*I/N; I>R: gamma*I; {deaths('S I R')}"
    return build({"N": "S=999 I*=1 R"}, flows, beta=beta, gamma=gamma, mu=mu)


def exogenous_reinfection():
    """Of the kind of Feng, Castillo-Chavez and Capurro (2000)."""
    flows = ">S: L; S>E!: beta*S*I/N; T>E!: s*beta*T*I/N; E>I: p*beta*E*I/N; E>I: k*E; I>T: r*I; "
    values = {"L": 417, "beta": 7.5, "s": 0.9, "p": 0.4, "k": 0.005, "r": 2, "mu": 0.016}
    return build({"N": "S=25000 E* I*=10 T"}, flows + deaths("S E I T"), **values)


def saturated_treatment():
    flows = f">S: L; S>I!: beta*S*I/(1 + k*I); I>R: g*I; I>R: r*I/(1 + a*I); {deaths('S I R')}"
    return build({"N": "S=150 I*=5 R"}, flows, L=16, beta=0.005, k=0.01, g=0.12, r=2, a=2, mu=0.1)


def limited_treatment():
    """Treatment in proportion to cases up to a capacity, as in Wang (2006)."""
    flows = f">S: L; S>I!: beta*S*I; I>R: g*I; I>R: r*min(I, C); {deaths('S I R')}"
    return build({"N": "S=800 I*=5 R"}, flows, L=80, beta=0.002, g=0.1, r=1.2, C=8, mu=0.1)


def squared_incidence():
    """Of the kind of Ruan and Wang (2003): R0 is 0, yet there are two endemic states."""
    flows = f">S: L; S>I!: k*S*I**2/(1 + a*I**2); I>R: g*I; R>S: w*R; {deaths('S I R')}"
    return build({"N": "S=90 I*=10 R"}, flows, L=10, k=0.002, a=0.001, g=0.3, w=0.1, mu=0.1)


def deadly_vector_borne():
    flows = (
        ">S: L; S>E!: b*S*Z/N; E>I: s*E; I>R: g*I; I>: d*I; >X: M; X>Z!: c*X*I/N; "
        f"{deaths('S E I R')}; {deaths('X Z', 'nu')}"
    )
    values = {"L": 2, "b": 0.1, "s": 0.2, "g": 0.02, "d": 0.3, "M": 500, "c": 0.1, "mu": 0.001, "nu": 0.1}
    return build({"N": "S=2000 E* I*=1 R", "V": "X=5000 Z*"}, flows, **values)


def two_serotypes():
    flows = (
        ">S: mu*N; S>A!: b*S*(A + f*C)/N; S>B!: c*S*(B + f*D)/N; A>P: g*A; B>Q: g*B; "
        f"Q>C!: b*Q*(A + f*C)/N; P>D!: c*P*(B + f*D)/N; C>R: g*C; D>R: g*D; {deaths('S A B P Q C D R')}"
    )
    return build({"N": "S=1e6 A*=1 B*=1 P Q C* D* R"}, flows, b=200, c=230, f=1.8, g=100, mu=0.02)


def immune_response():
    """Virus, cells and a response that grows on infected cells (Nowak and Bangham 1996)."""
    flows = ">x: L; x>y!: b*x*v; x>: d*x; y>: a*y; y>: p*y*z; >v: k*y; v>: u*v; >z: c*y*z; z>: h*z"
    values = {"L": 1e5, "b": 2e-7, "d": 0.1, "a": 0.5, "p": 1e-3, "k": 100, "u": 5, "c": 1e-5, "h": 0.1}
    return build({"N": "x=1e6 y*", "V": "v*=1", "Z": "z=1"}, flows, **values)


def cholera():
    """Of the kind of Codeço (2001)."""
    flows = ">S: n*H; S>: n*S; S>I!: a*S*B/(K + B); I>: r*I; >B: e*I; B>: m*B"
    return build({"N": "S=10000 I*=1", "W": "B*"}, flows, n=1e-4, H=1e4, a=1, K=1e6, r=0.2, e=10, m=0.33)


def right_hand_side(model):
    """dx/dt and its Jacobian as functions of the state, by SymPy alone."""
    numbers = {p.name: p.value for p in model.parameters}
    state = sympy.symbols(f"x:{len(model.compartments)}", real=True)
    numbers |= {c.name: x for c, x in zip(model.compartments, state, strict=True)}
    numbers |= {p.total.name: sum(numbers[c.name] for c in p) for p in model.populations}
    rates = sympy.Matrix([e.xreplace({s: numbers[s.name] for s in e.free_symbols}) for e in model.equations().values()])
    return (
        lambda x, f=sympy.lambdify([state], list(rates)): np.array(f(x), float),  # noqa: B008
        lambda x, f=sympy.lambdify([state], rates.jacobian(state)): np.array(f(x), float),  # noqa: B008
    )


def numbers_of(model):
    """The parameters' values and the populations' initial sizes, by name."""
    sizes = {p.total.name: sum(c.initial for c in p) for p in model.populations}
    return {p.name: p.value for p in model.parameters} | sizes
