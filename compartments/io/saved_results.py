"""A best fit or a posterior from the file that its `save` wrote."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from compartments.fitting.best_fit import BestFit
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.marginal import with_scales_held
from compartments.fitting.posterior import Posterior
from compartments.fitting.problem import Problem
from compartments.fitting.problem_record import problem_from_record
from compartments.fitting.result_file import opened_result
from compartments.fitting.transforms import optimization_transformation
from compartments.structure.model_record import Json


def read_result(path: Path) -> BestFit | Posterior:
    """The result as it was saved. Nothing is fitted or solved."""
    with opened_result(path) as (record, arrays):
        problem = problem_from_record(record)
        estimates = arrays["estimates"].astype(float).reshape(len(problem.names))
        summary = pd.DataFrame(arrays["summary"].astype(float), record["summary"]["rows"], record["summary"]["columns"])
        shared = problem, estimates, summary, tuple(map(str, record["notes"]))
        if record["kind"] == "best fit":
            return BestFit(*shared, float(record["log_likelihood"]), _objective(problem, estimates, record))
        return Posterior(*shared, int(record["failed"]), str(record["method"]), *_chains(problem, record, arrays))


def _objective(problem: Problem, estimates: np.ndarray, record: Json) -> LogPosterior:
    """What a best fit maximised, which its profiles need."""
    likelihood = problem.likelihood.precise if record["precise"] else problem.likelihood
    transformation, priors = optimization_transformation(problem.priors), problem.priors if record["prior"] else ()
    log_posterior = LogPosterior(likelihood, transformation, priors, conditionals=problem.conditionals)
    return with_scales_held(log_posterior, transformation.unconstrain(estimates))


def _chains(
    problem: Problem, record: Json, arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """A posterior's draws and its sampler's statistics, by name."""
    draws = dict(zip(record["draws"], arrays["draws"].astype(float), strict=True))
    statistics = {name: arrays[name] for name in record["sample_stats"]}
    shapes = {array.shape for array in (*(draws[name] for name in problem.names), *statistics.values())}
    if shapes != {statistics["lp"].shape} or statistics["lp"].ndim != 2 or not statistics["lp"].size:
        raise ValueError("the draws are not chains of one length")
    return draws, statistics
