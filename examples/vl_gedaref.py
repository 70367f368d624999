"""Repeat the study of visceral leishmaniasis in Gedaref by El Guma et al. (2024), doi:10.29020/nybg.ejpam.v17i2.5121.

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
    parser.add_argument("--data", type=Path, help="a file of new cases by year or month, in a column called cases")
    parser.add_argument("--where", help="the rows to keep, such as a region's name")
    parser.add_argument("--blank", choices=["missing", "zero"], help="what an empty cell means")
    parser.add_argument("--span", nargs=2, default=[None, None], metavar=("FIRST", "LAST"), help="the years to fit")
    parser.add_argument("--quick", action="store_true", help="do less work, to try the script")
    parser.add_argument("--output", type=Path, default=Path("output/vl_gedaref"), help="the folder for results")
    return parser.parse_args()


def save(drawn, name, title):
    figure = np.ravel(drawn)[0].figure
    figure.suptitle(title)
    figure.savefig(args.output / f"{name}.png", dpi=50 if args.quick else 200)
    plt.close(figure)


def through_ratios(model, K_h, K_sh, K_eh, K_u, K_p, K_r, K_ir, K_v, K_iv):
    """The initial state as in the paper's Table 3, and the recruitment that goes with it."""
    N_h, mu_h = K_h * 1e6, model["mu_h"]
    S_h, N_r, N_v = K_sh * N_h, K_r * N_h, K_v * N_h
    E_h, I_u, P_h = K_eh * S_h, K_u * K_eh * S_h, K_p * K_u * K_eh * S_h
    model = model.with_values(S_h=S_h, E_h=E_h, I_u=I_u, P_h=P_h, R_h=N_h - S_h - E_h - I_u - P_h)
    model = model.with_values(S_r=(1 - K_ir) * N_r, I_r=K_ir * N_r, S_v=(1 - K_iv) * N_v, I_v=K_iv * N_v)
    return model.with_values(lambda_h=0.027 * N_h, lambda_r=mu_h * N_r, lambda_v=mu_h * N_v)


args = options()
args.output.mkdir(parents=True, exist_ok=True)
ratios = {"K_h": 1.0859, "K_sh": 0.27, "K_eh": 0.21, "K_u": 0.3659, "K_p": 0.3659}
ratios |= {"K_r": 0.18, "K_ir": 0.07, "K_v": 6.15, "K_iv": 0.2}
model = through_ratios(cm.load("vl_gedaref"), *(cm.Parameter(*pair) for pair in ratios.items()))
for name, symbols in [("table_1_compartments", model.compartments), ("table_2_parameters", model.parameters)]:
    meanings = pd.Series({symbol.name: symbol.description for symbol in symbols}, name="description")
    meanings.to_csv(args.output / f"{name}.csv", index_label="name")
model.diagram().save(args.output / "diagram.svg")
print(model.invariants(), model.r0(), sep="\n\n", end="\n\n")

# Control, from a million people, half as many animals and twice as many sandflies, 1% of each infected
town = model.with_values(K_h=1, K_r=0.5, K_v=2, K_ir=0.01, K_iv=0.01, S_h=990_000, E_h=0, I_u=10_000, P_h=0, R_h=0)
sweeps = {}
for figure, name in enumerate(["epsilon", "alpha_h", "alpha_v", "alpha_r"], start=2):
    sweeps[name] = cm.Scenarios.sweep(town, name, [0.1, 0.3, 0.5, 0.7, 0.9]).simulate(22)
    print(sweeps[name], end="\n\n")
    save(sweeps[name].plot(), f"figure_{figure}_{name}", "At the paper's other values")

# NUTS, with negative binomial noise on the cumulative detected cases. k is the paper's 1/phi.
noise = cm.NegativeBinomial(cm.Parameter("k", 0.02))
if args.data:
    annual = cm.read_cases(args.data, value="cases", where=args.where, blank=args.blank, sum_to="years")
    totals, source = annual.loc[slice(*args.span)].cumsum(skipna=False), "Reported cases (not the paper's series)"
else:
    # The likelihood takes each total to be independent of the last, so totals drawn from it can fall.
    years, source = pd.period_range("2000", "2021", freq="Y"), "Synthetic data (independent totals, which can fall)"
    totals = cm.Observation.synthetic(model, cm.Cumulative("cases"), years, noise=noise, seed=1).data
annual = totals - totals.shift(fill_value=0)
left, right = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")[1]
annual.plot(ax=left, marker="o", xlabel="Year", ylabel="Increase in the year")
left.axhline(annual.mean(), linestyle="--")
totals.plot(ax=right, marker="o", xlabel="Year", ylabel="Cumulative detected cases")
save(left, "figure_1_data", source)
rates = ["epsilon", "alpha_h", "alpha_r", "alpha_v", "beta_1", "beta_2", "beta_3", "beta_4", "beta_5"]
priors = dict.fromkeys([*rates, *ratios], (0, 1)) | {"K_h": (0.8, 1.4), "k": cm.Gamma(0.1, 0.1)}
# Assumed: the first two keep R_h from being negative, and the others take in the paper's 0.18 and 6.15.
priors |= {"K_sh": (0, 0.4), "K_eh": (0, 0.5), "K_r": (0.1, 1), "K_v": (0, 10)}
fitter = cm.Fitter(model, cm.Observation(cm.Cumulative("cases"), totals, noise=noise), priors)
if args.quick:
    posterior = fitter.sample("nuts", warmup=100, draws=100, chains=1, max_depth=3, seed=1)
else:
    # The paper's 15,000 iterations, 5,000 of them warm-up, shared by two chains
    posterior = fitter.sample("nuts", warmup=2500, draws=5000, chains=2, seed=1)
print(posterior, end="\n\n")
estimates = posterior.summary()
if estimates["rhat"].max() > 1.05:
    print("One series cannot separate 19 values, so the chains move slowly. Raise draws, or fix some values.\n")
if not args.data:
    estimates["known"] = {name: model[name].value for name in rates} | ratios | {"k": 0.02, "R0": model.r0().value}
    print(estimates[["known", "q2.5", "q50", "q97.5"]].to_string(float_format="{:.4g}".format), end="\n\n")
estimates.loc[list(ratios)].to_csv(args.output / "table_3_initial_state.csv", index_label="ratio")
estimates.drop(list(ratios)).to_csv(args.output / "table_4_estimates.csv", index_label="parameter")
save(posterior.plot(), "figure_6a_fit", source)
save(posterior.forecast(str(totals.index[-1] + 5)).plot(), "figure_6b_forecast", source)
save(posterior.plot_trace(), "chains", source)
print(f"The figures and tables are in {args.output}")
