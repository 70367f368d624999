"""Repeat the study of dengue in Gedaref, Sudan, by El Guma (2025), doi:10.6000/1929-6029.2025.14.69.

The paper's series is not public, so by default the data are synthetic, drawn from the model at the paper's values.
No fit made here is the paper's result. Files are named after the paper's figures and tables.
NUTS needs the nuts extra.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import compartments as cm


def options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a file of new cases by day, week or month, in a column called cases")
    parser.add_argument("--where", help="the rows to keep, such as a region's name")
    parser.add_argument("--blank", choices=["missing", "zero"], help="what an empty cell means")
    parser.add_argument("--span", nargs=2, default=[None, None], metavar=("FIRST", "LAST"), help="the dates to fit")
    parser.add_argument("--quick", action="store_true", help="do less work, to try the script")
    parser.add_argument("--output", type=Path, default=Path("output/dengue_gedaref"), help="the folder for results")
    return parser.parse_args()


def save(drawn, name, title):
    figure = np.ravel(drawn)[0].figure
    figure.suptitle(title)
    figure.savefig(args.output / f"{name}.png", dpi=50 if args.quick else 200)
    plt.close(figure)


args = options()
args.output.mkdir(parents=True, exist_ok=True)
model = cm.load("dengue_gedaref")
states = pd.Series({state.name: state.description for state in model.compartments}, name="description")
states.to_csv(args.output / "table_1_compartments.csv", index_label="compartment")
model.diagram().save(args.output / "diagram.svg")

# Positivity, bounds, R0 beside the formula of the paper's section 4, equilibria and their stability
r0, free, (endemic,) = model.r0(), model.disease_free_equilibrium(), model.endemic_equilibria()
section_4 = r0.check("beta_h * beta_v * b^2 * N_v / (mu_v * N_h * (mu_h + gamma_d + gamma_r))")
print(model.invariants(), free, model.next_generation(), r0, section_4, sep="\n\n", end="\n\n")
print(free.routh_hurwitz(), endemic, endemic.routh_hurwitz(), sep="\n\n", end="\n\n")

# NUTS, with Poisson noise on the cumulative cases
if args.data:
    counts = cm.read_cases(args.data, value="cases", where=args.where, blank=args.blank).loc[slice(*args.span)]
    source = "Reported cases (not the paper's series)"
else:
    days = pd.period_range("2023-07-01", "2023-12-31", freq="D")
    counts, source = cm.Observation.synthetic(model, cm.Incidence("cases"), days, seed=1).data, "Synthetic data"
counts = counts.to_period("D") if isinstance(counts.index, pd.DatetimeIndex) else counts
priors = {
    "beta_h": cm.Uniform(0.1, 0.7),
    "beta_v": cm.Uniform(0.1, 0.7),
    "b": cm.Normal(0.6, 0.1, low=0.4, high=1),
    "gamma_r": cm.Uniform(0.1, 0.3),
    "gamma_d": cm.Normal(0.03, 0.005, low=0.01, high=0.05),
}
pd.Series(priors, name="prior").to_csv(args.output / "table_3_priors.csv", index_label="parameter")
observed = cm.Observation(cm.Cumulative("cases"), counts.cumsum(skipna=False), noise=cm.Poisson())
fitter = cm.Fitter(model, observed, priors)
if args.quick:
    posterior = fitter.sample("nuts", warmup=150, draws=150, chains=1, max_depth=4, seed=1)
else:
    # The posterior is a narrow ridge, so the steps are short.
    posterior = fitter.sample("nuts", warmup=2500, draws=7500, thin=5, chains=2, target_accept=0.95, seed=1)
print(posterior, f"R-squared at the posterior mean: {posterior.r_squared:.4f}", sep="\n", end="\n\n")
estimates = posterior.summary()
if estimates["rhat"].max() > 1.05:
    print("The chains move slowly along the ridge on which b*beta_h and b*beta_v are constant. Try fixing b.\n")
if not args.data:
    estimates["known"] = pd.Series({**{name: model[name].value for name in priors}, "R0": r0.value})
    print(estimates[["known", "q2.5", "q50", "q97.5"]].to_string(float_format="{:.4g}".format), end="\n\n")
estimates.to_csv(args.output / "table_2_estimates.csv", index_label="parameter")
save(posterior.plot(), "figure_1_fit", source)
save(posterior.plot_trace([*priors, "R0"]), "chains", source)

# Sensitivity of R0, over the paper's ranges
ranges = {"beta_h": (0.68, 0.70), "beta_v": (0.10, 0.11), "b": (0.40, 0.41)}
prcc = cm.Sensitivity(model, ranges | {"gamma_r": (0.21, 0.23), "gamma_d": (0.02, 0.04)}).prcc(1000, seed=1)
print(prcc, end="\n\n")
save(prcc.plot(), "figure_2_prcc", "Over the paper's ranges")
print(f"The figures and tables are in {args.output}")
