"""Sensitivity: which inputs matter to R0, or to anything that a run gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import qmc

from compartments.display.printing import Printable, table
from compartments.errors import AnalysisError, listed, not_a_model
from compartments.model import Model, system_of
from compartments.sensitivity import local, prcc
from compartments.sensitivity import salib as designs
from compartments.sensitivity.guards import (
    Notes,
    check_monotone,
    check_size,
    remaining,
    usable_rows,
)
from compartments.sensitivity.indices import Indices, Method
from compartments.sensitivity.inputs import bounds_of, read_inputs
from compartments.sensitivity.outputs import Outputs, Sample, is_constant, read_outputs
from compartments.structure.arguments import generator, whole
from compartments.structure.distributions import Uniform
from compartments.structure.symbols import Parameter
from compartments.structure.system import System

if TYPE_CHECKING:
    from concurrent.futures import Executor

_SHARES = {"ST": "Total index", "S1": "First-order index"}
_PRCC = Method("PRCC", "PRCC", {"prcc": "PRCC"}, {"prcc": ("low", "high")}, (-1.05, 1.05))
_SOBOL = Method("Sobol indices", "Share of variance", _SHARES, {k: (f"{k}_low", f"{k}_high") for k in _SHARES})
_FAST = Method("eFAST indices", "Share of variance", _SHARES)
_MORRIS = Method(
    "Morris effects",
    "Elementary effect",
    {"mu_star": r"Mean size, $\mu^*$", "sigma": r"Spread, $\sigma$"},
    {"mu_star": ("mu_star_low", "mu_star_high")},
)
_LOCAL = Method("Elasticities", "Elasticity", {"elasticity": "Elasticity"})
_WIDEST_SOBOL = 0.15
_DOMINATED = (
    "No indices for {}: a few runs make up nearly all of the variance. "
    'Use many more samples, .prcc(), or a logarithm, as in output="log(I)".'
)


class Sensitivity(Printable):
    """A study of how outputs depend on uncertain parameters and initial values.

    `ranges` maps each input to (low, high), a distribution, or a percentage such as "20%" around its value.
    A percentage alone varies every parameter, and a posterior gives its draws.
    `output` is a quantity or a list of them, R0 by default. What comes from a run needs `times`: one or several.
    """

    def __init__(
        self,
        model: Model,
        ranges: Any = None,
        *,
        output: Any = None,
        times: Any = None,
        start: float = 0,
        rtol: float | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise not_a_model("Sensitivity", model)
        unused: set[str] = set()
        if ranges is None or isinstance(ranges, str):
            unused = _unused(system_of(model), read_outputs(system_of(model), output, times, start, rtol))
        self._inputs = read_inputs(system_of(model), ranges, unused)
        self._system = self._inputs.system
        self._outputs = read_outputs(self._system, output, times, start, rtol)
        if self._outputs.simulated:  # a reproduction number says for itself which values it lacks
            self._system.require_values("A sensitivity analysis of a run")

    def prcc(
        self, samples: int = 1000, *, seed: Any = None, progress: bool | None = None, executor: Executor | None = None
    ) -> Indices:
        """Partial rank correlations on a Latin hypercube, or on up to `samples` of a posterior's draws."""
        names, rng, notes = self._inputs.names, generator(seed), Notes(self._inputs.notes)
        least = 2 * len(names) + 8
        samples = whole(samples, "samples", least, f" for {len(names)} inputs")
        if self._inputs.draws is None:
            self._inputs.require_distributions("PRCC")
            self._check_size(samples)
            values = self._inputs.at_quantiles(qmc.LatinHypercube(len(names), seed=rng).random(samples))
            design = f"{samples:,} Latin hypercube samples"
        else:
            values = self._inputs.draws.to_numpy()
            whole(len(values), "draws", least, f" for {len(names)} inputs")
            values = values[np.sort(rng.permutation(len(values))[:samples])]
            design = f"{len(values):,} posterior draws"
            fixed = np.ptp(values, axis=0) == 0
            if fixed.all():
                raise AnalysisError(f"Every draw of {listed(names)} is the same, so nothing varies. Sample again.")
            if fixed.any():
                notes.append(f"Left out, since every draw is the same: {listed(np.array(names)[fixed])}.")
                names, values = tuple(np.array(names)[~fixed].tolist()), values[:, ~fixed]
            notes.append("The p-values and intervals take the draws as independent, so thin a slow chain first.")
        sample = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(sample, notes, "PRCC", most_lost=0.5)
        kept = self._varying(sample, rows, notes)
        ranked = prcc.regress(values[rows], sample.values[rows][:, kept], names)
        if rows.sum() < (enough := max(100, 10 * len(names))):
            notes.warn(f"{rows.sum()} samples are too few to rank {len(names)} inputs. Use at least {enough}.")
        check_monotone(ranked, sample, kept, notes, self._system.time_unit)
        return self._result(_PRCC, design, sample, kept, prcc.coefficients(ranked), notes)

    def sobol(
        self,
        samples: int = 1024,
        *,
        second_order: bool = False,
        seed: Any = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Indices:
        """Shares of variance. For k inputs it takes samples·(k + 2) runs, or samples·(2k + 2) with `second_order`."""
        self._inputs.require_distributions("Sobol's method")
        names, notes = self._inputs.names, Notes(self._inputs.notes)
        asked = whole(samples, "samples", 8)
        samples = 1 << (asked - 1).bit_length()
        if samples != asked:
            notes.append(f"{asked:,} samples were raised to {samples:,}, since Sobol's points need a power of 2.")
        group = len(names) * (2 if second_order else 1) + 2
        self._check_size(samples * group)
        values = designs.sobol_design(self._inputs, samples, bool(second_order), generator(seed))
        sample = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(sample, notes, "Sobol's method", group=group, most_lost=0.1)
        blocks = sample.values[rows].reshape(-1, group, len(sample.columns))
        kept = self._varying(sample, rows, notes, is_constant(np.vstack([blocks[:, 0], blocks[:, -1]])))
        measures, pairs = designs.sobol_indices(blocks[..., kept], len(names))
        # A share lies from 0 to 1, so an estimate far outside is no rough answer but none at all.
        wild = np.any([np.abs(measures[key] - 0.5) > 1 for key in _SHARES], axis=(0, 1))
        columns = [sample.columns[position] for position in np.flatnonzero(kept)]
        sound = remaining(columns, [(wild, _DOMINATED)], notes, self._system.time_unit)
        kept[np.flatnonzero(kept)] = sound
        measures, pairs = ({key: found[:, sound] for key, found in each.items()} for each in (measures, pairs))
        widest = max(np.max(measures[f"{key}_high"] - measures[key]) for key in _SHARES)
        if widest > _WIDEST_SOBOL or samples < 64:
            enough = 1 << int(max(samples * (widest / 0.1) ** 2, 128)).bit_length()
            notes.warn(
                f"{samples:,} samples are too few: some indices are known only to within {widest:.2f}. "
                f"Use about {enough:,}."
            )
        design = f"{samples:,} samples ({len(values):,} runs)"
        return replace(self._result(_SOBOL, design, sample, kept, measures, notes), _pairs=pairs)

    def morris(
        self,
        trajectories: int = 100,
        *,
        seed: Any = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Indices:
        """Elementary effects, a cheap screen. For k inputs it takes trajectories·(k + 1) runs."""
        self._inputs.require_distributions("Morris's method")
        names, rng, notes = self._inputs.names, generator(seed), Notes(self._inputs.notes)
        trajectories = whole(trajectories, "trajectories", 2)
        self._check_size(trajectories * (len(names) + 1))
        grid = designs.morris_design(len(names), trajectories, rng)
        values = self._inputs.at_quantiles(designs.morris_quantiles(grid))
        sample = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(sample, notes, "Morris's method", group=len(names) + 1, most_lost=0.1)
        kept = self._varying(sample, rows, notes)
        if trajectories < 10:
            notes.warn(f"{trajectories} trajectories are too few to rank the inputs. Use at least 10, and better 100.")
        measures = designs.morris_indices(grid[rows], sample.values[rows][:, kept], rng)
        design = f"{trajectories:,} trajectories ({len(values):,} runs)"
        return self._result(_MORRIS, design, sample, kept, measures, notes)

    def fast(
        self,
        samples: int | None = None,
        *,
        seed: Any = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Indices:
        """Shares of variance by the extended Fourier amplitude test. For k inputs it takes samples·k runs."""
        self._inputs.require_distributions("eFAST")
        names, notes = self._inputs.names, Notes(self._inputs.notes)
        enough = designs.fast_samples_needed(len(names))
        samples = max(4097, 2 * designs.fast_samples_needed(len(names), 6) + 1) if samples is None else samples
        samples = whole(samples, "samples", designs.fast_samples_needed(1), " for eFAST")
        self._check_size(samples * len(names))
        values = self._inputs.at_quantiles(designs.fast_design(len(names), samples, generator(seed)))
        sample = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(sample, notes, "eFAST", most_lost=0)
        flat = np.any([is_constant(curve) for curve in np.split(sample.values, len(names))], axis=0)
        kept = self._varying(sample, rows, notes, flat)
        if samples < enough:
            notes.warn(
                f"{samples:,} samples are too few for {len(names)} inputs, so some share a frequency and their "
                f"effects are mixed up. Use at least {enough:,}."
            )
        measures = designs.fast_indices(sample.values[:, kept], len(names))
        return self._result(_FAST, f"{samples:,} samples ({len(values):,} runs)", sample, kept, measures, notes)

    def elasticities(self) -> Indices:
        """The percentage by which each output changes for 1% more of each input.

        They are taken at the model's values, or at the medians of a posterior's draws.
        """
        system, names, draws = self._system, self._inputs.names, self._inputs.draws
        centre = np.array([system.values[name] for name in names]) if draws is None else draws.median().to_numpy()
        points, weights = local.stencil(centre, [bounds_of(system.structure.symbols[name]) for name in names])
        notes = Notes(note for note in self._inputs.notes if "uniform within" not in note and "Cut short" not in note)

        def taken(rtol: float) -> tuple[Sample, np.ndarray]:
            sample = replace(self._outputs, rtol=rtol).run(system, names, points)
            usable_rows(sample, notes, "An elasticity", most_lost=0)
            with np.errstate(all="ignore"):
                return sample, weights @ (sample.values - sample.values[0]) / sample.values[0]

        sample, found = taken(local.RTOL)
        check = taken(10 * local.RTOL)[1] if self._outputs.simulated else found
        faults = [
            (sample.values[0] == 0, "There is no elasticity of {}, where it is 0."),
            (
                ~np.isclose(found, check, rtol=1e-3, atol=1e-3).all(axis=0),
                "There is no elasticity of {}, where the solver's error hides it.",
            ),
        ]
        kept = remaining(sample.columns, faults, notes, system.time_unit)
        design = "at the model's values" if draws is None else "at the posterior's medians"
        return self._result(_LOCAL, design, sample, kept, {"elasticity": found[:, kept]}, notes)

    def _check_size(self, runs: int) -> None:
        check_size(runs, len(self._inputs.names) + len(self._outputs.simulated) * len(self._outputs.times))

    def _varying(self, sample: Sample, rows: np.ndarray, notes: Notes, rare: np.ndarray | None = None) -> np.ndarray:
        faults = [
            (
                is_constant(sample.values[rows]),
                "No indices for {}: the output is constant, the same in every run, so no input matters to it.",
            ),
            (
                self._outputs.unresolved(self._system, sample),
                "No indices for {}: the output is constant to within the solver's error. Try a smaller rtol=.",
            ),
        ]
        if rare is not None:
            faults.append((rare, "No indices for {}: the output varies in too few runs. Use more samples."))
        return remaining(sample.columns, faults, notes, self._system.time_unit)

    def _result(
        self,
        method: Method,
        design: str,
        sample: Sample,
        kept: np.ndarray,
        measures: Mapping[str, np.ndarray],
        notes: Sequence[str],
    ) -> Indices:
        columns = [sample.columns[position] for position in np.flatnonzero(kept)]
        return Indices(method, design, sample, columns, measures, self._system.time_unit, tuple(notes))

    def _text(self) -> str:
        inputs, outputs = self._inputs, self._outputs
        otherwise = "at its value" if inputs.draws is None else f"{len(inputs.draws):,} draws"
        shown = {
            n: f"{d.low:g} to {d.high:g}" if isinstance(d, Uniform) else str(d) for n, d in inputs.distributions.items()
        }
        rows = [(name, shown.get(name, otherwise)) for name in inputs.names]
        labels = listed(output.label for output in (*outputs.numbers, *outputs.simulated))
        return "\n".join(
            [
                f"Sensitivity of {labels} in model {self._system.name!r} to",
                table(rows, indent=2),
                *inputs.notes,
                "Run it with .prcc(), .sobol(), .morris(), .fast() or .elasticities().",
            ]
        )


def _unused(system: System, outputs: Outputs) -> set[str]:
    """The parameters that are in no output's formula, where every output has one."""
    structure = system.structure
    formulas: list[Any] = [getattr(number, "expr", None) for number in outputs.numbers]
    if outputs.simulated or None in formulas:
        return set()
    used = {s for formula in formulas for s in structure.expand(formula, totals=False, schedules=True).free_symbols}
    if not all(isinstance(symbol, Parameter) for symbol in used):  # a closed population's size comes from its start
        used |= {s for formula in structure.initial_formulas.values() for s in structure.expand(formula).free_symbols}
    return {parameter.name for parameter in structure.inputs} - {symbol.name for symbol in used}
