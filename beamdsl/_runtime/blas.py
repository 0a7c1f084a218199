"""SciPy's BLAS, called straight from compiled code.

Unlike `np.dot` in Numba, this takes slices without a copy and adds nothing to the compile time.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from beamdsl._checks import Complex
from beamdsl._runtime.compiled import inner

PLAIN, TRANSPOSED, ADJOINT, UPPER, LEFT, RIGHT = map(np.uint8, b"NTCULR")


def _routine(name: str, result: Any = types.void, module: str = "blas") -> Any:
    """A Fortran routine that takes one tuple of arguments. It is linked by name, so it caches."""
    symbol = f"beamdsl_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{module}", name))

    @intrinsic
    def call(_typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(
                arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
            ):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                else:
                    if isinstance(kind, types.Integer) and value.type.width > 32:
                        value = builder.trunc(value, cgutils.int32_t)
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            returned = ir.VoidType() if result == types.void else context.get_value_type(result)
            prototype = ir.FunctionType(returned, [cgutils.voidptr_t] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            value = builder.call(function, pointers)
            return context.get_dummy_value() if result == types.void else value

        return result(arguments), generate

    return call


zaxpy, zgemv = _routine("zaxpy"), _routine("zgemv")
daxpy, dcopy, dscal = _routine("daxpy"), _routine("dcopy"), _routine("dscal")
ddot = _routine("ddot", types.float64)
dsyrk, zherk, dtrsv = _routine("dsyrk"), _routine("zherk"), _routine("dtrsv")
zgemm, zhemm, ztrsm = _routine("zgemm"), _routine("zhemm"), _routine("ztrsm")
zrot = _routine("zrot", module="lapack")
dpotrf, zpotrf = _routine("dpotrf", module="lapack"), _routine("zpotrf", module="lapack")


@inner
def inner_product(first: Complex, second: Complex) -> float:
    """Re tr(firstᴴ·second)."""
    return ddot((2 * first.size, first, 1, second, 1))


@inner
def assign(target: Complex, scale: float, source: Complex) -> None:
    """target ← scale·source."""
    dcopy((2 * target.size, source, 1, target, 1))
    dscal((2 * target.size, scale, target, 1))


@inner
def multiply(matrix: Complex, vector: Complex, image: Complex) -> float:
    """image ← matrix·vector, for a Hermitian matrix; gives vectorᴴ·image."""
    size = vector.size
    zgemv((TRANSPOSED, size, size, 1 + 0j, matrix, size, vector, 1, 0j, image, 1))
    return ddot((2 * size, vector, 1, image, 1))


@inner
def add_outer(matrix: Complex, weight: float, vector: Complex) -> None:
    """matrix += weight·vector·vectorᴴ, in the lower triangle."""
    size = vector.size
    zherk((UPPER, ADJOINT, size, 1, weight, vector, 1, 1.0, matrix, size))
