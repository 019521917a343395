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

NEW_LINE = ord("\n")
RETURN = ord("\r")
SPACE = ord(" ")
_TAB = ord("\t")
_ZERO = ord("0")
_DOT = ord(".")
_MINUS = ord("-")
_PLUS = ord("+")
_E = ord("e")
_LOWER_CASE = 32  # the bit that makes a capital letter small

# So many digits always fit in 64 bits, and so many in a double.
_MOST_DIGITS = 19
MOST_EXACT_DIGITS = 15
_LARGEST_EXPONENT = 280
_EXACT_TENS = 10.0 ** np.arange(23)


def _power_of_ten(exponent: int) -> tuple[int, int]:
    """Return its leading 64 bits, and the power of two that those are short of."""
    scaled = (10 ** max(exponent, 0) << 1100) // 10 ** max(-exponent, 0)
    spare = scaled.bit_length() - 64
    return scaled >> spare, spare - 1100


_POWERS = [_power_of_ten(power) for power in range(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 1)]
_LEADING_BITS = np.array([bits for bits, _ in _POWERS], np.uint64)
_POWER_OF_TWO = np.array([twos for _, twos in _POWERS])


class Numbers(NamedTuple):
    """Room for the numbers of a text. Words that a scanner cannot read are deferred to Python."""

    values: np.ndarray
    deferred: np.ndarray  # (word, 3): its place in `values`, and its start and stop in the text
    n_deferred: np.ndarray  # one number

    @classmethod
    def room_for(cls, count: int) -> "Numbers":
        return cls(np.empty(count), np.empty((count, 3), np.int64), np.zeros(1, np.int64))

    def finish(self, text: bytes) -> np.ndarray:
        """Read the deferred words, and return all values. Raise ValueError if one is no number."""
        for place, first, stop in self.deferred[: self.n_deferred[0]].tolist():
            # Python alone would take 1_0 for a number.
            self.values[place] = float(text[first:stop].replace(b"_", b"?"))
        return self.values


def as_array(text: bytes) -> np.ndarray:
    """Return a text as a scanner takes it."""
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
    """Keep each word as a number, and return how many there are."""
    count = 0
    at = 0
    while at < len(text):
        if not is_space(text[unsigned(at)]):
            first = at
            value, at, _ = scan_number(text, first)
            # A word that goes on beyond its number is deferred.
            while not is_space(text[unsigned(at)]):
                value = np.nan
                at += 1
            keep_number(numbers, count, value, first, at)
            count += 1
        at += 1
    return count


@inline
def is_space(byte: int) -> bool:
    return byte == SPACE or _TAB <= byte <= RETURN


@inline
def keep_number(numbers: Numbers, place: int, value: float, first: int, stop: int) -> None:
    """Put a value at its place. If it is NaN, defer the word text[first:stop]."""
    numbers.values[place] = value
    if math.isnan(value):
        word = numbers.deferred[numbers.n_deferred[0]]
        word[0] = place
        word[1] = first
        word[2] = stop
        numbers.n_deferred[0] += 1


@inline
def scan_number(text: np.ndarray, at: int) -> tuple[float, int, bool]:
    """Return a number or NaN, where its characters end, and whether it has only digits."""
    sign = -1.0 if text[unsigned(at)] == _MINUS else 1.0
    first = at + (sign < 0)
    digits, at = scan_digits(text, first, np.uint64(0))
    n_digits = at - first
    if text[unsigned(at)] != _DOT and text[unsigned(at)] | _LOWER_CASE != _E:
        value = sign * np.int64(digits) if 0 < n_digits <= MOST_EXACT_DIGITS else np.nan
        return value, at, True

    # The number is digits * 10**exponent.
    exponent = 0
    if text[unsigned(at)] == _DOT:
        after_point = at + 1
        # Leading zeros, as in 0.001, take no room among the digits.
        is_zero_so_far = digits == 0 and n_digits < _MOST_DIGITS
        first = after_point
        while is_zero_so_far and text[unsigned(first)] == _ZERO:
            first += 1
        digits, at = scan_digits(text, first, digits)
        exponent = after_point - at
        n_written = n_digits + at - after_point
        n_digits = max(at - first, min(n_written, 1)) if is_zero_so_far else n_written

    if text[unsigned(at)] | _LOWER_CASE == _E:
        mark = text[unsigned(at + 1)]
        first = at + 1 + (mark in (_MINUS, _PLUS))
        power, at = scan_digits(text, first, np.uint64(0))
        if not 0 < at - first < 4:
            return np.nan, at, False
        exponent += int(np.int64(power)) * (-1 if mark == _MINUS else 1)

    is_plain = 0 < n_digits <= _MOST_DIGITS and abs(exponent) <= _LARGEST_EXPONENT
    value = sign * _rounded(digits, exponent) if is_plain else np.nan
    return value, at, False


@inline
def scan_digits(text: np.ndarray, at: int, digits: np.uint64) -> tuple[np.uint64, int]:
    """Append digits to a whole number, which may overflow. Return it, and where they end."""
    while True:
        digit = np.uint64(text[unsigned(at)]) - np.uint64(_ZERO)
        if digit > np.uint64(9):
            return digits, at
        digits = digits * np.uint64(10) + digit
        at += 1


@inline
def _rounded(digits: np.uint64, exponent: int) -> float:
    """Return the double nearest to digits * 10**exponent, or NaN if that is too close to call."""
    # Clinger: the product or quotient of two exact doubles is correctly rounded.
    if digits <= np.uint64(1 << 53) and abs(exponent) < len(_EXACT_TENS):
        power = _EXACT_TENS[abs(exponent)]
        return float(np.int64(digits) * power if exponent > 0 else np.int64(digits) / power)
    if digits == 0:
        return 0.0

    # Eisel and Lemire: multiply by the power's leading 64 bits, and keep 53 of the product's.
    entry = exponent + _LARGEST_EXPONENT
    shift = leading_zeros(digits)
    product = high_product(digits << np.uint64(shift), _LEADING_BITS[entry])
    n_dropped = 11 - leading_zeros(product)
    kept = np.int64(product >> np.uint64(n_dropped))
    dropped = np.int64(product - (np.uint64(kept) << np.uint64(n_dropped)))
    above_half = dropped - (1 << (n_dropped - 1))
    # The true product is less than 2 above this one, which matters only just below a half.
    if -1 <= above_half <= 0:
        return np.nan
    twos = 64 + n_dropped - shift + _POWER_OF_TWO[entry]
    scale = np.int64((twos + 1023) << 52).view(np.float64)
    return float((kept + (above_half > 0)) * scale)
