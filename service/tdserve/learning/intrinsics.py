"""Two operations that Numba cannot express, written in LLVM's portable instructions."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from tdserve.arrays import Floats

TILE_ROWS, TILE_COLUMNS = 4, 8


def _address(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, view, index)


def _declare(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


def _prefetch(_typing: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        byte, flag = cgutils.voidptr_t, cgutils.int32_t
        hint = _declare(builder, "llvm.prefetch.p0", ir.VoidType(), byte, flag, flag, flag)
        address = builder.bitcast(_address(context, builder, array, *arguments), byte)
        read, into_second_level, data = map(flag, (0, 2, 1))
        builder.call(hint, [address, read, into_second_level, data])

    return numba.void(array, numba.intp, numba.intp), generate


prefetch: Callable[[Floats, int, int], None] = intrinsic(_prefetch)
"""Start loading the cache line of `array[row, column]`, which may be out of bounds."""


def _add_tile(_typing: Any, sums: Any, j: Any, k: Any, lines: Any, column: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        target, j, k, source, column, count = arguments
        vector = ir.VectorType(ir.DoubleType(), TILE_COLUMNS)
        fused = _declare(builder, f"llvm.fmuladd.v{TILE_COLUMNS}f64", *[vector] * 4)
        first_lane = ir.VectorType(cgutils.int32_t, TILE_COLUMNS)(None)

        def vector_at(*place: Any) -> Any:
            return builder.bitcast(_address(context, builder, *place), vector.as_pointer())

        offsets = list(map(cgutils.intp_t, range(TILE_ROWS)))
        cells = [vector_at(sums, target, builder.add(j, r), k) for r in offsets]
        totals = [cgutils.alloca_once_value(builder, builder.load(c, align=8)) for c in cells]
        with cgutils.for_range(builder, count) as loop:
            y = builder.load(vector_at(lines, source, loop.index, k), align=8)
            for r, total in zip(offsets, totals, strict=True):
                at = _address(context, builder, lines, source, loop.index, builder.add(column, r))
                x = builder.insert_element(vector(None), builder.load(at), cgutils.int32_t(0))
                x = builder.shuffle_vector(x, x, first_lane)
                builder.store(builder.call(fused, [x, y, builder.load(total)]), total)
        for cell, total in zip(cells, totals, strict=True):
            builder.store(builder.load(total), cell, align=8)

    return numba.void(sums, numba.intp, numba.intp, lines, numba.intp, numba.intp), generate


add_tile: Callable[[Floats, int, int, Floats, int, int], None] = intrinsic(_add_tile)
"""`add_tile(sums, j, k, lines, column, count)` does this with the tile held in registers:

    for line in lines[:count]:
        sums[j : j + 4, k : k + 8] += outer(line[column : column + 4], line[k : k + 8])
"""
