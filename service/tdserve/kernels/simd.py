"""Eight numbers as one value, for the two loops where the compiler's own vectors fall short.

Numba can neither prefetch nor keep a tile in registers. These few operations are LLVM's portable
vector instructions, so they become AVX-512, AVX2 or NEON as the host allows. They are for kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
TILE_ROWS = 4
WIDE_TILE = LANES * (4 if binding.get_host_cpu_features().get("avx512f") else 1)
"""The most columns of a tile that the host's registers hold."""
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDICES = ir.VectorType(cgutils.int32_t, LANES)


class _Lanes(numba.types.Type):  # type: ignore[misc]
    pass


_LANES = _Lanes("lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(typing: Callable[..., Any]) -> Callable[..., Any]:
    """`typing` takes the arguments' types, and gives a signature and a generator of code."""
    operation: Callable[..., Any] = intrinsic(typing)
    return operation


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """Of `matrix[i, k]`, where those are the first three arguments. A vector ignores k."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    at = arguments[1 : 1 + signature.args[0].ndim]
    address = cgutils.get_item_pointer(context, builder, signature.args[0], matrix, at)
    return builder.bitcast(address, kind.as_pointer())


def _alike(builder: Any, values: Any) -> list[Any]:
    """Where some of the values are lanes, repeat each plain number across eight."""
    if all(value.type != _VECTOR for value in values):
        return list(values)
    return [value if value.type == _VECTOR else _repeat(builder, value) for value in values]


def _repeat(builder: Any, number: Any, times: int = LANES) -> Any:
    first = builder.insert_element(_VECTOR(None), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, times)(None))


def _signature(*kinds: Any) -> Any:
    result = _LANES if _LANES in kinds else numba.float64
    return result(*(kind if kind == _LANES else numba.float64 for kind in kinds))


@type_callable(operator.mul)  # type: ignore[untyped-decorator]
def _type_product(_context: Any) -> Any:
    return lambda a, b: _signature(a, b) if _LANES in (a, b) else None


def _product(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.fmul(*_alike(builder, arguments))


for _kinds in (_LANES, _LANES), (_LANES, numba.float64), (numba.float64, _LANES):
    lower_builtin(operator.mul, *_kinds)(_product)


@_operation
def zeros(_typing: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@_operation
def add_product(_typing: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a · b, fused where the host can, on numbers or on lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total, a, b = _alike(builder, arguments)
        suffix = f"v{LANES}f64" if total.type == _VECTOR else "f64"
        return _call(builder, f"llvm.fmuladd.{suffix}", total.type, a, b, total)

    return _signature(total, a, b), generate


@_operation
def or_else(_typing: Any, value: Any, fallback: Any) -> Any:
    """`value or fallback`, lane by lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value, fallback = _alike(builder, arguments)
        return builder.select(builder.fcmp_ordered("==", value, value.type(None)), fallback, value)

    return _signature(value, fallback), generate


@_operation
def summed(_typing: Any, value: Any) -> Any:
    """The sum of the lanes, always in the same order. A plain number is its own sum."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (total,) = arguments
        if value != _LANES:
            return total
        for half in 4, 2, 1:
            partners = _INDICES([lane ^ half for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
        return builder.extract_element(total, cgutils.int32_t(0))

    return numba.float64(value), generate


@_operation
def load(_typing: Any, matrix: Any, i: Any, k: Any) -> Any:
    """matrix[i, k : k + 8]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=8)

    return _LANES(matrix, numba.intp, numba.intp), generate


@_operation
def load_first(_typing: Any, matrix: Any, i: Any, k: Any, count: Any) -> Any:
    """Like `load`, with zeros past the first `count`. It touches no memory there."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, count = _address(context, builder, signature, arguments, _VECTOR), arguments[3]
        value = cgutils.alloca_once(builder, _VECTOR)
        whole = builder.icmp_signed(">=", count, count.type(LANES))
        with builder.if_else(whole, likely=True) as (usual, last):
            with usual:
                builder.store(builder.load(address, align=8), value)
            with last:
                limit = _repeat(builder, builder.sitofp(count, ir.DoubleType()))
                mask = builder.fcmp_ordered("<", _VECTOR(list(map(float, range(LANES)))), limit)
                masked = address, cgutils.int32_t(8), mask, _VECTOR(None)
                builder.store(_call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *masked), value)
        return builder.load(value)

    return _LANES(matrix, numba.intp, numba.intp, numba.intp), generate


@_operation
def store(_typing: Any, matrix: Any, i: Any, k: Any, value: Any) -> Any:
    """matrix[i, k : k + 8] = value"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _VECTOR)
        builder.store(arguments[3], address, align=8)

    return numba.void(matrix, numba.intp, numba.intp, _LANES), generate


@_operation
def prefetch(_typing: Any, matrix: Any, i: Any, k: Any) -> Any:
    """Start loading the cache line of matrix[i, k], which may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, cgutils.int8_t)
        read, into_second_level, data = map(cgutils.int32_t, (0, 2, 1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, read, into_second_level, data)

    return numba.void(matrix, numba.intp, numba.intp), generate


def _tile_adder(columns: int) -> Callable[..., Any]:
    vector = ir.VectorType(ir.DoubleType(), columns)

    @_operation
    def add_tile(_typing: Any, sums: Any, j: Any, k: Any, lines: Any, left: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            def at(matrix: int, row: Any, column: Any, kind: Any) -> Any:
                shape = numba.void(signature.args[matrix])
                return _address(context, builder, shape, (arguments[matrix], row, column), kind)

            _, j, k, _, left, count = arguments
            rows = [j.type(row) for row in range(TILE_ROWS)]
            homes = [at(0, builder.add(j, row), k, vector) for row in rows]
            totals = [cgutils.alloca_once_value(builder, builder.load(h, align=8)) for h in homes]
            with cgutils.for_range(builder, count) as loop:
                y = builder.load(at(3, loop.index, k, vector), align=8)
                for row, total in zip(rows, totals, strict=True):
                    x = builder.load(at(3, loop.index, builder.add(left, row), ir.DoubleType()))
                    terms = _repeat(builder, x, columns), y, builder.load(total)
                    builder.store(
                        _call(builder, f"llvm.fmuladd.v{columns}f64", vector, *terms), total
                    )
            for home, total in zip(homes, totals, strict=True):
                builder.store(builder.load(total), home, align=8)

        return numba.void(sums, numba.intp, numba.intp, lines, numba.intp, numba.intp), generate

    return add_tile


add_tile, add_wide_tile = _tile_adder(LANES), _tile_adder(WIDE_TILE)
"""`add_tile(sums, j, k, lines, left, count)` keeps a tile in registers while it does

    for line in lines[:count]:
        sums[j : j + 4, k : k + 8] += outer(line[left : left + 4], line[k : k + 8])
"""
