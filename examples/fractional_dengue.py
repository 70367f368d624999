"""Recover the order of a fractional dengue_gedaref from synthetic data, and compare the fit with one of order 1.

Both models may change the biting rate and the first infected mosquitoes, so order 1 has a fair chance to match.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import compartments as cm

KNOWN = {"alpha": 0.85, "b": 0.8, "I_v": 400}
WEEKS = np.arange(7, 99, 7)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output/fractional_dengue"), help="the folder for results")
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)

ordinary = cm.load("dengue_gedaref")
fractional = ordinary.fractional(0.95, raise_rates=True)
print(fractional.equations(), fractional.with_values(KNOWN).r0(), sep="\n\n", end="\n\n")

cases = cm.Observation.synthetic(fractional.with_values(KNOWN), cm.Incidence("cases"), WEEKS, seed=1)
ranges = {"b": (0.3, 1.5), "I_v": (10, 5000)}
fits = {
    "fractional order": cm.Fitter(fractional, cases, {"alpha": (0.5, 1), **ranges}).optimize(search=False),
    "order 1": cm.Fitter(ordinary, cases, ranges).optimize(seed=1),
}
print(fits["fractional order"], end="\n\n")

table = pd.DataFrame({"known": KNOWN} | {name: {**fit.values, "AIC": fit.aic} for name, fit in fits.items()})
table.loc["alpha", "order 1"] = 1
table.to_csv(output / "estimates.csv")
print(table.to_string(float_format="{:.4g}".format, na_rep=""), end="\n\n")

figure, ax = plt.subplots(layout="constrained")
ax.plot(cases.data, "o", color="black", markersize=4, label=f"synthetic data, order {KNOWN['alpha']}")
for name, fit in fits.items():
    ax.plot(fit.model.simulate(WEEKS)[cm.Incidence("cases")], label=f"fit of {name}")
ax.set(xlabel="day", ylabel="cases in the week", ylim=(0, None))
ax.legend(frameon=False)
figure.savefig(output / "fits.png", dpi=200)
print(f"The figure and the table are in {output}")
