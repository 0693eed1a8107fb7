"""Hides single rows of a CountSketch or SRHT under a Gaussian sketch of the same design.

Those operators add rows with signs, so their output keeps arithmetic traces that leverage does not
measure: the parity of every integer column's total, and lone values wherever some combination of the
columns is sparse. The release is therefore sqrt(1 - s) PA + sqrt(s) GA, which still has E[P'P] = I and
the same second moments. In units of the Gaussian part's noise, a row of leverage h then moves it by
sqrt(m h (1 - s) / s), even for someone who knows P. The share s = mh / (1 + mh) makes that 1.
"""

import math

from sketchvault.sketching.blocks import Floats
from sketchvault.sketching.factor import gaussian_from_factor
from sketchvault.sketching.keystream import derive_key


def gaussian_share(max_leverage: float, size: int) -> float:
    return size * max_leverage / (1 + size * max_leverage)


def blend(sketch: Floats, factor: Floats, max_leverage: float, key: bytes) -> None:
    """Rewrite `sketch` in place. `factor` is R, with R'R = A'A."""
    share = gaussian_share(max_leverage, len(sketch))
    sketch *= math.sqrt(1 - share)
    sketch += gaussian_from_factor(math.sqrt(share) * factor, len(sketch), derive_key(key, "blend", b""))
