"""What a model may have that not every analysis can take.

`Structure.features` lists a model's features. Every analysis, solver and export begins with `System.require_support`,
naming those that it supports, so a feature that it does not know is refused and never silently left out.
"""

from collections.abc import Sequence
from enum import Enum

from compartments.errors import AnalysisError, listed


class Feature(Enum):
    """Something in a model beyond ordinary differential equations with constant rates."""

    TIME_VARYING_RATES = "rates that change with time"  # through a schedule or `time`
    PULSES = "pulses"
    TRIGGERS = "measures that the state triggers"
    RANDOM_WALKS = "random walks"
    FIXED_STAYS = "fixed stays"
    FRACTIONAL_ORDER = "a fractional order"


def refusal(feature: Feature, causes: Sequence[str], analysis: str, model_name: str, fix: str | None) -> AnalysisError:
    """The error for an analysis that lacks a feature. `causes` name the parts of the model that have it."""
    if feature is Feature.TIME_VARYING_RATES:
        verb = "do" if len(causes) > 1 else "does"
        problem = f"needs rates that do not change with time, but {listed(causes) or 'a flow'} {verb}"
        usual_fix = f"Fix it with model.with_values({causes[0]}=...)" if causes else "Write the flows without time"
    elif feature is Feature.RANDOM_WALKS:
        problem = f"needs the steps of the random walk of {listed(causes)}, which are not known until it is fitted"
        usual_fix = f"Use the .model of a fit, or fix it with model.with_values({causes[0]}=...)"
    else:
        problem = f"takes no account of {feature.value}, which {model_name!r} has"
        usual_fix = f"Leave out {listed(causes, 4)} with model.without(...)"
    if feature is Feature.TRIGGERS:
        usual_fix = f"Give {listed(causes, 4)} one value, with model.with_values({causes[0]}=...)"
    if feature is Feature.FIXED_STAYS:
        usual_fix = f"Give {listed(causes, 4)} rate= in place of after=. Then model.in_stages makes it nearly fixed"
    if feature is Feature.FRACTIONAL_ORDER:
        usual_fix = "Use the model as it was before .fractional(...), which has ordinary derivatives"
    return AnalysisError(f"{analysis} {problem}. {fix or usual_fix}.")
