"""A Density behind nutpie's interface for compiled models: two C functions and a pointer for both to read.

nutpie made this interface for PyMC and does not promise to keep it, so pyproject.toml pins its minor version.
"""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from compartments.fitting.samplers.native.density import Density
from compartments.simulation.native.jit import JitModule

if TYPE_CHECKING:
    from nutpie.compile_pymc import CompiledPyMCModel

_JITTER = 1e-6  # of the first position, about the origin

# `table` holds the density's function and its argument; the addresses of its position, log density and gradient; and
# the count of draws. To nutpie, a positive result is a point to reject, and a negative one is an error.
_SOURCE = """
%Table = type {ptr, ptr, ptr, ptr, ptr, i64}
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define i64 @log_density(i64 %dimension, ptr %position, ptr %gradient, ptr %result, ptr %table) nounwind {
  %entries = load %Table, ptr %table
  %function = extractvalue %Table %entries, 0
  %argument = extractvalue %Table %entries, 1
  %own.position = extractvalue %Table %entries, 2
  %own.result = extractvalue %Table %entries, 3
  %own.gradient = extractvalue %Table %entries, 4
  %bytes = mul i64 %dimension, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %own.position, ptr %position, i64 %bytes, i1 false)
  store double 0x7FF8000000000000, ptr %own.result
  call void %function(ptr %argument, ptr null, ptr null)
  call void @llvm.memcpy.p0.p0.i64(ptr %gradient, ptr %own.gradient, i64 %bytes, i1 false)
  %found = load double, ptr %own.result
  store double %found, ptr %result
  %is.nan = fcmp uno double %found, %found
  %is.impossible = fcmp oeq double %found, 0xFFF0000000000000
  %rejected = zext i1 %is.impossible to i64
  %status = select i1 %is.nan, i64 -1, i64 %rejected
  ret i64 %status
}

define i64 @keep_draw(i64 %dimension, i64 %kept, ptr %position, ptr %draw, ptr %table) nounwind {
  %bytes = mul i64 %dimension, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %draw, ptr %position, i64 %bytes, i1 false)
  %count.at = getelementptr %Table, ptr %table, i64 0, i32 5
  %count = load i64, ptr %count.at
  %next = add i64 %count, 1
  store i64 %next, ptr %count.at
  ret i64 0
}
"""


@dataclass(frozen=True)
class _Function:
    """All that nutpie reads of a numba callback. It holds the code and the arrays, so that they outlive the sampler."""

    address: int
    module: JitModule
    density: Density


@cache
def _module() -> JitModule:
    return JitModule(_SOURCE)


def nutpie_model(density: Density) -> "CompiledPyMCModel":
    """A model for one chain, whose draws are called "position". The last entry of its `user_data` counts them."""
    from nutpie.compile_pymc import CompiledPyMCModel

    points, dimension = density.points, len(density.points.gradient)
    module, arrays = _module(), (points.positions, points.log_densities, points.gradient)
    return CompiledPyMCModel(
        compiled_logp_func=_Function(module.address("log_density"), module, density),
        compiled_expand_func=_Function(module.address("keep_draw"), module, density),
        initial_point_func=lambda seed: _JITTER * np.random.default_rng(seed).standard_normal(dimension),
        user_data=np.array([*density.entry(), *(array.ctypes.data for array in arrays), 0], dtype=np.int64),
        n_expanded=dimension,
        shape_info=(["position"], [slice(0, dimension)], [(dimension,)]),
        _n_dim=dimension,
        _shapes={"position": (dimension,)},
        shared_data={},
        dims={},
        _coords={},
        logp_func=None,
        expand_func=None,
    )
