"""Decimal numbers, correctly rounded. The few that are hard to round are left to Python."""

import math
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import (
    high_product,
    inline,
    kernel,
    leading_zeros,
    unsigned,
)

_MOST_DIGITS, _REACH = 19, 280
_EXACT_TENS = 10.0 ** np.arange(23)
_ZERO, _DOT, _MINUS, _PLUS, _E = b"0.-+e"
NEW_LINE, RETURN, _TAB, SPACE = b"\n\r\t "


def _power_of_ten(exponent: int) -> tuple[int, int]:
    """Return its leading 64 bits, and the power of two that those are short of."""
    scaled = (10 ** max(exponent, 0) << 1100) // 10 ** max(-exponent, 0)
    spare = scaled.bit_length() - 64
    return scaled >> spare, spare - 1100


_POWERS = [_power_of_ten(exponent) for exponent in range(-_REACH, _REACH + 1)]
_LEADING = np.array([bits for bits, _ in _POWERS], np.uint64)
_TWOS = np.array([twos for _, twos in _POWERS])


class Numbers(NamedTuple):
    """Room for the numbers of a text."""

    values: np.ndarray
    left: np.ndarray  # for each word that is left to Python: its place in `values`, and its ends
    n_left: np.ndarray  # one number

    @classmethod
    def room_for(cls, count: int) -> "Numbers":
        return cls(np.empty(count), np.empty((count, 3), np.int64), np.zeros(1, np.int64))

    def finish(self, text: bytes) -> np.ndarray:
        """Read the words that were left. Raise ValueError if one is no number."""
        for place, first, stop in self.left[: self.n_left[0]].tolist():
            self.values[place] = float(text[first:stop].replace(b"_", b"?"))
        return self.values


def as_array(text: bytes) -> np.ndarray:
    if not text.endswith(b"\n") or len(text) >= 1 << 31:
        raise ValueError("a scanner needs whole lines, and under 2 GB of them")
    return np.frombuffer(text, np.uint8)


def parse_words(text: bytes) -> np.ndarray:
    """Read numbers that white space parts. Raise ValueError at any other word."""
    numbers = Numbers.room_for(len(text) // 2 + 1)
    count = _scan_words(as_array(text), numbers)
    return numbers.finish(text)[:count]


@kernel
def _scan_words(text: np.ndarray, numbers: Numbers) -> int:
    at = count = 0
    while at < len(text):
        if not is_space(text[unsigned(at)]):
            first, (value, at, _) = at, scan_number(text, at)
            while not is_space(text[unsigned(at)]):
                value, at = np.nan, at + 1
            keep_number(numbers, count, value, first, at)
            count += 1
        at += 1
    return count


@inline
def is_space(byte: int) -> bool:
    return byte == SPACE or _TAB <= byte <= RETURN


@inline
def keep_number(numbers: Numbers, place: int, value: float, first: int, stop: int) -> None:
    numbers.values[place] = value
    if math.isnan(value):
        left = numbers.left[numbers.n_left[0]]
        left[0], left[1], left[2] = place, first, stop
        numbers.n_left[0] += 1


@inline
def scan_number(text: np.ndarray, at: int) -> tuple[float, int, bool]:
    """Return a number or NaN, where its characters end, and whether it has only digits."""
    sign = -1.0 if text[unsigned(at)] == _MINUS else 1.0
    first = at + (sign < 0)
    digits, at = scan_digits(text, first, np.uint64(0))
    if text[unsigned(at)] != _DOT and text[unsigned(at)] | 32 != _E:
        return (sign * np.int64(digits) if 0 < at - first < 16 else np.nan), at, True
    count, exponent = at - first, 0
    if text[unsigned(at)] == _DOT:
        point = first = at + 1
        while digits == 0 and count < _MOST_DIGITS and text[unsigned(first)] == _ZERO:
            first += 1
        is_zero = digits == 0 and count < _MOST_DIGITS
        digits, at = scan_digits(text, first, digits)
        exponent = point - at
        count = max(at - first, min(count + at - point, 1)) if is_zero else count + at - point
    if text[unsigned(at)] | 32 == _E:
        mark = text[unsigned(at + 1)]
        first = at + 1 + (mark in (_MINUS, _PLUS))
        power, at = scan_digits(text, first, np.uint64(0))
        count *= 0 < at - first < 4
        exponent += int(np.int64(power)) * (-1 if mark == _MINUS else 1)
    is_plain = 0 < count <= _MOST_DIGITS and abs(exponent) <= _REACH
    return (sign * _rounded(digits, exponent) if is_plain else np.nan), at, False


@inline
def scan_digits(text: np.ndarray, at: int, digits: np.uint64) -> tuple[np.uint64, int]:
    while True:
        digit = np.uint64(text[unsigned(at)]) - np.uint64(_ZERO)
        if digit > np.uint64(9):
            return digits, at
        digits, at = digits * np.uint64(10) + digit, at + 1


@inline
def _rounded(digits: np.uint64, exponent: int) -> float:
    """Two exact doubles give a rounded product (Clinger). Else use 64 bits (Eisel and Lemire)."""
    if digits <= np.uint64(1 << 53) and abs(exponent) < len(_EXACT_TENS):
        power = _EXACT_TENS[abs(exponent)]
        return float(np.int64(digits) * power if exponent > 0 else np.int64(digits) / power)
    if digits == 0:
        return 0.0
    shift = leading_zeros(digits)
    product = high_product(digits << np.uint64(shift), _LEADING[exponent + _REACH])
    spare = 11 - leading_zeros(product)
    kept = np.int64(product >> np.uint64(spare))
    # The true product is less than 2 above this one, which matters only just below a half.
    excess = np.int64(product - (np.uint64(kept) << np.uint64(spare))) - (1 << (spare - 1))
    if -1 <= excess <= 0:
        return np.nan
    twos = 64 + spare - shift + _TWOS[exponent + _REACH]
    return float((kept + (excess > 0)) * np.int64((twos + 1023) << 52).view(np.float64))
