"""Stan's side of benchmarks/sampling.py. It needs cmdstanpy, and CmdStan with its compiler (conda-forge's cmdstan).

The walk is centred, with a dense metric and a start near the answer, as an expert would write it. Non-centred and at
its defaults, Stan is far slower.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np

SCHOOL = """
functions {
  vector sir(real t, vector y, real beta, real gamma) {
    real infections = beta * y[1] * y[2] / 763;
    return [-infections, infections - gamma * y[2]]';
  }
}
data { int n; array[n] real t; array[n] int y; }
parameters { real<lower=0> beta; real<lower=0> gamma; real<lower=0> k; }
model {
  array[n] vector[2] state = ode_rk45_tol(sir, [762, 1]', 0, t, 1e-6, 1e-6, 10000, beta, gamma);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  k ~ exponential(5);
  y ~ neg_binomial_2(state[:, 2], 1 / k);
}
"""
WALK = """
functions {
  vector sir(real t, vector y, real beta) {
    real infections = beta * y[1] * y[2] / 1e6;
    return [-infections, infections - 0.2 * y[2]]';
  }
}
data { int n; array[7 * n] int y; }
parameters { real<lower=0> sd; real<lower=0> k; vector[n] x; }
transformed parameters { real first = exp(x[1]); vector[n] beta = exp(x); }
model {
  vector[2] now = [999900, 100]';
  vector[7 * n] cases;
  for (week in 1:n) {
    array[7] vector[2] state = ode_rk45_tol(sir, now, 0, {1., 2, 3, 4, 5, 6, 7}, 1e-6, 1e-6, 10000, beta[week]);
    for (day in 1:7) {
      cases[7 * week - 7 + day] = now[1] - state[day, 1];
      now = state[day];
    }
  }
  x[1] ~ normal(-1.2, 0.5);
  x[2:n] ~ normal(x[1:n - 1], sd);
  sd ~ normal(0, 0.3);
  k ~ exponential(5);
  y ~ neg_binomial_2(cases, 1 / k);
}
"""


def compiled(name, code):
    """The program, which is kept in the temporary folder, since compiling takes most of a minute."""
    from cmdstanpy import CmdStanModel

    logging.getLogger("cmdstanpy").disabled = True
    path = Path(tempfile.gettempdir(), f"compartments_benchmark_{name}.stan")
    if not path.exists() or path.read_text() != code:
        path.write_text(code)
    return CmdStanModel(stan_file=path)


def school(in_bed):
    """A function that samples the boarding school, and gives chains by draws for each name."""
    data = {"n": len(in_bed), "t": np.arange(1.0, len(in_bed) + 1), "y": in_bed}
    return _sampler(compiled("school", SCHOOL), data, inits={"beta": 1.7, "gamma": 0.5})


def walk(cases):
    """The same for the weekly random walk."""
    weeks = len(cases) // 7
    inits = {"sd": 0.1, "k": 0.1, "x": np.full(weeks, -1.5)}
    return _sampler(compiled("walk", WALK), {"n": weeks, "y": cases}, inits=inits, metric="dense_e")


def _sampler(model, data, **options):
    def sample(seed):
        fit = model.sample(data, chains=4, seed=seed, show_progress=False, **options)
        return dict(zip(fit.column_names, fit.draws().T, strict=True))

    return sample
