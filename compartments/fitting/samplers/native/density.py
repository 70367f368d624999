"""The log density of a sampler's positions, from machine code wherever that can give it, and else from NumPy."""

import ctypes
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.samplers.native import layout
from compartments.fitting.samplers.native.formulas import Formulas, can_compile
from compartments.fitting.samplers.reparameterization import FEATURES, Reparameterization
from compartments.simulation.native.bound_call import RESULT, BoundCall, BoundRun, NativeFunction
from compartments.simulation.native.kernel_cache import compile_once

_COMPILING = threading.Lock()  # chains share their formulas, and LLVM is not safe for several threads


@dataclass(frozen=True, eq=False)
class _Link:
    """The kernel with one solver."""

    links: np.ndarray
    run: BoundRun
    call: BoundCall


class Density:
    """A log posterior in some coordinates, at `count` positions at a time, or at one with its gradient.

    Its arrays are reused, so it serves one thread. A position that a compiled solver cannot finish goes to the next,
    and at last to `log_posterior`, which counts the failures.
    """

    def __init__(
        self,
        log_posterior: LogPosterior,
        formulas: Formulas | None,
        coordinates: Reparameterization,
        count: int = 1,
        *,
        gradient: bool = False,
    ) -> None:
        self._log_posterior, self._formulas, self._coordinates = log_posterior, formulas, coordinates
        dimension = len(coordinates.origin)
        positions, derivatives = np.zeros((count, dimension)), np.zeros(dimension if gradient else 0)
        self.points = layout.Points(positions, positions.copy(), np.zeros(count), derivatives)
        self._runs: Iterator[BoundRun] = iter(())
        if formulas is not None:
            self._runs = log_posterior.likelihood.forward_model.bind(count, gradient)
        self._chain: list[_Link] = []
        self.error: BaseException | None = None
        self._add_solver()

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """The log density of each position. Any gradient is left in `points`."""
        self.points.positions[:] = positions
        self.points.log_densities[:] = np.nan
        self._log_posterior.evaluations += len(positions)
        if not self._chain or self._chain[0].call():
            self._finish()
        return self.points.log_densities.copy()

    def entry(self) -> tuple[int, int]:
        """A function's address and its first argument, with which machine code fills the NaNs in `points`.

        Python runs only for what the compiled solvers leave, and what it raises is kept in `error`.
        """
        if not self._chain:
            return self._callback_address, 0
        self._chain[-1].links[layout.NEXT] = self._callback_address
        return self._chain[0].call.address, self._chain[0].call.words.ctypes.data

    @cached_property
    def _callback_address(self) -> int:
        def finish(*_: int) -> None:
            try:
                if self.error is None:
                    self._finish()
            except BaseException as error:  # which cannot pass through machine code
                self.error = error

        self._callback = NativeFunction(finish)
        return ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    @np.errstate(all="ignore")
    def _finish(self) -> None:
        """Find the log densities that are still NaN."""
        p = self.points
        rows = np.flatnonzero(np.isnan(p.log_densities))
        if not len(rows):
            return
        points, shear_gradients = self._coordinates.with_shear_gradients(p.positions[rows])
        self._log_posterior.evaluations -= len(rows)  # which are about to be counted again
        failures = self._log_posterior.failures
        if len(p.gradient):
            p.log_densities[rows], gradients = self._log_posterior.with_gradient(points)
            p.gradient[:] = self._coordinates.pull_back(gradients[0], [gradient[0] for gradient in shear_gradients])
        else:
            p.log_densities[rows] = self._log_posterior(points)
        if self._log_posterior.failures - failures < len(rows):  # so another solver was needed, and may be again
            self._add_solver()

    def _add_solver(self) -> None:
        """Put the next compiled solver, if there is one, at the end of the chain."""
        with _COMPILING:
            run = next(self._runs, None)
            if run is None or self._formulas is None:
                return
            link = _link(self._formulas, self._coordinates, self.points, run)
        if self._chain:
            last = self._chain[-1].links
            link.links[layout.NEXT] = last[layout.NEXT]
            last[[layout.NEXT, layout.NEXT_WORDS]] = link.call.address, link.call.words.ctypes.data
        self._chain.append(link)


def compile_formulas(log_posterior: LogPosterior) -> Formulas | None:
    """What a Density needs for machine code, or None if only NumPy can give this posterior."""
    return Formulas(log_posterior) if can_compile(log_posterior) else None


def _link(formulas: Formulas, coordinates: Reparameterization, points: layout.Points, run: BoundRun) -> _Link:
    import numba

    from compartments.fitting.samplers.native.kernel import evaluate

    gradient, links = len(points.gradient) > 0, np.zeros(layout.LINKS, dtype=np.int64)
    functions = {layout.COEFFICIENTS: formulas.coefficients} | (
        {layout.PULL_BACK: formulas.pull_back} if gradient else {}
    )
    for entry, function in functions.items():
        links[entry] = function.address
    links[layout.RIDGE] = formulas.ridge.address if coordinates.shears else 0
    links[[layout.SOLVE, layout.SOLVE_WORDS]] = run.solve.address, run.solve.words.ctypes.data
    if run.reverse is None:
        observed = len(run.outputs) // 2 if gradient and run.values.size else len(run.outputs)
        reverse = np.zeros((observed, 1, run.outputs.shape[2])), np.zeros(run.values.shape), np.zeros(1, dtype=np.int64)
    else:
        links[[layout.REVERSE, layout.REVERSE_WORDS]] = run.reverse.call.address, run.reverse.call.words.ctypes.data
        reverse = run.reverse.weights, run.reverse.gradient, run.reverse.call.words[RESULT:]
    data = formulas.data(gradient)
    scratch = layout.Scratch(
        coefficients=np.tile(formulas.initial_coefficients, (len(points.positions), 1)),
        adjoints=np.zeros((1, max(function.rows for function in functions.values()))),
        sums=np.zeros(len(data.y)),
        noise=np.zeros((3, max(3, formulas.noise_rows))),
    )
    solver = layout.Run(run.values, run.outputs, run.done, *reverse)
    arguments = (links, _coordinate_arrays(formulas, coordinates), points, data, scratch, solver)
    kernel = compile_once(evaluate, tuple(map(numba.typeof, arguments)), "the log density", _nrt=False)
    return _Link(links, run, BoundCall(kernel, *arguments))


def _coordinate_arrays(formulas: Formulas, coordinates: Reparameterization) -> layout.Coordinates:
    shears, dimension = coordinates.shears, len(coordinates.origin)
    ridges = np.zeros((len(shears), formulas.ridge.rows if shears else 0))
    for ridge, shear in zip(ridges, shears, strict=True):
        ridge[: FEATURES * dimension] = shear.weights.ravel()
    return layout.Coordinates(
        origin=np.array(coordinates.origin, dtype=float),
        factor=np.array(coordinates.covariance_factor, dtype=float, order="C"),
        directions=np.array([shear.direction for shear in shears]).reshape(-1, dimension),
        levels=np.array([shear.level for shear in shears]),
        distances=np.array([shear.usual_distance for shear in shears]),
        ridges=ridges,
        normals=np.zeros((len(shears), dimension + 1)),
        trial=np.zeros((1, dimension)),
    )
