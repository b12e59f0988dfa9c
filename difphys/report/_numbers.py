"""Numbers as text, with no more digits than they deserve."""

import math

_MAX_DIGITS = 6


def with_error(value: float, error: float) -> str:
    """`value ± error`, rounded to the error's second digit; the value alone if it has no error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.{_MAX_DIGITS}g}"
    size, error_size = _exponent(abs(value) or error), _exponent(error)
    digits = size - error_size + 2
    if 1 <= digits <= _MAX_DIGITS and -4 <= size < 6:
        places = 1 - error_size
        return " ± ".join(f"{round(x, places):z.{max(places, 0)}f}" for x in (value, error))
    return f"{value:#.{min(max(digits, 2), _MAX_DIGITS)}g}".removesuffix(".") + f" ± {error:.2g}"


def _exponent(number: float) -> int:
    """The power of ten, after rounding to two digits."""
    return int(f"{number:.1e}".partition("e")[2])
