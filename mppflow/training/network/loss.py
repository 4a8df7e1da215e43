"""The network's targets for a batch of patches, and its loss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from mppflow.models.cnn.unet import UNet
from mppflow.shapes import ANGLE, BINS, LENGTH, MARKS, WIDTH, MarkRanges, Objects, Shape
from mppflow.training.network.envelopes import consistency_loss, envelope_loss
from mppflow.training.network.patches import DISTRACTOR, SIDE, UNKNOWN, Patch

BLOB_RADIUS = 13
POINT_SIGMA = 1.3
DISC_SIGMA = 2.2  # people agree less on the middle of a crown
MARK_WEIGHT, CLASS_WEIGHT, CONSISTENCY_WEIGHT = 0.12, 0.1, 0.05
CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


class Targets(NamedTuple):
    """What the network should output for a batch."""

    blobs: Tensor  # (patches, SIDE, SIDE), 1 at a centre
    sites: Tensor  # (3, objects, 4): patch, row and column on the half-resolution grid
    inside: Tensor  # (objects, 4): whether a site lies in its patch
    boxes: Tensor  # (objects, 3): width, length and angle
    bins: Tensor  # (objects, 3): their bin coordinates
    oriented: Tensor  # (objects): whether the box is the object's own
    upright: Tensor  # (objects): whether it is an envelope. Points and distractors are neither
    mirrored: Tensor  # (objects)
    pairs: Tensor  # (2, pairs): two views of one object, numbered among the upright
    classes: Tensor  # (objects): an index, UNKNOWN or DISTRACTOR
    labelled: Tensor  # (patches, SIDE, SIDE): where the blobs are known
    logit_adjustments: Tensor  # (patches)


def targets_of(
    patches: Sequence[Patch], ranges: MarkRanges, device: torch.device, shape: Shape = "rectangle"
) -> Targets:
    """Turn the labels of a batch into tensors on the device."""
    objects = np.concatenate([patch.objects for patch in patches])
    owner = np.repeat(np.arange(len(patches)), [len(patch.objects) for patch in patches])
    classes = np.concatenate([patch.classes for patch in patches])
    wanted = classes != DISTRACTOR
    has_box = wanted & ~np.isnan(objects[:, WIDTH])
    upright = has_box & np.array([p.is_upright and shape != "disc" for p in patches])[owner]
    mirrored = np.array([np.linalg.det(patch.to_example) < 0 for patch in patches])[owner]

    # Marks are read between the four sites round a centre, so all four learn them.
    places = np.floor(objects[:, None, :2] / 2 - 0.5).astype(int) + CORNERS
    inside = ((places >= 0) & (places < SIDE // 2)).all(axis=2)
    column, row = np.moveaxis(places.clip(0, SIDE // 2 - 1), 2, 0)
    sites = np.stack([np.broadcast_to(owner[:, None], row.shape), row, column])
    boxes = np.nan_to_num(objects[:, WIDTH:])
    bins = ranges.to_bins(boxes).clip(0, BINS).astype(np.float32)
    if shape == "disc":
        bins[:, 2] = 0

    example = np.array([patch.centre.example for patch in patches])[owner]
    names = (example << 32 | np.concatenate([patch.numbers for patch in patches]))[upright]
    order = np.argsort(names, kind="stable")
    pairs = np.stack([order[:-1], order[1:]])[:, np.diff(names[order]) == 0]
    blobs = _blobs(objects[wanted], owner[wanted], upright[wanted], len(patches), shape == "disc")
    arrays = blobs, sites, inside, boxes.astype(np.float32), bins, has_box & ~upright, upright
    whole = np.ones((SIDE, SIDE), bool)
    labelled = np.stack([whole if p.labelled is None else p.labelled for p in patches])
    adjustments = np.array([patch.logit_adjustment for patch in patches], np.float32)
    rest = mirrored, pairs, classes, labelled, adjustments
    return Targets(*(torch.from_numpy(array).to(device) for array in (*arrays, *rest)))


def _blobs(
    objects: Objects, owner: np.ndarray, upright: NDArray[np.bool_], count: int, is_round: bool
) -> np.ndarray:
    """Draw Gaussians that are longer on long objects, whose centres labels fix less well."""
    steps = np.arange(-BLOB_RADIUS, BLOB_RADIUS + 1)
    x, y = objects[:, 0, None, None], objects[:, 1, None, None]
    column, row = np.floor(x).astype(int) + steps, np.floor(y).astype(int) + steps[:, None]
    dx, dy = column + 0.5 - x, row + 0.5 - y
    angle = np.nan_to_num(objects[:, ANGLE, None, None])
    sigmas = (objects[:, [LENGTH, WIDTH]] * (0.13, 0.2)).clip(0.9, (5.0, 2.6))
    sigmas[upright] = np.sqrt(sigmas[upright].prod(axis=1, keepdims=True)).clip(max=2.6) * 0.9
    sigmas = (
        np.full_like(sigmas, DISC_SIGMA) if is_round else np.nan_to_num(sigmas, nan=POINT_SIGMA)
    )
    along, across = sigmas.T[..., None, None]
    u = (dx * np.cos(angle) + dy * np.sin(angle)) / along
    v = (dy * np.cos(angle) - dx * np.sin(angle)) / across
    margin = BLOB_RADIUS + 3
    blobs = np.zeros((count, SIDE + 2 * margin, SIDE + 2 * margin), np.float32)
    places = (owner[:, None, None], row + margin, column + margin)
    np.maximum.at(blobs, places, np.exp(-(u * u + v * v).clip(max=60) / 2).astype(np.float32))
    return blobs[:, margin:-margin, margin:-margin]


def network_loss(
    network: UNet, pixels: Tensor, targets: Targets, ranges: MarkRanges, shape: Shape = "rectangle"
) -> tuple[Tensor, Tensor]:
    """Return the loss, and each pixel's error in the probability of a centre."""
    logits, features = network(pixels)
    logits = logits.float() - targets.logit_adjustments[:, None, None]
    error = (logits.sigmoid() - targets.blobs).abs() * targets.labelled
    # The focal weight keeps the many easy background pixels from drowning the rest.
    entropy = functional.binary_cross_entropy_with_logits(logits, targets.blobs, reduction="none")
    loss = (entropy * error * error).sum() / 6

    marks, classes = network.marks(features, *targets.sites.flatten(1))
    with torch.autocast(pixels.device.type, enabled=False):
        loss = loss + _mark_loss(marks.view(-1, len(CORNERS), MARKS, BINS), targets, ranges, shape)
    if classes is not None:  # its last output is for distractors
        wanted = targets.classes.masked_fill(targets.classes == DISTRACTOR, classes.shape[1] - 1)
        wanted = torch.where(targets.inside, wanted[:, None], UNKNOWN).flatten()
        entropy = functional.cross_entropy(classes, wanted, ignore_index=UNKNOWN, reduction="sum")
        loss = loss + CLASS_WEIGHT * entropy / len(CORNERS)

    # The constant keeps a batch with few objects from taking an outsized step.
    objects = targets.blobs.sum() / 7 + 10 * len(pixels)
    return loss / objects, error.detach()


def _mark_loss(marks: Tensor, targets: Targets, ranges: MarkRanges, shape: Shape) -> Tensor:
    """Sum the cross-entropy of oriented boxes and the envelope loss of upright ones."""
    distance = (torch.arange(BINS, device=marks.device) + 0.5 - targets.bins[..., None]).abs()
    distance[:, 2] = torch.minimum(distance[:, 2], BINS - distance[:, 2])
    smoothed = (-distance.square() / (2 * 0.8**2)).softmax(dim=2)
    entropy = -(smoothed[:, None] * marks).sum(dim=(2, 3))
    weight = targets.inside * (MARK_WEIGHT / len(CORNERS) / MARKS)
    loss = (entropy * weight)[targets.oriented].sum()
    if (upright := targets.upright).any():
        marks, boxes = marks[upright], targets.boxes[upright]
        loss += (envelope_loss(marks, boxes, ranges, shape == "ellipse") * weight[upright]).sum()
        disagreement = consistency_loss(marks, boxes, targets.mirrored[upright], targets.pairs)
        loss += CONSISTENCY_WEIGHT * disagreement.sum()
    return loss
