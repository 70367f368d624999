"""Models of the kinds found in the literature, with illustrative values and R0 formulas derived independently."""

import re

from compartments import Birth, Compartment, Death, Derived, Flow, Infection, Model, Parameter, Population
from compartments.structure.parsing import parse


def build(populations, values, flows, *, numbers=True):
    """A model from a shorthand.

    populations: "name N: S=99 I*=1 R; ...", where * marks the infected. values: "a=1 b=2*a c:=I/N", where := makes
    a Derived. flows: "S => I: rate; I -> R: rate; -> S: flux; S I ->: rate", where => is an Infection and a rate
    that starts with @ is a flux.
    """
    names, groups = {}, []
    entries = [entry.split("=") for entry in values.split()]
    for name, value in entries:
        if re.fullmatch(r"[-\d.e]+", value):
            names[name] = Parameter(name, float(value) if numbers else None)
    for population in populations.split(";"):
        (name, total), members = (part.split() for part in population.split(":"))
        own = []
        for member, _, initial in (entry.partition("=") for entry in members):
            own.append(Compartment(member.rstrip("*"), parse(initial or "0", names.get), infected="*" in member))
        groups.append(Population(name, own, total=total))
        names |= {c.name: c for c in own} | {total: groups[-1].total}
    for name, value in entries:
        if name not in names:
            kind = Derived if name.endswith(":") else Parameter
            names[name.rstrip(":")] = kind(name.rstrip(":"), parse(value, names.__getitem__))

    def flow(line):
        sources, arrow, target, speed = re.fullmatch(r"(.*)([-=]>)(.*):(.*)", line.strip()).groups()
        sources, target, speed = sources.split(), target.strip(), speed.strip()
        given = {"rate" if sources and speed[0] != "@" else "flux": parse(speed.lstrip("@"), names.__getitem__)}
        if arrow == "=>":
            return Infection(sources[0] if sources else None, target, **given)
        if not sources:
            return Birth(target, **given)
        return Flow(sources[0], target, **given) if target else Death(sources, **given)

    return Model("example", groups, map(flow, flows.split(";")))


SIR = "people N: S=990 I*=10 R"
SEIR = "people N: S=990 E* I*=10 R"
PATCHES = "a N_1: S_1=700 I_1*=5; b N_2: S_2=300 I_2*"
HOST_VECTOR = "humans N_h: S_h=990 I_h*=10; mosquitoes N_v: S_v=4000 I_v*"
BITES = "S_h => I_h: a*b*I_v/N_h; S_v => I_v: a*c*I_h/N_h; I_h -> S_h: g"


def larger_root(a, d, bc):
    return f"(({a}) + ({d}) + sqrt((({a}) - ({d}))^2 + 4*({bc})))/2"


# By name: populations, values, flows, and R0 in the parameters and closed totals.
MODELS = {
    "vertical transmission": (
        SEIR,
        "beta=0.5 b=0.01 p=0.3 q=0.2 s=0.2 g=0.1",
        "-> S: b*N - p*b*E - q*b*I; => E: p*b*E + q*b*I; S => E: beta*I/N; E -> I: s; I -> R: g; S E I R ->: b",
        "p*b/(s + b) + s*(beta + q*b)/((s + b)*(g + b))",
    ),
    "transovarial": (
        HOST_VECTOR,
        "a=0.3 b=0.5 c=0.4 g=0.1 m=0.1 p=0.2",
        f"{BITES}; -> S_v: m*(N_v - p*I_v); => I_v: p*m*I_v; S_v I_v ->: m",
        larger_root("p", "0", "a^2*b*c*N_v/(N_h*g*m)"),
    ),
    "relapse": (
        "people N: S=990 E* I*=10 R*",
        "beta=0.3 s=0.2 g=0.1 r=0.02 m=0.01",
        "-> S: m*N; S => E: beta*I/N; E -> I: s; I -> R: g; R -> I: r; S E I R ->: m",
        "beta*s*(r + m)/((s + m)*m*(m + g + r))",
    ),
    "fast and slow tuberculosis": (
        SEIR,
        "beta=0.002 p=0.1 v=0.005 m=0.02 d=0.14 L=20 c=0.05 f:=beta*I",
        "-> S: L; S => E: (1 - p)*f; S => I: p*f; E => I: 0.25*f; E -> I: v; I -> R: c; I ->: d; S E I R ->: m",
        "beta*L/m*(p + (1 - p)*v/(v + m))/(m + d + c)",
    ),
    "two patches with migration": (
        PATCHES,
        "b_1=0.3 b_2=0.1 g_1=0.1 g_2=0.2 u=0.03 v=0.05",
        "S_1 => I_1: b_1*I_1/N_1; S_2 => I_2: b_2*I_2/N_2; I_1 -> S_1: g_1; I_2 -> S_2: g_2;"
        "S_1 -> S_2: u; I_1 -> I_2: u; S_2 -> S_1: v; I_2 -> I_1: v",
        larger_root("b_1*(g_2 + v)", "b_2*(g_1 + u)", "b_1*b_2*u*v") + "/((g_1 + u)*(g_2 + v) - u*v)",
    ),
    "closed patches with mass action": (
        PATCHES,
        "b=0.0003 g=0.1 u=0.03 v=0.05",
        "S_1 => I_1: b*I_1; S_2 => I_2: 2*b*I_2; I_1 -> S_1: g; I_2 -> S_2: g; S_1 -> S_2: u; S_2 -> S_1: v",
        "b*(N_1 + N_2)*max(v, 2*u)/(g*(u + v))",
    ),
    "three patches that are alike": (
        "a N_1: S_1=700 I_1*=5; b N_2: S_2=300 I_2*; c N_3: S_3=10 I_3*",
        "b=0.3 g=0.1 u=0.03",
        ";".join(
            f"S_{i} => I_{i}: b*I_{i}/N_{i}; I_{i} -> S_{i}: g; I_{i} -> I_{i % 3 + 1}: u; S_{i} -> S_{i % 3 + 1}: u"
            for i in (1, 2, 3)
        ),
        "b/g",
    ),
    "three strains with mutation": (
        "people N: S=990 I_1*=1 I_2* I_3* R",
        "b_1=0.2 b_2=0.5 b_3=0.3 g=0.1 e=0.01",
        "S => I_1: b_1*I_1/N; S => I_2: b_2*I_2/N; S => I_3: b_3*I_3/N; I_1 -> I_2: e; I_1 -> R: g; I_2 -> R: g;"
        "I_3 -> R: g",
        "max(b_1/(g + e), b_2/g, b_3/g)",
    ),
    "two dengue serotypes": (
        "humans N_h: S=990 I_1*=5 I_2*=5 R_1 R_2 J_1* J_2* R; mosquitoes N_v: X=3000 Y_1* Y_2*",
        "b_1=0.2 b_2=0.3 c=0.3 g=0.14 m=0.0001 n=0.1 f=1.5 L=400",
        "-> S: m*N_h; -> X: L; S => I_1: b_1*Y_1/N_h; S => I_2: b_2*Y_2/N_h; R_2 => J_1: f*b_1*Y_1/N_h;"
        "R_1 => J_2: f*b_2*Y_2/N_h; X => Y_1: c*(I_1 + J_1)/N_h; X => Y_2: c*(I_2 + J_2)/N_h; I_1 -> R_1: g;"
        "I_2 -> R_2: g; J_1 -> R: g; J_2 -> R: g; S I_1 I_2 R_1 R_2 J_1 J_2 R ->: m; X Y_1 Y_2 ->: n",
        "sqrt(max(b_1, b_2)*c*L/(n^2*N_h*(g + m)))",
    ),
    "saturating incidence and treatment": (
        SIR,
        "beta=0.002 a=0.01 k=0.1 L=10 m=0.01 g=0.1 r=0.3 h=2",
        "-> S: L; S => I: beta*I/(1 + a*S + k*I^2); I -> R: g + r/(1 + h*I); S I R ->: m",
        "beta*L/((m + a*L)*(m + g + r))",
    ),
    "capped treatment and media": (
        SIR,
        "beta=0.5 a=0.01 g=0.1 r=0.3 C=5",
        "S => I: beta*exp(-a*I)*I/N; I -> R: g; I -> R: @min(r*I, C)",
        "beta/(g + r)",
    ),
    "Poisson and negative binomial contacts": (
        SIR,
        "beta=0.5 k=0.4 c=0.2 g=0.1",
        "S => I: 1 - exp(-c*I/N); S => I: k*log(1 + beta*I/(k*N)); I -> R: g",
        "(beta + c)/g",
    ),
    "hyperinfectious cholera": (
        f"{SIR}; water W: B_H* B_L*",
        "b_H=0.2 b_L=0.2 k_H=1400 k_L=1e6 x=10 c=4.8 d=0.03 g=0.2 m=0.0001",
        "-> S: m*N; S => I: b_H*B_H/(k_H + B_H) + b_L*B_L/(k_L + B_L); I -> R: g; -> B_H: x*I; B_H -> B_L: c;"
        "B_L ->: d; S I R ->: m",
        "x*N/(g + m)*(b_H/(k_H*c) + b_L/(k_L*d))",
    ),
    "bacteria that multiply": (
        f"{SIR}; water W: B*",
        "a=0.5 K=1e6 e=10 r=0.1 C=1e7 d=0.4 g=0.2",
        "S => I: a*B/(K + B); I -> R: g; -> B: e*I + r*B*(1 - B/C); B ->: d",
        "a*e*N/(K*g*(d - r))",
    ),
    "Ebola with funerals": (
        "people N: S=990 E* I*=10 H* F* R; buried B: D",
        "b_I=0.2 b_H=0.1 b_F=0.5 s=0.1 h=0.2 g=0.1 d=0.1 f=0.5",
        "S => E: (b_I*I + b_H*H + b_F*F)/N; E -> I: s; I -> H: h; I -> R: g; I -> F: d; H -> R: g; H -> F: d;F -> D: f",
        "(b_I + b_H*h/(g + d))/(h + g + d) + b_F*d/((g + d)*f)",
    ),
    "logistic host with vaccination": (
        "foxes N: S=90 V I*=1",
        "a=1 b=0.5 K=200 v=0.4 w=0.2 beta=0.1 al=5",
        "-> S: a*N; S -> V: v; V -> S: w; S => I: beta*I; I ->: al; S V I ->: b + (a - b)*N/K",
        "beta*K*(a + w)/((a + w + v)*(a + al))",
    ),
    "aquatic stage with a capacity": (
        "humans N_h: S_h=990 I_h*=10; mosquitoes N_m: A=100 S_v=4000 I_v*",
        "a=0.3 b=0.5 c=0.4 g=0.1 m=0.1 f=6 K=5000 e=0.08 d=0.25",
        f"{BITES}; -> A: f*(1 - A/K)*(S_v + I_v); A -> S_v: e; A ->: d; S_v I_v ->: m",
        "sqrt(a^2*b*c*K*e/m*(1 - m*(e + d)/(f*e))/(N_h*g*m))",
    ),
    "eggs, larvae and pupae": (
        "humans N_h: S_h=990 I_h*=10; young Y: E=10 L P; mosquitoes N_v: S_v=4000 I_v*",
        "a=0.3 b=0.5 c=0.4 g=0.1 m=0.1 f=6 h=0.3 d_E=0.1 e=0.1 d=0.2 k=0.0001 p=0.5 d_P=0.1",
        f"{BITES}; -> E: f*N_v; E -> L: h; E ->: d_E; L -> P: e; L ->: d + k*L; P -> S_v: p; P ->: d_P; S_v I_v ->: m",
        "sqrt(a^2*b*c/(N_h*g*m)*p*e/(m*(p + d_P))*(f*h*p*e/((h + d_E)*m*(p + d_P)) - e - d)/k)",
    ),
    "Ricker births": (
        SIR,
        "B=0.5 a=0.001 d=0.1 beta=0.001 g=0.2",
        "-> S: B*N*exp(-a*N); S => I: beta*I; I -> R: g; S I R ->: d",
        "beta*log(B/d)/(a*(g + d))",
    ),
    "Beverton-Holt births": (
        SIR,
        "B=0.5 a=0.001 d=0.1 beta=0.001 g=0.2",
        "-> S: B*N/(1 + a*N); S => I: beta*I; I -> R: g; S I R ->: d",
        "beta*(B/d - 1)/(a*(g + d))",
    ),
    "theta-logistic growth": (
        "hosts N: S=90 I*=1",
        "r=0.5 K=300 th=2.5 h=0.1 beta=0.01 d=0.9",
        "-> S: r*S*(1 - (N/K)^th); S => I: beta*I; S I ->: h; I ->: d",
        "beta*K*(1 - h/r)^(1/th)/(d + h)",
    ),
    "infected prey and a predator": (
        "prey N: S=90 I*=1; predators Q: P=5",
        "r=1 K=300 a=0.02 e=0.2 m=0.4 beta=0.02 d=0.3",
        "-> S: r*S*(1 - N/K); S => I: beta*I; S I ->: a*P; I ->: d; -> P: e*a*N*P; P ->: m",
        "beta*m/(e*a)/(d + r*(1 - m/(e*a*K)))",
    ),
    "virus within a host": (
        "cells N: T=1000 I*; virions W: V*=1",
        "s=10 p=0.03 M=1500 d=0.02 k=2.4e-5 dl=0.24 n=1000 c=2.4",
        "-> T: s + p*T*(1 - T/M); T ->: d; T => I: k*V; I ->: dl; -> V: n*dl*I; V ->: c",
        "k*n/c*M/(2*p)*(p - d + sqrt((p - d)^2 + 4*p*s/M))",
    ),
    "two sexes": (
        "women N_f: S_f=500 I_f*=1; men N_m: S_m=400 I_m*",
        "b_f=0.4 b_m=0.2 g_f=0.1 g_m=0.3 m=0.02 q=0.49",
        "-> S_f: q*m*(N_f + N_m); -> S_m: (1 - q)*m*(N_f + N_m); S_f => I_f: b_f*I_m/N_m; S_m => I_m: b_m*I_f/N_f;"
        "I_f -> S_f: g_f; I_m -> S_m: g_m; S_f I_f S_m I_m ->: m",
        "sqrt(b_f*b_m/((g_f + m)*(g_m + m)))",
    ),
    "proportionate mixing": (
        "low N_1: S_1=900 I_1*; middle N_2: S_2=90 I_2*; high N_3: S_3=9 I_3*=1",
        "c_1=1 c_2=5 c_3=40 p=0.3 g=2 f:=p*(c_1*I_1+c_2*I_2+c_3*I_3)/(c_1*N_1+c_2*N_2+c_3*N_3)",
        ";".join(f"S_{i} => I_{i}: c_{i}*f; I_{i} -> S_{i}: g" for i in (1, 2, 3)),
        "p/g*(c_1^2*N_1 + c_2^2*N_2 + c_3^2*N_3)/(c_1*N_1 + c_2*N_2 + c_3*N_3)",
    ),
    "two hosts and two vectors": (
        "people A: S_1=100 I_1*=1; cattle B: S_2=200 I_2*; aedes C: S_3=900 I_3*; culex D: S_4=700 I_4*",
        "a=0.002 b=0.001 c=0.003 d=0.0004 g=0.1 m=0.2",
        "S_1 => I_1: a*I_3 + b*I_4; S_2 => I_2: c*I_3 + d*I_4; S_3 => I_3: a*I_1 + c*I_2; S_4 => I_4: b*I_1 + d*I_2;"
        "I_1 -> S_1: g; I_2 -> S_2: g; I_3 -> S_3: m; I_4 -> S_4: m",
        "sqrt(" + larger_root("A*(a^2*C + b^2*D)", "B*(c^2*C + d^2*D)", "A*B*(a*c*C + b*d*D)^2") + "/(g*m))",
    ),
    "schistosomiasis": (
        "people N_h: S_h=990 I_h*=10; snails N_s: S_s=500 E_s* I_s*; larvae W: M* C*",
        "b=1e-5 c=1e-6 g=0.01 L=20 m=0.01 s=0.03 e=50 f=100 d_M=2 d_C=1",
        "S_h => I_h: b*C; I_h -> S_h: g; -> M: e*I_h; M ->: d_M; -> S_s: L; S_s => E_s: c*M; E_s -> I_s: s;"
        "S_s E_s I_s ->: m; -> C: f*I_s; C ->: d_C",
        "sqrt(b*N_h*f/(d_C*m)*s/(s + m)*c*L/m*e/(d_M*g))",
    ),
    "staged progression with a dead end": (
        "people N: S=990 I_1*=10 I_2* I_3* A*",
        "b_1=2 b_2=0.1 b_3=0.5 v_1=4 v_2=0.12 v_3=0.5 m=0.02 L=20 n:=S+I_1+I_2+I_3",
        "-> S: L; S => I_1: (b_1*I_1 + b_2*I_2 + b_3*I_3)/n; I_1 -> I_2: v_1; I_2 -> I_3: v_2; I_3 -> A: v_3;"
        "S I_1 I_2 I_3 ->: m",
        "(b_1 + v_1/(v_2 + m)*(b_2 + v_2*b_3/(v_3 + m)))/(v_1 + m)",
    ),
    "durations as parameters": (
        "people N: S=P-I_0 E* I*=I_0 R",
        "P=1e6 I_0=3 D=5 T=3 R0=2.5 g=1/D s=1/T beta=R0*g",
        "S => E: beta*I/P; E -> I: s; I -> R: g",
        "R0",
    ),
    "vaccinated from the start": (
        "people N: S=(1-p)*P V=p*P I* R",
        "P=1000 p=0.4 e=0.8 beta=0.5 g=0.1",
        "S => I: beta*I/N; V => I: (1 - e)*beta*I/N; I -> R: g",
        "beta*(1 - e*p)/g",
    ),
    "reinfection of the recovered": (
        "people N: S=690 I*=10 R=300",
        "beta=0.5 s=0.3 g=0.1",
        "S => I: beta*I/N; R => I: s*beta*I/N; I -> R: g",
        "beta/g",
    ),
    "maternal immunity and two doses": (
        "people N: M=10 S=900 V_1 V_2 I*=1 R",
        "L=20 m=0.02 d=2 u=0.5 v=1 w=0.1 e=0.3 beta=200 g=26",
        "-> M: L; M -> S: d; S -> V_1: u; V_1 -> V_2: v; V_1 -> S: w; S => I: beta*I/N; V_1 => I: e*beta*I/N;"
        "I -> R: g; M S V_1 V_2 I R ->: m",
        "beta/(g + m)*m*d/(d + m)*(v + w + m + e*u)/((u + m)*(v + w + m) - u*w)",
    ),
    "children and adults": (
        "people N: S_c=300 I_c*=1 R_c S_a=700 I_a* R_a",
        "m=0.02 a=0.07 b_c=9 b_a=3 g=4",
        "-> S_c: m*N; S_c -> S_a: a; I_c -> I_a: a; R_c -> R_a: a; S_c => I_c: b_c*(I_c + I_a)/N;"
        "S_a => I_a: b_a*(I_c + I_a)/N; I_c -> R_c: g; I_a -> R_a: g; S_c I_c R_c S_a I_a R_a ->: m",
        "(b_c*m + b_a*a)/((a + m)*(g + m))",
    ),
    "prevalences alone": (
        "humans H: x*=0.01; mosquitoes M: z*",
        "a=0.3 b=0.5 c=0.4 m=4 r=0.05 g=0.1",
        "=> x: m*a*b*z*(1 - x); x ->: r; => z: a*c*x*(1 - z); z ->: g",
        "sqrt(m*a^2*b*c/(r*g))",
    ),
    "the dead are counted": (
        "people N: S=990 I*=10 R; dead X: D C",
        "L=10 m=0.01 beta=0.5 g=0.1",
        "-> S: L; S => I: beta*I/N; -> C: beta*S*I/N; I -> R: g; S -> D: m; I -> D: m; R -> D: m",
        "beta/(g + m)",
    ),
    "births that happen to equal deaths": (
        SIR,
        "b=0.01 d=0.01 beta=0.0005 g=0.1",
        "-> S: b*N; S => I: beta*I; I -> R: g; S I R ->: d",
        "beta*N/(g + d)",
    ),
    "controls that are switched off": (
        "people N: S=990 V I*=10 R",
        "beta=0.5 g=0.1 v=0 imports=0",
        "S => I: beta*I/N; I -> R: g; S -> V: v; -> I: imports",
        "beta/g",
    ),
    "a chain of forty stages": (
        "people N: S=990 R " + " ".join(f"I_{i}*" for i in range(40)),
        "beta=0.5 g=0.1",
        f"S => I_0: beta*({'+'.join(f'I_{i}' for i in range(40))})/N; I_39 -> R: 40*g;"
        + ";".join(f"I_{i} -> I_{i + 1}: 40*g" for i in range(39)),
        "beta/g",
    ),
    "quarantine and isolation": (
        "people N: S=990 E* Q* I*=10 J* R",
        "P=136 m=3.4e-5 b=0.2 e_E=0.1 e_Q=0.05 e_J=0.36 g_1=0.1 g_2=0.5 k_1=0.1 k_2=0.125 d_1=0.008 d_2=0.007 "
        "s_1=0.03 s_2=0.04",
        "-> S: P; S => E: b*(I + e_E*E + e_Q*Q + e_J*J)/N; E -> Q: g_1; E -> I: k_1; Q -> J: k_2; I -> J: g_2;"
        "I ->: d_1; J ->: d_2; I -> R: s_1; J -> R: s_2; S E Q I J R ->: m",
        "b/(g_1 + k_1 + m)*(e_E + k_1/(g_2 + d_1 + s_1 + m) + e_Q*g_1/(k_2 + m)"
        " + e_J/(s_2 + d_2 + m)*(k_1*g_2/(g_2 + d_1 + s_1 + m) + g_1*k_2/(k_2 + m)))",
    ),
    "two competing hosts": (
        "red N_1: S_1=50 I_1*; grey N_2: S_2=20 I_2*=1",
        "r=1 s=0.8 K=60 C=80 a=0.4 c=0.3 beta=0.1 d=5 g=3",
        "-> S_1: r*S_1*(1 - (N_1 + a*N_2)/K); -> S_2: s*S_2*(1 - (N_2 + c*N_1)/C); S_1 => I_1: beta*(I_1 + I_2);"
        "S_2 => I_2: beta*(I_1 + I_2); I_1 ->: d; I_2 -> S_2: g",
        "beta*((K - a*C)/d + (C - c*K)/g)/(1 - a*c)",
    ),
    "an empty reservoir": (
        f"{HOST_VECTOR}; dogs N_d: S_d I_d*",
        "a=0.3 b=0.5 c=0.4 g=0.1 m=0.1",
        f"{BITES}; I_v -> S_v: m; S_d => I_d: a*I_v/N_d; S_v => I_v: a*I_d/N_d; I_d -> S_d: g",
        "sqrt(a^2*b*c*N_v/(N_h*g*m))",
    ),
}


def example(name, **options):
    return build(*MODELS[name][:3], **options)


def mixed_groups(count):
    """A synthetic SEIR model of `count` groups with dense mixing through Derived forces, and its R0 by NumPy."""
    import numpy as np
    import sympy

    rng = np.random.default_rng(0)
    contacts, sizes = rng.uniform(0, 2 / count, (count, count)).round(6), rng.integers(500, 5000, count)
    beta, sigma, gamma, mu = (
        Parameter(*entry) for entry in [("beta", 0.4), ("sigma", 0.2), ("gamma", 0.1), ("mu", 0.001)]
    )
    groups = []
    for i, size in enumerate(sizes):
        members = [Compartment(f"{c}_{i}", int(size) * (c == "S"), infected=c in "EI") for c in "SEIR"]
        groups.append(Population(f"group {i}", members, total=f"N_{i}"))
    shares = [group.compartments[2] / group.total for group in groups]
    flows = []
    for i, group in enumerate(groups):
        S, E, I, R = group
        force = Derived(
            f"force_{i}", sympy.Add(*(float(c) * share for c, share in zip(contacts[i], shares, strict=True)))
        )
        flows += [Infection(S, E, rate=beta * force), Flow(E, I, rate=sigma), Flow(I, R, rate=gamma)]
        flows += [Birth(S, flux=mu * group.total), Death(group, rate=mu)]
    return Model("groups", groups, flows), 0.4 * 0.2 / (0.201 * 0.101) * abs(np.linalg.eigvals(contacts)).max()
