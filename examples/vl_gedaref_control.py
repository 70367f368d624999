"""The best mix of the four controls of visceral leishmaniasis in Gedaref, over five years.

The model is that of El Guma and others (2024). Every upper bound, weight and price is assumed: the paper gives none.
"""

import matplotlib.pyplot as plt

from compartments import OptimalControl, load

# Each control runs from its present level: detection, protection from bites, culling and spraying.
controls = {"epsilon": (0.18, 0.9), "alpha_h": (0.7, 0.95), "alpha_r": (0.015, 0.5), "alpha_v": (0.5, 3)}
weights = {"B_1": 40_000, "B_2": 800_000, "B_3": 10_000, "B_4": 10_000}  # assumed, in years of illness
prices = {"c_1": 5, "c_2": 5, "c_3": 10, "c_4": 200_000}  # assumed, in dollars

illness = "I_d + I_u + P_h"
effort = "B_1*(epsilon - 0.18)**2 + B_2*(alpha_h - 0.7)**2 + B_3*(alpha_r - 0.015)**2 + B_4*(alpha_v - 0.5)**2"
spending = "c_1*(epsilon - 0.18)*omega*E_h + c_2*(alpha_h - 0.7)*N_h + c_3*(alpha_r - 0.015)*N_r + c_4*(alpha_v - 0.5)"

plan = OptimalControl(
    load("vl_gedaref"), controls, cost=f"{illness} + ({effort})/2", horizon=5, values=weights | prices
)
best = plan.solve()
print(best)
best.plot(illness, "I_v")

# The flow named "cases" holds only those who are detected, so count everyone who falls ill.
strategies = plan.strategies(spending, cases="omega*E_h")
print(strategies)
strategies.plot()
plt.show()
