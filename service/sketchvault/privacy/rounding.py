"""Coarse forms of counts, for wherever the exact count must not show."""


def _second_digit(count: int) -> int:
    return int(10 ** max(len(str(count)) - 2, 0))


def round_two_digits(count: int) -> int:
    """Under 100 two digits would be the count itself, so it goes to a multiple of ten, and never to 0."""
    unit = max(_second_digit(count), 10)
    return max((count + unit // 2) // unit, 1) * unit
