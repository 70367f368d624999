"""Fit visceral leishmaniasis in Xinjiang with changing transmission, and score a forecast of the last two years.

The monthly series is that of China's notifiable disease reports for 2004 to 2020 (phsciencedata.cn). Its terms keep
it out of this project, so give the file with --data. Without one the data are synthetic. NUTS needs the nuts extra.

People catch the disease from animals through sandflies, and hardly pass it on. So the force of infection is not
modelled, but estimated: a yearly season, times a level that takes a random step each quarter.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import compartments as cm

HELD_OUT = 24  # months

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, help="a file of cases by month, in which a blank is 0")
parser.add_argument("--quick", action="store_true", help="do less work, to try the script")
parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the figure and the scores")
args = parser.parse_args()

first = cm.Parameter("first", 7e-6, "force of infection in the first quarter", unit="1/year")
sd = cm.Parameter("sd", 0.3, "sd of a quarter's change in the logarithm of that")
amplitude = cm.Parameter("amplitude", 0.5, "seasonal swing", bounds=(0, 1))
peak = cm.Parameter("peak", 0.6, "time of year at which infection is greatest", unit="year")
level = cm.Parameter("level", cm.RandomWalk(first, sd, every=0.25), "force of infection, but for the season")
season = cm.Parameter("season", cm.Seasonal(1, amplitude, period=1, peak=peak))
omega = cm.Parameter("omega", 1 / 0.33, "rate of leaving incubation (Song et al. 2020)", unit="1/year")

S, E, C = (
    cm.Compartment("S", 2e7, "susceptible"),
    cm.Compartment("E", 50, "incubating"),
    cm.Compartment("C", 0, "cases"),
)
flows = [cm.Flow(S, E, rate=level * season), cm.Flow(E, C, rate=omega, name="cases")]
model = cm.Model("spillover", [cm.Population("people", [S, E, C])], flows, time_unit="year")
noise = cm.NegativeBinomial(cm.Parameter("k", 0.1))

if args.data:
    cases, title = cm.read_cases(args.data, value="cases", blank="zero"), "Visceral leishmaniasis in Xinjiang"
else:
    months = pd.period_range("2004-01", "2020-12", freq="M")
    cases = cm.Observation.synthetic(model, cm.Incidence("cases"), months, noise=noise, seed=1).data
    title = "Synthetic data"
cases = cases.iloc[-2 * HELD_OUT :] if args.quick else cases
earlier, later = cases.iloc[:-HELD_OUT], cases.iloc[-HELD_OUT:]

priors = {first: cm.LogNormal(np.log(7e-6), 1), sd: cm.Normal(0, 1, low=0), amplitude: (0, 1), peak: (0, 1)}
priors |= {E: cm.LogNormal(np.log(50), 1), "k": cm.Exponential(5)}
fitter = cm.Fitter(model, cm.Observation(cm.Incidence("cases"), earlier, noise=noise), priors)
lengths = {"warmup": 100, "draws": 100, "chains": 1} if args.quick else {"warmup": 500, "chains": 2}
posterior = fitter.sample("nuts", seed=1, **lengths)
estimates = posterior.summary()
print(estimates.loc[[str(name) for name in priors]].to_string(float_format="{:.4g}".format))
print(f"With the steps, R-hat is at most {estimates['rhat'].max():.3f}.\n")

# The seasonal naive forecast repeats the last year that was seen. Having no band, its WIS is its absolute error.
forecast = posterior.forecast(str(cases.index[-1]))
naive = np.resize(earlier.iloc[-12:].to_numpy(), HELD_OUT)
error = np.abs(naive - later.to_numpy()).mean()
scores = pd.DataFrame({"random walk": forecast.score(later), "seasonal naive": {"wis": error, "absolute_error": error}})
scores = scores.loc[["rows", "coverage", "log_score", "wis", "absolute_error"]]
print(scores.to_string(float_format="{:.3g}".format, na_rep=""))

ax = forecast.plot()
middles = later.index.to_timestamp() + pd.Timedelta(days=15)
ax.plot(middles, later.to_numpy(), "o", markersize=4, markerfacecolor="white", color="black", label="Held out")
ax.set(title=title, ylabel="Cases in the month", yscale="symlog", ylim=(-0.2, 300))
ax.set_yticks([0, 1, 2, 10, 100], ["0", "1", "2", "10", "100"])
ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False)
args.output.mkdir(parents=True, exist_ok=True)
ax.figure.savefig(args.output / "xinjiang_forecast.png", dpi=150)
scores.to_csv(args.output / "xinjiang_scores.csv", index_label="score")
print(f"The figure and the scores are in {args.output}")
