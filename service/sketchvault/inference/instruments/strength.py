"""Whether instruments are weak, and what size would mend that."""

import math
from dataclasses import dataclass

from scipy import special

from sketchvault.inference.system import System

STRONG_F = 10.0
_DOUBT = 0.05
_CAUTION = 0.125
_SUCCESS = 0.8


@dataclass(frozen=True)
class Weakness:
    """The warning for weak instruments."""

    warning: str
    size_needed: int | None


def weakness(
    system: System, f_statistic: float, name: str, *, has_set: bool, full_f: float | None = None
) -> Weakness | None:
    """Judge an F statistic by the usual rule of thumb. None if the instruments are strong.

    `full_f` is a DP sketch's estimate of the full data's F.
    """
    if not f_statistic < STRONG_F:
        return None
    advice, size = _mend(system, f_statistic, STRONG_F)
    if full_f is not None and full_f >= STRONG_F:
        advice = f"A larger epsilon or size may mend it: the full data's F is estimated at {full_f:.3g}."
    instead = "; use the Anderson-Rubin set" if has_set else ""
    return Weakness(
        f"Weak instruments: the {name} is {f_statistic:.3g}, under {STRONG_F:g}. The estimate may be "
        f"biased toward OLS and its intervals too narrow{instead}. {advice}",
        size,
    )


def doubt(system: System, f_statistic: float, name: str, critical_value: float, *, has_set: bool) -> str:
    """The warning for an F that meets the rule of thumb but not Stock and Yogo's test."""
    instead = "; prefer the Anderson-Rubin set" if has_set else ""
    return (
        f"The instruments may be weak: the {name} is {f_statistic:.3g}, under Stock and Yogo's "
        f"{critical_value:g}. If the endogeneity is strong, a 95% interval may cover less than 90% of the "
        f"time{instead}. {_mend(system, f_statistic, critical_value)[0]}"
    )


def _mend(system: System, f_statistic: float, wanted: float) -> tuple[str, int | None]:
    """F exceeds its value under no identification by an amount that grows in proportion to the size."""
    sample, count = system.sample, len(system.model.instruments)
    if sample.kind == "full":
        return "These are the full data, so no size would mend it.", None
    if sample.noise is not None:
        return "A larger size or epsilon helps only as far as the full data's instruments are strong.", None
    if (sample.fraction or 0) > 1:
        return "The sketch is larger than its data, so no size would mend it.", None
    df = count - len(system.model.endogenous) + 1
    floor = df / count
    is_measured = special.chdtrc(df, count * f_statistic) < _DOUBT
    if is_measured:
        excess = f_statistic - floor
    else:
        # Indistinguishable from no strength at all, so only an upper confidence bound says anything.
        # The statistic is not let under its mean, where that bound would collapse to zero.
        excess = float(special.chndtrinc(max(count * f_statistic, df), df, _DOUBT)) / count
    if sample.fraction is not None:
        full = excess / sample.fraction + (floor if sample.is_subsample else 0.0)
        if full < wanted:
            about = "about" if is_measured else "at most about"
            digits = 2 if full < STRONG_F else 3
            return f"No size would mend it: on the full data it would be {about} {full:.{digits}g}.", None
    size = _safe_size(sample.size, count * f_statistic, count * wanted, df) if is_measured else None
    if size is None or size > (sample.rows or math.inf):
        least = math.ceil(sample.size * (wanted - floor) / excess)
        if is_measured:
            return f"A size of {least:,} might mend it, but none up to the number of rows is sure to.", None
        return (
            f"This sketch is too small to tell whether any size would mend it; none under {least:,} would.",
            None,
        )
    proviso = ", if the data has more rows than that" if sample.rows is None else ""
    return size_advice(size) + f"{proviso}.", size


def size_advice(size: int) -> str:
    return f"A size of about {size:,} would mend it four times in five"


def _safe_size(size: int, statistic: float, wanted: float, df: int) -> int:
    """The size at which a non-central chi-squared statistic passes `wanted` four times in five.

    Its non-centrality grows with the size, from a lower confidence bound: this sketch may have been lucky.
    """
    present = float(special.chndtrinc(statistic, df, 1 - _CAUTION))
    needed = float(special.chndtrinc(wanted, df, 1 - _SUCCESS))
    return math.ceil(size * needed / present)
