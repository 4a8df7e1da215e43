"""How well one object fits the image, according to the network."""

from mppflow.energy.arithmetic import Value, log, softplus
from mppflow.energy.item import Item
from mppflow.energy.term import term


@term(is_data=True)
def position(y: Item, threshold: Value = 0.0) -> Value:
    return softplus(threshold - y.logit)


@term(is_data=True)
def width(y: Item) -> Value:
    return y.width_cost


@term(is_data=True)
def length(y: Item) -> Value:
    return y.length_cost


@term(is_data=True)
def angle(y: Item) -> Value:
    return y.angle_cost


@term(is_data=True)
def looks(
    y: Item,
    bias: Value = 0.0,
    logit: Value = 0.0,
    width_cost: Value = 0.0,
    length_cost: Value = 0.0,
    angle_cost: Value = 0.0,
    width: Value = 0.0,
    length: Value = 0.0,
) -> Value:
    """One unit of a small network over an object's readings, each measured from a usual value."""
    doubts = (
        width_cost * (y.width_cost - 1.5)
        + length_cost * (y.length_cost - 1.5)
        + angle_cost * (y.angle_cost - 1.5)
    )
    size = width * log(y.width / 4) + length * log(y.length / 10)
    return softplus(bias + logit * y.logit + doubts + size)
