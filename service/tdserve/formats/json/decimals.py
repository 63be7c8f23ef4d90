"""A JSON number to the nearest double, for kernels.

This is Eisel and Lemire's method: the digits are multiplied by the leading 128 bits of a power of
five. Mushtak and Lemire prove that this rounds every number of up to 19 digits correctly.
"""

from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
from numba.extending import intrinsic
from numpy import uint64 as u64
from numpy.typing import NDArray

from tdserve.kernels.compiled import inlined

Text: TypeAlias = NDArray[np.uint8]

EACH_BYTE = 0x0101010101010101
INFINITY = u64(0x7FF << 52)

_ZERO, _POINT, _PLUS, _MINUS, _E = b"0.+-e"
_MOST_DIGITS = 19
_LEAST_POWER, _GREATEST_POWER = -342, 308


def _leading_bits(power: int) -> tuple[int, int]:
    """Of 5 ** power, in two words. A short reciprocal is rounded up, and all else down."""
    five: int = 5 ** abs(power)
    if power < 0:
        five = 2 ** (five.bit_length() + 127) // five + (power >= -27)
    return divmod((five << 128) >> five.bit_length(), 2**64)


_TENS = np.array([10**n for n in range(9)], u64)
_FIVES = np.array([_leading_bits(n) for n in range(_LEAST_POWER, _GREATEST_POWER + 1)], u64)


@inlined
def byte_at(text: Text, at: int) -> int:
    """0 past the end."""
    return text[u64(at)] if at < len(text) else 0


@inlined
def word_at(text: Text, at: int) -> u64:
    """Eight bytes, the first lowest, which the compiler loads as one. All ones near the end."""
    if at + 8 > len(text):
        return ~u64(0)
    word = u64(0)
    for n in range(8):
        word |= u64(text[u64(at + n)]) << u64(8 * n)
    return word


@inlined
def read_number(text: Text, at: int) -> tuple[u64, int]:
    """The double's bits, and where the number ends.

    `INFINITY` stands for one that is malformed, too large, or too close to a tie to call.
    """
    negative = byte_at(text, at) == _MINUS
    start = at + negative
    digits, point = _digits(text, start, u64(0))
    if point == start or (point > start + 1 and byte_at(text, start) == _ZERO):
        return INFINITY, point
    last, places = point, 0
    if byte_at(text, point) == _POINT:
        digits, last = _many_digits(text, point + 1, digits)
        places = last - point - 1
        if not places:
            return INFINITY, last
    exponent, end = _exponent(text, last)
    if end < 0:
        return INFINITY, last
    if point - start + places <= _MOST_DIGITS:
        bits = _nearest(digits, exponent - places)
    else:
        bits = _nearest_to_long(text, start, last, exponent - places)
    is_whole_zero = bits == 0 and end == point  # An integer, so -0 has no sign.
    return bits | u64(negative and bits != INFINITY and not is_whole_zero) << u64(63), end


@inlined
def _digit_at(text: Text, at: int) -> u64:
    """10 or more for any other byte."""
    return u64(byte_at(text, at) - _ZERO)


@inlined
def _digits(text: Text, at: int, value: u64) -> tuple[u64, int]:
    """`value` with a run of digits added to its end, modulo 2⁶⁴, and where the run ends."""
    while _digit_at(text, at) < u64(10):
        value, at = value * u64(10) + _digit_at(text, at), at + 1
    return value, at


@inlined
def _many_digits(text: Text, at: int, value: u64) -> tuple[u64, int]:
    """The same, up to eight at a time: where a fraction ends is hard to predict."""
    while at + 8 <= len(text):
        word = word_at(text, at) ^ u64(_ZERO * EACH_BYTE)
        others = (word | word + u64(6 * EACH_BYTE)) & u64(0xF0 * EACH_BYTE)
        if others:
            count = trailing_zeros(others) >> u64(3)
            padded = word << u64(8) << u64(56) - u64(8) * count
            return value * _TENS[count] + _eight_digits(padded), at + int(np.int64(count))
        value, at = value * _TENS[8] + _eight_digits(word), at + 8
    return _digits(text, at, value)


@inlined
def _eight_digits(word: u64) -> u64:
    """The number that has a digit in each byte."""
    twos = (word * u64(10) + (word >> u64(8))) & u64(0x00FF00FF00FF00FF)
    fours = (twos * u64(100) + (twos >> u64(16))) & u64(0x0000FFFF0000FFFF)
    return (fours * u64(10_000) + (fours >> u64(32))) & u64(0xFFFFFFFF)


@inlined
def _exponent(text: Text, at: int) -> tuple[int, int]:
    """It is 0 where there is none. Its end is -1 where it has no digits, or absurdly many."""
    if byte_at(text, at) | 0x20 != _E:
        return 0, at
    sign = byte_at(text, at + 1)
    start = at + 1 + (sign in (_PLUS, _MINUS))
    size, end = _digits(text, start, u64(0))
    exponent = int(np.int64(size))
    return -exponent if sign == _MINUS else exponent, end if 0 < end - start < 10 else -1


@inlined
def _nearest_to_long(text: Text, start: int, end: int, power: int) -> u64:
    """The number lies between its first 19 significant digits and their successor."""
    digits, dropped = u64(0), 0
    for at in range(start, end):
        digit = _digit_at(text, at)
        if digit < u64(10):
            if digits < u64(10 ** (_MOST_DIGITS - 1)):
                digits = digits * u64(10) + digit
            else:
                dropped += 1
    below = _nearest(digits, power + dropped)
    if dropped and below != _nearest(digits + u64(1), power + dropped):
        return INFINITY
    return below


@inlined
def _nearest(digits: u64, power: int) -> u64:
    """The bits of the double nearest to digits · 10 ** power, with ties going to the even."""
    if digits == 0 or power < _LEAST_POWER:
        return u64(0)
    if power > _GREATEST_POWER:
        return INFINITY
    zeros = leading_zeros(digits)
    digits <<= zeros
    five = u64(power - _LEAST_POWER)
    high, low = _high_word(digits, _FIVES[five, 0]), digits * _FIVES[five, 0]
    if high & u64(0x1FF) == u64(0x1FF):  # Only then can a carry reach the bits that are kept.
        carried = _high_word(digits, _FIVES[five, 1])
        low += carried
        high += u64(low < carried)
    # 54 bits are kept, of which the last decides the rounding. 217,706 / 2¹⁶ is log₂ 10.
    spare = u64(9) + (high >> u64(63))
    kept = high >> spare
    exponent = (217_706 * power >> 16) + 1076 + int(np.int64(spare) - np.int64(zeros))
    if exponent < 0:  # subnormal
        kept, exponent = kept >> u64(min(-exponent, 63)), 0
    elif -4 <= power <= 23 and low <= u64(1) and kept << spare == high and kept & u64(3) == u64(1):
        kept -= u64(1)  # a tie
    # The leading bit adds one to the exponent, and so does a carry out of the rounding.
    bits: u64 = min((u64(exponent) << u64(52)) + (kept + u64(1) >> u64(1)), INFINITY)
    return bits


@intrinsic  # type: ignore[untyped-decorator]
def _high_word(_typing: Any, a: Any, b: Any) -> Any:
    """Of the 128-bit product of two words."""

    def generate(_context: Any, builder: Any, _signature: Any, words: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(word, wide) for word in words))
        return builder.trunc(builder.lshr(product, wide(64)), words[0].type)

    return numba.uint64(numba.uint64, numba.uint64), generate
