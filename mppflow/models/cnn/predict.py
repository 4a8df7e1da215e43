"""Running a trained network on a window of a scene.

`torch.compile` is not used, since it would need a compiler on each worker. Nor are NNPACK's
Winograd convolutions, whose rounding depends on where a window starts.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from mppflow.energy.maps import COST_STEP, FLOOR, SparseMaps
from mppflow.models.cnn.unet import Features, UNet, has_fast_bfloat16
from mppflow.models.cnn.windows import NORMALISATION_RADIUS, RECEPTIVE_RADIUS, maps_of_image
from mppflow.shapes import Window

SITES_AT_ONCE = 16384


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Run torch on one thread: it picks kernels by their number, and those round differently."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class Predictor:
    """Runs a network on one device. With `tuned`, it changes the network in place for speed."""

    def __init__(
        self, network: UNet, device: str = "cpu", tuned: bool = True, floor: float = FLOOR
    ) -> None:
        self.device, self._floor = torch.device(device), floor
        low_precision = tuned and has_fast_bfloat16(self.device)
        dtype = torch.bfloat16 if low_precision else torch.float32
        self._layout = torch.channels_last if tuned else torch.contiguous_format
        network.eval().requires_grad_(False)
        if tuned:
            _fold_batch_norms(network)
        self._network = network.to(self.device, dtype, memory_format=self._layout)  # type: ignore[call-overload]

    @on_one_thread()
    def centre_logits(self, pixels: NDArray[np.uint8]) -> tuple[Tensor, Features]:
        """Return the logits (h, w) and features of pixels (h, w, 3), in multiples of the stride."""
        with torch.no_grad():
            image = torch.from_numpy(pixels).to(self.device).float().div_(255)
            image = image[None].permute(0, 3, 1, 2).contiguous(memory_format=self._layout)
            logits, features = self._network(image)
        return logits[0], features

    def sites(
        self, pixels: NDArray[np.uint8], valid: NDArray[np.bool_], window: Window, keep: Window
    ) -> SparseMaps:
        """The maps inside `keep`, as tensors on the device, from pixels that cover `window`."""
        return self.sites_from(*self.centre_logits(pixels), valid, window, keep)

    @on_one_thread()
    def sites_from(
        self,
        logits: Tensor,
        features: Features,
        valid: NDArray[np.bool_],
        window: Window,
        keep: Window,
    ) -> SparseMaps:
        """As `sites`, from the results of `centre_logits`."""
        area = keep.slices_in(window)
        logits = logits[area].float()
        if not valid[area].all():
            logits = logits.masked_fill(torch.from_numpy(~valid[area]).to(self.device), FLOOR)
        above = logits > self._floor
        above = above[::2] | above[1::2]
        row, column = (above[:, ::2] | above[:, 1::2]).nonzero().T
        by_site = logits.reshape(keep.height // 2, 2, keep.width // 2, 2)[row, :, column, :]
        places = torch.stack([2 * column + keep.left, 2 * row + keep.top], dim=1).int()
        row, column = row + area[0].start // 2, column + area[1].start // 2
        costs, classes = [], []
        for at in zip(row.split(SITES_AT_ONCE), column.split(SITES_AT_ONCE), strict=True):
            marks, class_logits = self._network.marks(features, torch.zeros_like(at[0]), *at)
            costs.append(marks.div_(-COST_STEP).round_().clamp_(max=255).to(torch.uint8))
            if class_logits is not None:
                classes.append(class_logits[:, :-1].log_softmax(dim=1))
        maps = SparseMaps(places, by_site.clamp(min=FLOOR), torch.cat(costs))
        return maps._replace(classes=torch.cat(classes)) if classes else maps

    def sites_of_image(self, pixels: NDArray[np.uint8]) -> SparseMaps:
        """The maps of a whole image in memory, on the host."""
        radius = RECEPTIVE_RADIUS + NORMALISATION_RADIUS * self._network.normalises
        return maps_of_image(self.sites, pixels, radius)


def _fold_batch_norms(network: nn.Module) -> None:
    for block in list(network.modules()):
        if isinstance(block, nn.Sequential) and isinstance(block[1], nn.BatchNorm2d):
            assert isinstance(block[0], nn.Conv2d)
            block[0], block[1] = fuse_conv_bn_eval(block[0], block[1]), nn.Identity()
