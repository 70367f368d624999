"""The Ross-Macdonald model of malaria, with a fixed incubation period in the mosquito.

After Macdonald (1957), as set out by Smith and others (2012), PLoS Pathogens 8(4), e1002588. All values are assumed.
Macdonald's own R0, m·a²·b·c·exp(-g·τ) / (g·r) with m = N_v/N_h, counts people infected by one person. It is the type
reproduction number of the humans, and the square of R0 as it is given here.
"""

from compartments import Birth, Compartment, Death, Flow, Infection, Model, Parameter, Population

a = Parameter("a", 0.3, "bites on people per mosquito (assumed)", unit="1/day")
b = Parameter("b", 0.5, "chance that an infectious bite infects a person (assumed)", bounds=(0, 1))
c = Parameter("c", 0.5, "chance that biting an infectious person infects (assumed)", bounds=(0, 1))
r = Parameter("r", 0.02, "human recovery rate (assumed)", unit="1/day")
g = Parameter("g", 0.1, "mosquito death rate (assumed)", unit="1/day")
tau = Parameter("tau", 10, "extrinsic incubation period (assumed)", unit="day")

S_h = Compartment("S_h", 990, "susceptible people")
I_h = Compartment("I_h", 10, "infectious people", infected=True)
humans = Population("humans", [S_h, I_h], total="N_h")

S_v = Compartment("S_v", 2000, "susceptible mosquitoes")
E_v = Compartment("E_v", 0, "mosquitoes in which the parasite is developing", infected=True)
I_v = Compartment("I_v", 0, "infectious mosquitoes", infected=True)
mosquitoes = Population("mosquitoes", [S_v, E_v, I_v], total="N_v")

flows = [
    Infection(S_h, I_h, rate=a * b * I_v / humans.total, name="cases"),
    Flow(I_h, S_h, rate=r),
    Birth(S_v, flux=g * mosquitoes.total),
    Infection(S_v, E_v, rate=a * c * I_h / humans.total),
    Flow(E_v, I_v, after=tau),
    Death(mosquitoes, rate=g),
]

model = Model("ross_macdonald_delay", [humans, mosquitoes], flows, description=__doc__)
