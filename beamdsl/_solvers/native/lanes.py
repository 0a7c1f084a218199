"""Sixteen doubles as one value, which LLVM keeps in whatever vector registers the processor has.

The solver's products are so thin that BLAS spends as long copying their operands as multiplying,
and the compiler will not keep a block of sums in registers by itself.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # Its own annotations count the typing context as an argument.

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _LanesType()


def _shuffled(builder: Any, vector: Any, order: range | list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(vector, vector, mask)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    doubles = builder.bitcast(data, ir.DoubleType().as_pointer())
    return builder.bitcast(builder.gep(doubles, [values[1]]), _VECTOR.as_pointer())


@intrinsic
def filled(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], ir.IntType(32)(0))
        return _shuffled(builder, first, [0] * LANES)

    return _lanes(types.float64), generate


@intrinsic
def load(_typing: Any, array: Any, at: Any) -> Any:
    """From a contiguous array, `at` doubles into it. There is no check of its bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=8)

    return _lanes(array, types.int64), generate


@intrinsic
def store(_typing: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature, values), align=8)

    return types.void(array, types.int64, _lanes), generate


@intrinsic
def fused(_typing: Any, first: Any, second: Any, added: Any) -> Any:
    """first·second + added."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        name = f"llvm.fmuladd.v{LANES}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        # This attribute keeps LLVM from unrolling the loop around it, which is wide enough already.
        return builder.call(function, values, attrs=("convergent",))

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def negated(_typing: Any, value: Any) -> Any:
    return _lanes(_lanes), lambda _context, builder, _signature, values: builder.fneg(values[0])


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        (vector,), size = values, LANES
        while (size := size // 2) > 0:
            halves = range(size), range(size, 2 * size)
            vector = builder.fadd(*(_shuffled(builder, vector, half) for half in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_lanes), generate


@intrinsic
def keep_loop_plain(_typing: Any) -> Any:
    """An empty instruction, around which LLVM will neither unroll nor vectorise.

    A loop over a few sensors gains nothing by that, and would take much longer to compile.
    """

    def generate(_context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    return types.void(), generate
