"""What kernels need and Numba lacks: pointers, prefetching, and vectors outside a loop.

The vectors are LLVM's portable ones, which it splits to fit any processor.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

_INT32 = ir.IntType(32)


def _intrinsic(typed: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typed))


def _pointer_to(element: Any) -> Callable[..., Any]:
    def pointer(_context: Any, _address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return numba.types.CPointer(element)(numba.intp), generate

    return _intrinsic(pointer)


floats_at = _pointer_to(numba.float64)
codes_at = _pointer_to(numba.int32)


@_intrinsic
def prefetch(_context: Any, _address: Any) -> Any:
    """Ask for the cache line at `address`. Any address is safe."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        for_reading, keep_close, data = _INT32(0), _INT32(3), _INT32(1)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), for_reading, keep_close, data])
        return context.get_dummy_value()

    return numba.void(numba.intp), generate


@_intrinsic
def add_four(_context: Any, _address: Any, _factor: Any, _values: Any) -> Any:
    """Add `factor` times a tuple of four numbers to the four at `address`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, factor, values = arguments
        vector = ir.VectorType(ir.DoubleType(), 4)
        factors = packed = vector(ir.Undefined)
        for lane in range(4):
            factors = builder.insert_element(factors, factor, _INT32(lane))
            packed = builder.insert_element(packed, builder.extract_value(values, lane), _INT32(lane))
        target = builder.inttoptr(address, vector.as_pointer())
        total = builder.fadd(builder.load(target, align=8, typ=vector), builder.fmul(factors, packed))
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return numba.void(numba.intp, numba.float64, numba.types.UniTuple(numba.float64, 4)), generate


def _butterflies(count: int, *, within: bool) -> Callable[..., Any]:
    """The Hadamard transform across `count` vectors of 8 numbers, `step` numbers apart, in place.

    With `within`, each vector's own 8 numbers are transformed too.
    """
    vector, lanes = ir.VectorType(ir.DoubleType(), 8), ir.VectorType(_INT32, 8)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, step = arguments
        addresses = (builder.add(address, builder.mul(step, step.type(8 * k))) for k in range(count))
        pointers = [builder.inttoptr(each, vector.as_pointer()) for each in addresses]
        x = [builder.load(pointer, align=8, typ=vector) for pointer in pointers]
        for bit in (1, 2, 4):
            if within:
                partners = lanes([lane ^ bit for lane in range(8)])
                signs = vector([-1.0 if lane & bit else 1.0 for lane in range(8)])
                x = [builder.fadd(builder.shuffle_vector(v, v, partners), builder.fmul(v, signs)) for v in x]
            if bit < count:
                x = [
                    (builder.fsub if k & bit else builder.fadd)(x[k & ~bit], x[k | bit]) for k in range(count)
                ]
        for value, pointer in zip(x, pointers, strict=True):
            builder.store(value, pointer, align=8)
        return context.get_dummy_value()

    def butterflies(_context: Any, _address: Any, _step: Any) -> Any:
        return numba.void(numba.intp, numba.intp), generate

    return _intrinsic(butterflies)


transform_64 = _butterflies(8, within=True)
mix_8 = _butterflies(8, within=False)
mix_2 = _butterflies(2, within=False)
