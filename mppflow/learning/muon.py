"""The Muon optimiser (Jordan et al., 2024) for convolution kernels.

torch's own takes matrices only, and works in bfloat16, which many CPUs emulate very slowly.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, WEIGHT_DECAY = 0.95, 0.05
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class Muon(torch.optim.Optimizer):
    def __init__(self, kernels: Iterable[Tensor]) -> None:
        super().__init__(kernels, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        rate = self.param_groups[0]["lr"]
        for kernel in self.param_groups[0]["params"]:
            mean = self.state[kernel].setdefault("mean", torch.zeros_like(kernel))
            mean.lerp_(kernel.grad, 1 - MOMENTUM)
            matrix = kernel.grad.lerp(mean, MOMENTUM).reshape(len(kernel), -1)
            # This size of step lets one rate serve Muon and AdamW alike.
            size = 0.2 * max(matrix.shape) ** 0.5
            kernel.mul_(1 - rate * WEIGHT_DECAY)
            kernel.sub_(_orthogonalised(matrix).view(kernel.shape), alpha=rate * size)


def _orthogonalised(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T.contiguous()
    a, b, c = NEWTON_SCHULZ
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix
