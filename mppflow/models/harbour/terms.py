"""Terms for boats: how well an outline fits the pixels, and how boats lie side by side."""

from mppflow.energy.item import Item, Pair, measure
from mppflow.energy.ops import Value, acos, exp, log, minimum, relu, where
from mppflow.energy.term import Pooling, term
from mppflow.energy.terms.data import quality

# What `maps.contrast_probe` measures.
HULL, RIM, T_VALUE, FLUX, OFF_BERTH, WAY_OUT, HIGHLIGHT, DETAIL = range(8)
hull_distance = measure(HULL)  # between the greys inside and in the ring, over the threshold
rim_distance = measure(RIM)  # the same for the outermost pixels inside
t_value = measure(T_VALUE)
flux = measure(FLUX)  # the mean gradient inwards across the outline
off_berth = measure(OFF_BERTH)  # radians between its heading and its berth's
water_ahead = measure(WAY_OUT)  # wetness beyond its wetter end, less that all round
highlight = measure(HIGHLIGHT)  # its brightest greys: 0 is the dark class, 1 the bright
detail = measure(DETAIL)  # the gradient along its axis, less that along its outline


@term(is_data=True)
def hull_contrast(y: Item, threshold: Value = 1.0) -> Value:
    """The energy of the contrast between the interior and the ring round it.

    The threshold is in units of the evidence's.
    """
    return quality(hull_distance(y) / threshold)


@term(is_data=True)
def rim_contrast(y: Item, threshold: Value = 1.0) -> Value:
    """The same for the interior's outermost pixels, which a dark cabin does not reach."""
    return quality(rim_distance(y) / threshold)


@term(is_data=True)
def t_test(y: Item, threshold: Value = 6.0) -> Value:
    """Welch's t between the interior and the ring."""
    return quality(t_value(y) / threshold)


@term(is_data=True)
def gradient(y: Item, threshold: Value = 0.4, growth: Value = 0.0) -> Value:
    """By how much the gradient across the outline falls short. A long outline may count more."""
    return (threshold - flux(y)) * exp(growth * log(y.length / 20))


@term(is_data=True)
def way_out(y: Item) -> Value:
    """A reward for water beyond one end, which a stretch of dock or a car on a quay lacks."""
    return -water_ahead(y)


@term(is_data=True)
def dullness(y: Item, enough: Value = 2.67) -> Value:
    """By how much highlights fall short. Hulls have them, and docks are an even grey."""
    return relu(enough - highlight(y))


@term(is_data=True)
def plainness(y: Item, enough: Value = 0.49) -> Value:
    """By how much detail along the deck falls short. A pier is even."""
    return relu(enough - detail(y))


@term(is_data=True)
def hull_template(y: Item) -> Value:
    """A reward for the fit of the evidence's template of a hull."""
    return -y.logit


@term()
def narrowness(y: Item, width: Value = 5.0) -> Value:
    """The log of the factor by which an object is narrower than `width` pixels."""
    return relu(log(width / y.width))


@term()
def proportions(y: Item, ratio: Value = 2.9) -> Value:
    """The squared log of the factor by which length over width misses `ratio`."""
    return log(y.length / (y.width * ratio)) ** 2


@term(2, Pooling.SUM, directed=True)
def abreast(y: Item, z: Item, pair: Pair, tolerance: Value = 0.349, gap: Value = 7.0) -> Value:
    """−1 for each parallel neighbour alongside, unless y lies askew to its berth."""
    squared = tolerance * tolerance
    turn = minimum(acos(abs(y.cos * z.cos + y.sin * z.sin)), tolerance + 0 * pair.dx)
    reward = (1 - (1 + squared) / (1 + turn * turn)) / squared
    is_alongside = abs(pair.distance - (y.width + z.width) / 2) <= gap
    return where(is_alongside & (off_berth(y) <= tolerance), reward, 0 * reward)
