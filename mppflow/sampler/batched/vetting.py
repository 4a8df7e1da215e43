"""A trial of a user's own term, whose mistakes would otherwise give wrong results in silence."""

import numpy as np
import torch
from torch import Tensor

from mppflow.energy.energy import WeightedTerm
from mppflow.energy.item import MEASURES, Item
from mppflow.energy.tensors import pair_values, triple_values
from mppflow.energy.term import Pooling
from mppflow.errors import ModelError
from mppflow.sampler.batched.maps import Device, on_device
from mppflow.sampler.batched.world import table_of
from mppflow.shapes.marks import MarkRanges

_SHAPE = (8, 16)  # of the made-up objects; the sampler's batches have several axes too


@torch.no_grad()
def vet(entry: WeightedTerm, ranges: MarkRanges, device: Device) -> None:
    if fault := _fault(entry, ranges, device):
        raise ModelError(f"the term '{entry.name}' {fault}")


def _fault(entry: WeightedTerm, ranges: MarkRanges, device: Device) -> str | None:
    side = min(entry.radius, ranges.max_length)
    low = (0, 0, ranges.min_width, ranges.min_length, 0, -2, 0, 0, 0)
    high = (side, side, ranges.max_width, ranges.max_length, np.pi, 2, 4, 4, 4)
    rows = np.random.default_rng(0).uniform(low, high, (3, *_SHAPE, 9))
    rows = np.concatenate([rows, np.ones((3, *_SHAPE, 1 + MEASURES))], -1)
    y, a, b = (Item(*table_of(each)) for each in on_device(device, rows))
    parameters = on_device(device, entry.parameters)
    try:
        if entry.term.objects == 1:
            value = swapped = entry.term.formula(y, *parameters)
            near = y.x >= 0
        elif entry.term.objects == 2:
            value, near = pair_values(entry, y, a, parameters)
            swapped = value if entry.term.directed else pair_values(entry, a, y, parameters)[0]
        else:
            value, near = triple_values(entry, y, a, b, parameters)
            swapped = triple_values(entry, y, b, a, parameters)[0]
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise ModelError(
            f"the term '{entry.name}' fails on tensors of objects ({cause}); "
            "write it in elementwise torch operations, with a default for each parameter"
        ) from error

    if not (isinstance(value, Tensor) and value.is_floating_point() and value.shape == _SHAPE):
        return "must return a tensor of floats, shaped as its objects' fields; try .double()"
    value, swapped = value[near], swapped[near]
    if not value.isfinite().all():
        return "is not always finite; forbid with a large value instead"
    if not ((value - swapped).abs() <= 1e-5 * (1 + value.abs())).all():
        return "changes when its last two objects swap; make it directed, or symmetric"
    if entry.term.objects == 2 and entry.term.pooling == Pooling.SATURATED and (value < 0).any():
        return "is negative, which Pooling.SATURATED does not allow; put the sign in its weight"
    return None
