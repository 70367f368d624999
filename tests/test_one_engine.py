"""Every allowed function means the same to every analysis.

SIR gains a second way out of I, whose slope at I = 0 is 1/2 whichever function it is written with. So R0 is
beta / (gamma + 1/2), and the flux in plain Python gives SciPy the trajectory.
"""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from compartments import Flow, load
from compartments.structure.functions import FUNCTIONS

FLUXES = {
    "exp": ("50*(1 - exp(-I/100))", lambda I: 50 * (1 - math.exp(-I / 100))),
    "log": ("50*log(1 + I/100)", lambda I: 50 * math.log1p(I / 100)),
    "sin": ("500*sin(I/1000)", lambda I: 500 * math.sin(I / 1000)),
    "cos": ("I*cos(I/1000)/2", lambda I: I * math.cos(I / 1000) / 2),
    "tan": ("500*tan(I/1000)", lambda I: 500 * math.tan(I / 1000)),
    "sinh": ("500*sinh(I/1000)", lambda I: 500 * math.sinh(I / 1000)),
    "cosh": ("I*cosh(I/1000)/2", lambda I: I * math.cosh(I / 1000) / 2),
    "tanh": ("50*tanh(I/100)", lambda I: 50 * math.tanh(I / 100)),
    "atan": ("50*atan(I/100)", lambda I: 50 * math.atan(I / 100)),
    "Abs": ("Abs(I)/2", lambda I: I / 2),
    "sign": ("I*sign(I)/2", lambda I: I / 2),
    "Min": ("Min(I/2, I, 20)", lambda I: min(I / 2, 20)),
    "Max": ("Max(I/2, 0)", lambda I: I / 2),
    "Piecewise": ("Piecewise((I/2, I > 0), (0, True))", lambda I: I / 2),
    "Heaviside": ("I*Heaviside(I)/2", lambda I: I / 2),
    "floor": ("I*(1 + floor(I/5000))/2", lambda I: I / 2),
    "ceiling": ("I*ceiling(I/5000)/2", lambda I: I / 2),
    "Mod": ("Mod(I/2, 5000)", lambda I: I / 2),
}


@pytest.mark.parametrize("beta", [0.3, 0.9])
@pytest.mark.parametrize("name", [function.name for function in FUNCTIONS])
def test_r0_stability_jacobian_outbreaks_and_solvers_agree(name, beta):
    text, flux = FLUXES[name]
    model = load("sir").with_values(beta=beta, gamma=0.1, S=999, I=1).extend(flows=[Flow("I", "R", flux=text)])
    r0, growth = beta / 0.6, beta - 0.6

    assert model.r0().value == pytest.approx(r0, rel=1e-12)
    assert float(model.r0().expr.subs({"beta": beta, "gamma": 0.1})) == pytest.approx(r0, rel=1e-12)
    free = model.disease_free_equilibrium()
    assert free.stable == (r0 < 1)
    assert max(free.eigenvalues, key=abs) == pytest.approx(growth, rel=1e-12)
    assert float(model.jacobian(free)[1, 1].subs({"beta": beta, "gamma": 0.1})) == pytest.approx(growth, rel=1e-12)
    assert model.outbreak_probability("I") == pytest.approx(max(0, 1 - 1 / r0), abs=1e-9)

    def rates(_, state):
        S, I = state
        return [-beta * S * I / 1000, beta * S * I / 1000 - 0.1 * I - flux(I)]

    times = [5, 10, 20]
    expected = solve_ivp(rates, (0, 20), [999, 1], t_eval=times, method="DOP853", rtol=1e-11, atol=1e-13).y[1]
    np.testing.assert_allclose(model.simulate(times, rtol=1e-9)["I"], expected, rtol=1e-6)
    np.testing.assert_allclose(model.simulate_many({"beta": [beta]}, times, rtol=1e-9)["I"][0], expected, rtol=1e-6)
