"""Calling one compiled kernel from another by its address, so that neither is compiled into the other."""

from typing import Any

from numba import types

from compartments.simulation.native.kernel_cache import Kernel
from compartments.simulation.native.simd import intrinsic


def kernel_address(kernel: Kernel) -> int:
    """Where the machine code of a kernel from `compile_once` is. It lasts as long as the process."""
    (compiled,) = kernel.overloads.values()  # type: ignore[attr-defined]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_kernel(context: Any, address: Any, arguments: Any) -> Any:
    """Call a kernel that returns an integer. Nothing checks that the tuple `arguments` fits its signature."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds = tuple(arguments)
        function_type = context.call_conv.get_function_type(types.int64, kinds)
        function = builder.inttoptr(args[0], function_type.as_pointer())
        values = [builder.extract_value(args[1], position) for position in range(len(kinds))]
        return context.call_conv.call_function(builder, function, types.int64, kinds, values)[1]

    return types.int64(types.int64, arguments), generate
