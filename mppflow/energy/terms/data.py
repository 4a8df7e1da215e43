"""How well one object fits the image, according to the network."""

from mppflow.energy.arithmetic import Value, softplus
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
