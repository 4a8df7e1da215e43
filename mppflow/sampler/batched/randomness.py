"""SplitMix64 on tensors: a number depends on its key alone, not on the batch or the device."""

import torch
from torch import Tensor

# As signed integers, whose products wrap round in the same way.
_GOLDEN, _FIRST, _SECOND = (
    word - 2**64 for word in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def _high_bits(value: Tensor, dropped: int) -> Tensor:
    return (value >> dropped) & (2 ** (64 - dropped) - 1)


def keyed(keys: Tensor | int, words: Tensor) -> Tensor:
    value = words * _GOLDEN + keys
    value = (value ^ _high_bits(value, 30)) * _FIRST
    value = (value ^ _high_bits(value, 27)) * _SECOND
    return value ^ _high_bits(value, 31)


def uniform(keys: Tensor, count: int) -> Tensor:
    """(…, count) numbers in (0, 1) for keys (…)."""
    words = keyed(keys[..., None], torch.arange(1, count + 1, device=keys.device))
    return (_high_bits(words, 12).double() + 0.5) * 2.0**-52
