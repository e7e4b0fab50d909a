"""Numbers as a person would write them, with no more digits than are known."""

import math

_WORDS = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_MOST_DIGITS = 6


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _written(value: float, place: int, *, trim: bool) -> str:
    """`value` to the nearest 10 ** place."""
    value = round(value, -place) + 0.0  # the sum turns -0 into 0
    unit, word = next((pair for pair in _WORDS if abs(value) >= pair[0]), (1.0, ""))
    if value and not 1e-5 <= abs(value) < 1e15:
        figures, power = f"{value:.{max(_exponent(value) - place, 0)}e}".split("e")
        word = f"e{power}"
    else:
        figures, word = f"{value / unit:,.{max(_exponent(unit) - place, 0)}f}", word and f" {word}"
    return (figures.rstrip("0").rstrip(".") if trim and "." in figures else figures) + word


def amount(value: float, digits: int = 3) -> str:
    """As in 4.83 million, 14,700 or 0.0155."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    return _written(float(value), _exponent(value) - digits + 1, trim=True)


def rounded_to(value: float, uncertainty: float) -> str:
    """To the second digit of `uncertainty`, such as half an interval. Two digits always remain."""
    if not math.isfinite(value) or value == 0:
        return amount(value)
    if not 0 < uncertainty < math.inf:
        return amount(value, _MOST_DIGITS if uncertainty == 0 else 3)
    place = min(_exponent(uncertainty), _exponent(value)) - 1
    return _written(float(value), max(place, _exponent(value) - _MOST_DIGITS + 1), trim=False)


def with_interval(middle: float, lower: float, upper: float) -> tuple[str, str, str]:
    """The three, each rounded to the nearer end's distance from the middle."""
    gaps = [gap for gap in (abs(middle - lower), abs(upper - middle)) if gap != 0]
    nearer = min(gaps, default=0.0)
    return rounded_to(middle, nearer), rounded_to(lower, nearer), rounded_to(upper, nearer)


def estimate(middle: float, lower: float, upper: float, interval: str = "") -> str:
    """As in 4.83 million (4.61 million to 5.07 million). `interval` goes before the ends."""
    figure, low, high = with_interval(middle, lower, upper)
    return f"{figure} ({interval}{' ' * bool(interval)}{low} to {high})"
