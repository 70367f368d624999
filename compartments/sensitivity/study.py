"""Sensitivity: which inputs matter to R0, or to anything that a run gives."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import sympy
from scipy.stats import qmc

from compartments.display.document import Displayable, Document, Heading, Note, Paragraph, Table
from compartments.equations.finite_differences import finite_differences
from compartments.errors import AnalysisError, listed, not_a_model
from compartments.model import Model, system_of
from compartments.sensitivity import prcc, salib
from compartments.sensitivity.diagnostics import Notes, check_monotone, check_size, usable_columns, usable_rows
from compartments.sensitivity.indices import IndexLayout, Indices
from compartments.sensitivity.inputs import Ranges, bounds_of, read_inputs
from compartments.sensitivity.outputs import Outputs, Runs, is_constant, read_outputs
from compartments.structure.argument_types import Quantities, Seed, Times
from compartments.structure.arguments import generator, whole
from compartments.structure.clock import counted_from, start_notes
from compartments.structure.distributions import Uniform
from compartments.structure.features import Feature
from compartments.structure.old_names import find_input, present_value
from compartments.structure.symbols import Parameter
from compartments.structure.system import System

_VARIANCE_INDICES = {"ST": "Total index", "S1": "First-order index"}
_PRCC = IndexLayout("PRCC", "PRCC", {"prcc": "PRCC"}, {"prcc": ("low", "high")}, (-1.05, 1.05))
_SOBOL = IndexLayout(
    "Sobol indices", "Share of variance", _VARIANCE_INDICES, {k: (f"{k}_low", f"{k}_high") for k in _VARIANCE_INDICES}
)
_FAST = IndexLayout("eFAST indices", "Share of variance", _VARIANCE_INDICES)
_MORRIS = IndexLayout(
    "Morris effects",
    "Elementary effect",
    {"mu_star": r"Mean size, $\mu^*$", "sigma": r"Spread, $\sigma$"},
    {"mu_star": ("mu_star_low", "mu_star_high")},
)
_LOCAL = IndexLayout("Elasticities", "Elasticity", {"elasticity": "Elasticity"})
_MAX_SOBOL_ERROR = 0.15  # the half-width of an interval, beyond which more samples are advised
_RELATIVE_STEP = 1e-4  # of the differences that give an elasticity
_ELASTICITY_RTOL = 1e-11  # the solver's error is divided by that step
_CONSTANT = "No indices for {}: the output is constant, the same in every run, so no input matters to it."
_SOLVER_NOISE = "No indices for {}: the output is constant to within the solver's error. Try a smaller rtol=."
_DOMINATED = (
    "No indices for {}: a few runs make up nearly all of the variance. "
    'Use many more samples, .prcc(), or a logarithm, as in output="log(I)".'
)


class Sensitivity(Displayable):
    """A study of how outputs depend on uncertain parameters and initial values.

    Parameters
    ----------
    model : Model
        The model to study.
    ranges : mapping, str, Posterior or DataFrame, optional
        A mapping gives each input a pair (low, high), a distribution, or a percentage such as "20%" around its
        value. A percentage alone varies every parameter, and a posterior gives its draws. Without ranges, only
        `elasticities` can be taken.
    output : quantity or list of quantities, optional
        What to measure. The default is R0.
    times : float or array, optional
        The time or times at which to measure what comes from a run.
    start : float
        The time at which the initial values hold.
    rtol : float, optional
        The solver's relative tolerance. The default is 1e-6.

    Examples
    --------
    >>> from compartments import Sensitivity, load
    >>> indices = Sensitivity(load("sir"), "20%").prcc(200, seed=1)
    >>> bool(indices.table.loc["beta", "prcc"] > 0.9)
    True
    """

    def __init__(
        self,
        model: Model,
        ranges: Ranges | None = None,
        *,
        output: Quantities | None = None,
        times: Times | None = None,
        start: float = 0,
        rtol: float | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise not_a_model("Sensitivity", model)
        system_of(model).require_support(
            "A sensitivity analysis",
            Feature.TIME_VARYING_RATES,
            Feature.PULSES,
            Feature.TRIGGERS,
            Feature.FIXED_STAYS,
            Feature.FRACTIONAL_ORDER,
        )
        unused: set[str] = set()
        if ranges is None or isinstance(ranges, str):
            at_start = counted_from(system_of(model), start)
            unused = _unused_parameters(at_start, read_outputs(at_start, output, times, start, rtol))
        self._inputs = read_inputs(system_of(model), ranges, unused)
        self._system = self._inputs.system
        self._outputs = read_outputs(self._system, output, times, start, rtol)
        if self._outputs.reproduction_numbers:
            self._inputs = replace(self._inputs, notes=(*self._inputs.notes, *start_notes(self._system, start)))
        if self._outputs.simulated:  # a reproduction number says for itself which values it lacks
            self._system.require_values("A sensitivity analysis of a run")

    def prcc(
        self, samples: int = 1000, *, seed: Seed = None, progress: bool | None = None, executor: Executor | None = None
    ) -> Indices:
        """Partial rank correlation coefficients (Marino et al. 2008), for outputs that are monotone in each input.

        Parameters
        ----------
        samples : int
            The number of runs: the size of a Latin hypercube, or the most of a posterior's draws to use.
        seed : int or numpy.random.Generator, optional
            Makes the design repeatable.
        progress : bool, optional
            Whether to show progress. By default a long job does.
        executor : concurrent.futures.Executor, optional
            Shares the runs among its workers.

        Returns
        -------
        Indices
            Its table has `prcc`, `p_value`, and the 95% interval from `low` to `high`.
        """
        names, rng, notes = self._inputs.names, generator(seed), Notes(self._inputs.notes)
        minimum = 2 * len(names) + 8
        samples = whole(samples, "samples", minimum, f" for {len(names)} inputs")
        if self._inputs.draws is None:
            self._inputs.require_distributions("PRCC")
            self._check_size(samples)
            values = self._inputs.at_quantiles(qmc.LatinHypercube(len(names), seed=rng).random(samples))
            design = f"{samples:,} Latin hypercube samples"
        else:
            values = self._inputs.draws.to_numpy()
            whole(len(values), "draws", minimum, f" for {len(names)} inputs")
            values = values[np.sort(rng.permutation(len(values))[:samples])]
            design = f"{len(values):,} posterior draws"
            fixed = np.ptp(values, axis=0) == 0
            if fixed.all():
                raise AnalysisError(f"Every draw of {listed(names)} is the same, so nothing varies. Sample again.")
            if fixed.any():
                notes.append(f"Left out, since every draw is the same: {listed(np.array(names)[fixed])}.")
                names, values = tuple(np.array(names)[~fixed].tolist()), values[:, ~fixed]
            notes.append("The p-values and intervals take the draws as independent, so thin a slow chain first.")
        runs = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(runs, notes, "PRCC", max_lost=0.5)
        kept = self._varying_columns(runs, rows, notes)
        regression = prcc.rank_regression(values[rows], runs.values[rows][:, kept], names)
        if rows.sum() < (enough := max(100, 10 * len(names))):
            notes.warn(f"{rows.sum()} samples are too few to rank {len(names)} inputs. Use at least {enough}.")
        check_monotone(regression, runs, kept, notes, self._system.time_unit)
        return self._result(_PRCC, design, runs, kept, prcc.coefficients(regression), notes)

    def sobol(
        self,
        samples: int = 1024,
        *,
        second_order: bool = False,
        seed: Seed = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Indices:
        """Sobol's indices: the share of an output's variance that each input causes (Saltelli et al. 2010).

        Parameters
        ----------
        samples : int
            The size of the base sample, raised to a power of 2. For k inputs there are samples·(k + 2) runs.
        second_order : bool
            Whether to estimate the interactions of pairs too, which takes samples·(2k + 2) runs.
        seed : int or numpy.random.Generator, optional
            Makes the design repeatable.
        progress : bool, optional
            Whether to show progress. By default a long job does.
        executor : concurrent.futures.Executor, optional
            Shares the runs among its workers.

        Returns
        -------
        Indices
            Its table has the first-order index `S1` and the total index `ST`, with 95% intervals.
        """
        self._inputs.require_distributions("Sobol's method")
        names, notes = self._inputs.names, Notes(self._inputs.notes)
        asked = whole(samples, "samples", 8)
        samples = 2 ** math.ceil(math.log2(asked))
        if samples != asked:
            notes.append(f"{asked:,} samples were raised to {samples:,}, since Sobol's points need a power of 2.")
        group = len(names) * (2 if second_order else 1) + 2
        self._check_size(samples * group)
        values = salib.sobol_design(self._inputs, samples, bool(second_order), generator(seed))
        runs = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(runs, notes, "Sobol's method", group=group, max_lost=0.1)
        blocks = runs.values[rows].reshape(-1, group, len(runs.columns))
        kept = self._varying_columns(runs, rows, notes, is_constant(np.vstack([blocks[:, 0], blocks[:, -1]])))
        measures, pairs = salib.sobol_indices(blocks[..., kept], len(names))
        # A share lies from 0 to 1, so an estimate far outside is no rough answer but none at all.
        out_of_range = np.any([np.abs(measures[key] - 0.5) > 1 for key in _VARIANCE_INDICES], axis=(0, 1))
        columns = [runs.columns[position] for position in np.flatnonzero(kept)]
        sound = usable_columns(columns, [(out_of_range, _DOMINATED)], notes, self._system.time_unit)
        kept[np.flatnonzero(kept)] = sound
        measures, pairs = ({key: found[:, sound] for key, found in each.items()} for each in (measures, pairs))
        widest = max(np.max(measures[f"{key}_high"] - measures[key]) for key in _VARIANCE_INDICES)
        if widest > _MAX_SOBOL_ERROR or samples < 64:
            # The error falls as the square root of the samples. This is the power of 2 that brings it to 0.1.
            enough = 2 ** int(max(samples * (widest / 0.1) ** 2, 128)).bit_length()
            notes.warn(
                f"{samples:,} samples are too few: some indices are known only to within {widest:.2f}. "
                f"Use about {enough:,}."
            )
        design = f"{samples:,} samples ({len(values):,} runs)"
        return replace(self._result(_SOBOL, design, runs, kept, measures, notes), _pairs=pairs)

    def morris(
        self,
        trajectories: int = 100,
        *,
        seed: Seed = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Indices:
        """Elementary effects (Morris 1991): a cheap screen for the inputs that matter.

        Parameters
        ----------
        trajectories : int
            The number of paths through the inputs' ranges. For k inputs there are trajectories·(k + 1) runs.
        seed : int or numpy.random.Generator, optional
            Makes the design repeatable.
        progress : bool, optional
            Whether to show progress. By default a long job does.
        executor : concurrent.futures.Executor, optional
            Shares the runs among its workers.

        Returns
        -------
        Indices
            Its table has the effects' mean size `mu_star` with a 95% interval, mean `mu` and spread `sigma`.
        """
        self._inputs.require_distributions("Morris's method")
        names, rng, notes = self._inputs.names, generator(seed), Notes(self._inputs.notes)
        trajectories = whole(trajectories, "trajectories", 2)
        self._check_size(trajectories * (len(names) + 1))
        grid = salib.morris_design(len(names), trajectories, rng)
        values = self._inputs.at_quantiles(salib.morris_quantiles(grid))
        runs = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(runs, notes, "Morris's method", group=len(names) + 1, max_lost=0.1)
        kept = self._varying_columns(runs, rows, notes)
        if trajectories < 10:
            notes.warn(f"{trajectories} trajectories are too few to rank the inputs. Use at least 10, and better 100.")
        measures = salib.morris_indices(grid[rows], runs.values[rows][:, kept], rng)
        design = f"{trajectories:,} trajectories ({len(values):,} runs)"
        return self._result(_MORRIS, design, runs, kept, measures, notes)

    def fast(
        self,
        samples: int | None = None,
        *,
        seed: Seed = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Indices:
        """Shares of variance by the extended Fourier amplitude test (Saltelli, Tarantola and Chan 1999).

        Parameters
        ----------
        samples : int, optional
            The points on each input's search curve. For k inputs there are samples·k runs. The default is at
            least 4,097, and enough to keep the inputs' frequencies apart.
        seed : int or numpy.random.Generator, optional
            Makes the design repeatable.
        progress : bool, optional
            Whether to show progress. By default a long job does.
        executor : concurrent.futures.Executor, optional
            Shares the runs among its workers.

        Returns
        -------
        Indices
            Its table has the first-order index `S1` and the total index `ST`.
        """
        self._inputs.require_distributions("eFAST")
        names, notes = self._inputs.names, Notes(self._inputs.notes)
        enough = salib.fast_samples_needed(len(names))
        samples = max(4097, 2 * salib.fast_samples_needed(len(names), 6) + 1) if samples is None else samples
        samples = whole(samples, "samples", salib.fast_samples_needed(1), " for eFAST")
        self._check_size(samples * len(names))
        values = self._inputs.at_quantiles(salib.fast_design(len(names), samples, generator(seed)))
        runs = self._outputs.run(self._system, names, values, progress=progress, executor=executor)
        rows = usable_rows(runs, notes, "eFAST", max_lost=0)
        flat = np.any([is_constant(curve) for curve in np.split(runs.values, len(names))], axis=0)
        kept = self._varying_columns(runs, rows, notes, flat)
        if samples < enough:
            notes.warn(
                f"{samples:,} samples are too few for {len(names)} inputs, so some share a frequency and their "
                f"effects are mixed up. Use at least {enough:,}."
            )
        measures = salib.fast_indices(runs.values[:, kept], len(names))
        return self._result(_FAST, f"{samples:,} samples ({len(values):,} runs)", runs, kept, measures, notes)

    def elasticities(self) -> Indices:
        """Local elasticities, (x / y)·dy/dx: the percentage by which an output changes for 1% more of an input.

        They are taken at the model's values, or at the medians of a posterior's draws.

        Returns
        -------
        Indices
            Its table has the column `elasticity`.
        """
        system, names, draws = self._system, self._inputs.names, self._inputs.draws
        centre = (
            np.array([present_value(system, name) for name in names]) if draws is None else draws.median().to_numpy()
        )
        bounds = [bounds_of(find_input(system, name)) for name in names]
        steps = np.minimum(_RELATIVE_STEP * np.abs(centre), np.ptp(bounds, axis=1) / 4)
        notes = Notes(note for note in self._inputs.notes if "uniform within" not in note and "Cut short" not in note)

        def at_tolerance(rtol: float) -> tuple[Runs, np.ndarray]:
            outputs, batches = replace(self._outputs, rtol=rtol), []

            def run(points: np.ndarray) -> np.ndarray:
                batches.append(outputs.run(system, names, np.vstack([centre, points])))
                usable_rows(batches[-1], notes, "An elasticity", max_lost=0)
                return batches[-1].values[1:]

            slopes = finite_differences(run, centre, steps, bounds=bounds)
            inputs, values = np.vstack([b.inputs for b in batches]), np.vstack([b.values for b in batches])
            runs = replace(batches[0], inputs=inputs, values=values)
            with np.errstate(all="ignore"):
                return runs, centre[:, None] * slopes / runs.values[0]

        runs, found = at_tolerance(_ELASTICITY_RTOL)
        looser = at_tolerance(10 * _ELASTICITY_RTOL)[1] if self._outputs.simulated else found
        noisy = ~np.isclose(found, looser, rtol=1e-3, atol=1e-3).all(axis=0)
        faults = [
            (runs.values[0] == 0, "There is no elasticity of {}, where it is 0."),
            (noisy, "There is no elasticity of {}, where the solver's error hides it."),
        ]
        kept = usable_columns(runs.columns, faults, notes, system.time_unit)
        design = "at the model's values" if draws is None else "at the posterior's medians"
        return self._result(_LOCAL, design, runs, kept, {"elasticity": found[:, kept]}, notes)

    def _check_size(self, runs: int) -> None:
        check_size(runs, len(self._inputs.names) + len(self._outputs.simulated) * len(self._outputs.times))

    def _varying_columns(
        self, runs: Runs, rows: np.ndarray, notes: Notes, rare: np.ndarray | None = None
    ) -> np.ndarray:
        noisy = self._outputs.within_solver_error(self._system, runs)
        faults = [(is_constant(runs.values[rows]), _CONSTANT), (noisy, _SOLVER_NOISE)]
        if rare is not None:
            faults.append((rare, "No indices for {}: the output varies in too few runs. Use more samples."))
        return usable_columns(runs.columns, faults, notes, self._system.time_unit)

    def _result(
        self,
        layout: IndexLayout,
        design: str,
        runs: Runs,
        kept: np.ndarray,
        measures: Mapping[str, np.ndarray],
        notes: Sequence[str],
    ) -> Indices:
        columns = [runs.columns[position] for position in np.flatnonzero(kept)]
        return Indices(layout, design, runs, columns, measures, self._system.time_unit, tuple(notes))

    def document(self) -> Document:
        inputs, outputs = self._inputs, self._outputs
        otherwise = "at its value" if inputs.draws is None else f"{len(inputs.draws):,} draws"
        shown = {
            n: f"{d.low:g} to {d.high:g}" if isinstance(d, Uniform) else str(d) for n, d in inputs.distributions.items()
        }
        rows = [(name, shown.get(name, otherwise)) for name in inputs.names]
        labels = listed(output.label for output in (*outputs.reproduction_numbers, *outputs.simulated))
        return Document(
            Heading(f"Sensitivity of {labels} in model {self._system.name!r} to"),
            Table(rows),
            map(Note, inputs.notes),
            Paragraph("Run it with .prcc(), .sobol(), .morris(), .fast() or .elasticities()."),
        )


def _unused_parameters(system: System, outputs: Outputs) -> set[str]:
    """The parameters that are in no output's formula, where every output has one."""
    structure = system.structure
    formulas: list[sympy.Expr] = [getattr(number, "expr", None) for number in outputs.reproduction_numbers]
    if outputs.simulated or None in formulas:
        return set()
    used = {s for formula in formulas for s in structure.expand(formula, totals=False, schedules=True).free_symbols}
    if not all(isinstance(symbol, Parameter) for symbol in used):  # a closed population's size comes from its start
        used |= {s for formula in structure.initial_formulas.values() for s in structure.expand(formula).free_symbols}
    return {parameter.name for parameter in structure.inputs} - {symbol.name for symbol in used}
