"""The choice among the path sums of one counted rank. Only its size and the device count."""

from jaxtos._jax.device import current_device
from jaxtos._paths.banded import BandedSum
from jaxtos._paths.counting import CountSum
from jaxtos._paths.extreme import ExtremeSum
from jaxtos._paths.many.tilted_sum import TiltedSum

MOST_STATES = 250_000_000  # the pivot method keeps three floats for each: 3 GB in float32
# Measured on a CPU. With fewer components, the band runs as quickly. With fewer states, it takes under
# 0.1 s, and compiles seconds sooner.
_MOST_CHAINED = 4096
_MOST_BANDED = 2**22


def kind_of_sum(n: int, depth: int) -> type[CountSum]:
    """Returns the class of path sum for the rank that is `depth` from the nearer end of n components."""
    is_too_long = n > current_device().longest_scan
    if depth == 1:
        return ExtremeSum if is_too_long or n > _MOST_CHAINED else BandedSum
    is_too_wide = depth > TiltedSum.states(depth) and n * depth > _MOST_BANDED
    fits = n * TiltedSum.states(depth) <= MOST_STATES  # or else a band may, if it is shallow
    return TiltedSum if (is_too_long and fits) or is_too_wide else BandedSum
