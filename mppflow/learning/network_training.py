"""The training loop of the network, which resumes exactly from its checkpoint."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from mppflow.learning.muon import Muon
from mppflow.learning.network_loss import network_loss, targets_of
from mppflow.learning.patches import SIDE, Patch, PatchSource, Place
from mppflow.network.unet import UNet, has_fast_bfloat16
from mppflow.shapes.marks import MarkRanges

BATCH = 12
WARM_UP_STEPS = 60
HARD_ERROR = 0.45


class NetworkTrainer:
    def __init__(
        self,
        network: UNet,
        patches: PatchSource,
        ranges: MarkRanges,
        steps: int,
        rate: float = 4e-3,
        seed: int = 0,
        device: str = "cpu",
        is_round: bool = False,
    ) -> None:
        self.device = torch.device(device)
        self.network = network.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.patches, self.ranges, self.is_round = patches, ranges, is_round
        self.steps, self.rate, self.seed = steps, rate, seed
        self.step = 0
        kernels = [
            module.weight
            for module in network.modules()
            if isinstance(module, nn.Conv2d) and module.bias is None
        ]
        others = [p for p in network.parameters() if not any(p is k for k in kernels)]
        self._optimisers: list[torch.optim.Optimizer] = [
            Muon(kernels),
            torch.optim.AdamW(others, weight_decay=0.0, betas=(0.9, 0.99)),
        ]

    def run(self) -> Iterator[float]:
        """Train to the last step, yielding each step's loss."""
        while self.step < self.steps:
            loss = self._take_step()
            self.step += 1
            yield loss

    def _take_step(self) -> float:
        rng = np.random.default_rng([self.seed, self.step])
        batch = [self.patches.draw(rng) for _ in range(BATCH)]
        pixels = torch.from_numpy(np.stack([patch.pixels for patch in batch]))
        targets = targets_of(batch, self.ranges, self.device, self.is_round)
        self.network.train().zero_grad()
        with torch.autocast(self.device.type, torch.bfloat16, has_fast_bfloat16(self.device)):
            loss, error = network_loss(
                self.network, pixels.to(self.device).permute(0, 3, 1, 2), targets
            )
        loss.backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        ramp = min((self.step + 1) / WARM_UP_STEPS, 1.0, 1.25 * (1 - self.step / self.steps))
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = self.rate * ramp
            optimiser.step()
        self._remember_hard_places(batch, error)
        return loss.item()

    def _remember_hard_places(self, batch: list[Patch], error: Tensor) -> None:
        worst, where = error.flatten(1).max(dim=1)
        for patch, size, index in zip(batch, worst.tolist(), where.tolist(), strict=True):
            if size > HARD_ERROR:
                place = patch.place_of(index % SIDE, index // SIDE)
                height, width = self.patches.examples[place.example].pixels.shape[:2]
                if 0 <= place.x < width and 0 <= place.y < height:
                    self.patches.hard_places.append(place)

    def save(self, path: Path) -> None:
        state = {
            "step": self.step,
            "network": self.network.state_dict(),
            "optimisers": [optimiser.state_dict() for optimiser in self._optimisers],
            "hard_places": [tuple(place) for place in self.patches.hard_places],
        }
        partial = path.with_suffix(".partial")
        torch.save(state, partial)
        os.replace(partial, path)

    def resume(self, path: Path) -> None:
        state = torch.load(path, map_location=self.device, weights_only=True)
        self.step = state["step"]
        self.network.load_state_dict(state["network"])
        for optimiser, saved in zip(self._optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)
        self.patches.hard_places.extend(Place(*place) for place in state["hard_places"])
