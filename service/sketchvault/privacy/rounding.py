"""Coarse forms of counts, for wherever the exact count must not show."""


def _second_digit(count: int) -> int:
    return int(10 ** max(len(str(count)) - 2, 0))


def round_two_digits(count: int) -> int:
    unit = _second_digit(count)
    return (count + unit // 2) // unit * unit


def floor_two_digits(count: int) -> int:
    return count - count % _second_digit(count)


def floor_power_of_two(count: int) -> int:
    return 1 << (count.bit_length() - 1) if count else 0
