"""Every pair that the product must pass. Each file has the pairs that try one part of it."""

from audit.experiment import Pair
from audit.pairs import absorbing, arithmetic, projections, scores, tempering

PAIRS: tuple[Pair, ...] = (
    *tempering.PAIRS,
    *arithmetic.PAIRS,
    *projections.PAIRS,
    *absorbing.PAIRS,
    *scores.PAIRS,
)
