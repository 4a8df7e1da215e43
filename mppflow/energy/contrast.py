"""How unlike two sets of pixels are, and the energy that this earns."""

from mppflow.energy.arithmetic import Value, exp, log, relu, sqrt, where
from mppflow.energy.jit import formula


@formula
def separation(mean: Value, variance: Value, other_mean: Value, other_variance: Value) -> Value:
    """Bhattacharyya's distance, but for a root that makes it grow with the image's gain."""
    spread = variance + other_variance
    unlike = log(2 * sqrt(variance * other_variance) / spread) / 2
    return (mean - other_mean) ** 2 / (4 * sqrt(spread)) - unlike


@formula
def quality(ratio: Value) -> Value:
    """Of a contrast over its threshold: 1 at 0, 0 at 1, and towards −1 beyond."""
    return where(ratio < 1, 1 - (relu(ratio) + 1e-30) ** (1 / 3), exp(-(ratio - 1) / 3) - 1)
