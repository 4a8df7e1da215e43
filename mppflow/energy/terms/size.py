"""Priors on one object's size and proportions."""

from mppflow.energy.arithmetic import Value, exp
from mppflow.energy.item import Item
from mppflow.energy.jit import formula
from mppflow.energy.term import term


@formula
def _bell(value: Value, mean: Value, spread: Value) -> Value:
    deviation = (value - mean) / spread
    return exp(-deviation * deviation / 2)


@term()
def area(y: Item, mean: Value = 42.0, spread: Value = 20.0) -> Value:
    return -_bell(y.width * y.length, mean, spread)


@term()
def ratio(y: Item, mean: Value = 0.46, spread: Value = 0.1) -> Value:
    return -_bell(y.width / y.length, mean, spread)


@term()
def area_and_ratio(
    y: Item,
    area: Value = 42.0,
    ratio: Value = 0.46,
    area_spread: Value = 20.0,
    ratio_spread: Value = 0.1,
) -> Value:
    of_area = (y.width * y.length - area) / area_spread
    of_ratio = (y.width / y.length - ratio) / ratio_spread
    return -exp(-(of_area * of_area + of_ratio * of_ratio) / 2)
