"""What kernels need and Numba lacks: pointers, prefetching, and vectors outside a loop.

The vectors are LLVM's portable ones, which it splits to fit any processor.
"""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from sketchvault.sketching.compiled.layout import PITCH, TILE

_INT32 = ir.IntType(32)
_FOUR = ir.VectorType(ir.DoubleType(), 4)
_FUSED = ("contract",)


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


def _four_at(builder: Any, address: Any, offset: Any) -> Any:
    """A pointer to the four numbers that start `offset` numbers past `address`."""
    offset = address.type(offset) if isinstance(offset, int) else offset
    return builder.gep(
        builder.inttoptr(address, ir.DoubleType().as_pointer()), [offset], source_etype=ir.DoubleType()
    )


def _load_four(builder: Any, address: Any, offset: Any) -> Any:
    return builder.load(
        builder.bitcast(_four_at(builder, address, offset), _FOUR.as_pointer()), align=8, typ=_FOUR
    )


def _store_four(builder: Any, value: Any, address: Any, offset: Any) -> None:
    builder.store(value, builder.bitcast(_four_at(builder, address, offset), _FOUR.as_pointer()), align=8)


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, right, flags=_FUSED)
    builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)


def _spread(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_FOUR(ir.Undefined), number, _INT32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT32, 4)(None))


@_intrinsic
def rotate_four(_context: Any, _first: Any, _second: Any, _cosine: Any, _sine: Any) -> Any:
    """Turn the four numbers at each of two addresses through an angle."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first, second = arguments[:2]
        x, y = _load_four(builder, first, 0), _load_four(builder, second, 0)
        cosine, sine = (_spread(builder, number) for number in arguments[2:])
        _store_four(builder, builder.fadd(builder.fmul(cosine, x), builder.fmul(sine, y)), first, 0)
        _store_four(builder, builder.fsub(builder.fmul(cosine, y), builder.fmul(sine, x)), second, 0)
        return context.get_dummy_value()

    return numba.void(numba.intp, numba.intp, numba.float64, numba.float64), generate


def _totals(builder: Any, vectors: list[Any]) -> Any:
    """The sums of four vectors, as one vector."""
    lanes = ir.VectorType(_INT32, 4)

    def fold(left: Any, right: Any, *orders: list[int]) -> Any:
        return builder.fadd(*(builder.shuffle_vector(left, right, lanes(order)) for order in orders))

    pairs = (fold(vectors[k], vectors[k + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for k in (0, 2))
    return fold(next(pairs), next(pairs), [0, 1, 4, 5], [2, 3, 6, 7])


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    lanes = ir.VectorType(_INT32, 4)
    pairs = [
        [builder.shuffle_vector(vectors[k], vectors[k + 1], lanes(order)) for k in (0, 2)]
        for order in ([0, 4, 2, 6], [1, 5, 3, 7])
    ]
    return [
        builder.shuffle_vector(*pair, lanes(order))
        for order in ([0, 1, 4, 5], [2, 3, 6, 7])
        for pair in pairs
    ]


@_intrinsic
def transpose_four(_context: Any, _sources: Any, _into: Any, _step: Any) -> Any:
    """Write the four numbers at each of four addresses as a column of four rows, `step` numbers apart."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        sources, into, step = arguments
        loaded = [_load_four(builder, builder.extract_value(sources, k), 0) for k in range(4)]
        for k, row in enumerate(_transposed(builder, loaded)):
            _store_four(builder, row, into, builder.mul(step, step.type(k)))
        return context.get_dummy_value()

    return numba.void(numba.types.UniTuple(numba.intp, 4), numba.intp, numba.intp), generate


@_intrinsic
def scale_four(_context: Any, _source: Any, _factor: Any, _into: Any) -> Any:
    """Write `factor` times the four numbers at one address to another."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source, factor, into = arguments
        _store_four(builder, builder.fmul(_load_four(builder, source, 0), _spread(builder, factor)), into, 0)
        return context.get_dummy_value()

    return numba.void(numba.intp, numba.float64, numba.intp), generate


@_intrinsic
def scatter_4_by_4(_context: Any, _columns: Any, _factors: Any, _targets: Any) -> Any:
    """Add each of four rows of four columns, times its factor, to the four numbers at its target."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        columns, factors, targets = arguments
        scale = _load_four(builder, factors, 0)
        loaded = (_load_four(builder, builder.extract_value(columns, k), 0) for k in range(4))
        for k, row in enumerate(_transposed(builder, [builder.fmul(each, scale) for each in loaded])):
            target = builder.extract_value(targets, k)
            _store_four(builder, builder.fadd(_load_four(builder, target, 0), row), target, 0)
        return context.get_dummy_value()

    addresses = numba.types.UniTuple(numba.intp, 4)
    return numba.void(addresses, numba.intp, addresses), generate


@_intrinsic
def add_products_4_by_2(_context: Any, _four: Any, _two: Any, _into: Any, _step: Any) -> Any:
    """Add the inner products of four columns of a tile with each of two, to two rows `step` numbers apart.

    Eight running sums fit the sixteen registers of AVX2, where the compiler's own unrolling spills them.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        four, two, into, step = arguments
        sums = [[cgutils.alloca_once_value(builder, _FOUR(None)) for _ in range(4)] for _ in range(2)]
        with cgutils.for_range(builder, step.type(TILE // 4)) as loop:
            shift = builder.mul(loop.index, step.type(32))
            lefts = [_load_four(builder, builder.add(four, shift), j * PITCH) for j in range(4)]
            for k, row in enumerate(sums):
                right = _load_four(builder, builder.add(two, shift), k * PITCH)
                for total, left in zip(row, lefts, strict=True):
                    _add_product(builder, total, left, right)
        for row, offset in zip(sums, (0, step), strict=True):
            totals = _totals(builder, [builder.load(total) for total in row])
            _store_four(builder, builder.fadd(_load_four(builder, into, offset), totals), into, offset)
        return context.get_dummy_value()

    return numba.void(numba.intp, numba.intp, numba.intp, numba.intp), generate


@_intrinsic
def map_4_by_8(_context: Any, _rows: Any, _depth: Any, _weights: Any, _step: Any, _into: Any) -> Any:
    """Write four images of eight rows of a tile, from its first `depth` columns, to another tile.

    Each image's weights stand `step` numbers after the last one's. The sums stay in registers.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        rows, depth, weights, step, into = arguments
        sums = [[cgutils.alloca_once_value(builder, _FOUR(None)) for _ in range(2)] for _ in range(4)]
        with cgutils.for_range(builder, depth) as loop:
            column = builder.add(rows, builder.mul(loop.index, step.type(8 * PITCH)))
            halves = [_load_four(builder, column, offset) for offset in (0, 4)]
            for k, pair in enumerate(sums):
                place = builder.add(loop.index, builder.mul(step, step.type(k)))
                spread = _spread(
                    builder, builder.load(_four_at(builder, weights, place), typ=ir.DoubleType())
                )
                for total, half in zip(pair, halves, strict=True):
                    _add_product(builder, total, half, spread)
        for k, pair in enumerate(sums):
            for total, offset in zip(pair, (0, 4), strict=True):
                _store_four(builder, builder.load(total), into, k * PITCH + offset)
        return context.get_dummy_value()

    return numba.void(*5 * [numba.intp]), generate


def _butterflies(count: int) -> Callable[..., Any]:
    """The Hadamard transform across `count` vectors of four numbers, `step` numbers apart, in place."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, step = arguments
        offsets = [builder.mul(step, step.type(k)) for k in range(count)]

        def mixed(chosen: list[Any]) -> Iterator[tuple[int, Any]]:
            """Depth first, which keeps few vectors alive."""
            if (half := len(chosen) // 2) == 0:
                yield 0, _load_four(builder, address, chosen[0])
                return
            lower = dict(mixed(chosen[:half]))
            for k, upper in mixed(chosen[half:]):
                yield k, builder.fadd(lower[k], upper)
                yield k + half, builder.fsub(lower[k], upper)

        for k, value in mixed(offsets):
            _store_four(builder, value, address, offsets[k])
        return context.get_dummy_value()

    def butterflies(_context: Any, _address: Any, _step: Any) -> Any:
        return numba.void(numba.intp, numba.intp), generate

    return _intrinsic(butterflies)


mix_2, mix_4, mix_8, mix_16 = (_butterflies(count) for count in (2, 4, 8, 16))
