"""Training the screening network, which tells where the full network need not run.

It is distilled from the full network's peaks, so it needs no labels. Its thresholds are the highest
at which next to none of the objects that are found on the validation scenes is lost.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.numpy import load, save
from scipy.spatial import KDTree
from torch import Tensor, nn
from torch.nn import functional

from mppflow.energy.maps import FLOOR
from mppflow.models.cnn.int8 import Int8Predictor, Screening
from mppflow.models.cnn.normalisation import INPUT_BANDS, input_bytes, input_steps
from mppflow.models.cnn.screening import CELL, dilated
from mppflow.models.cnn.unet import convolution, has_fast_bfloat16
from mppflow.models.cnn.windows import BORDER
from mppflow.models.inference import find
from mppflow.models.model import Model
from mppflow.training.cases import Case, Cases
from mppflow.training.dataset import Example
from mppflow.training.network.patches import PatchCentre, PatchSource
from mppflow.training.network.quantization import BATCHES, LOGITS, quantize
from mppflow.training.network.sensor import to_bytes
from mppflow.training.network.trainer import LONGEST_FINE_TUNING, Muon
from mppflow.utils.progress import Progress, silent

BATCH, RATE, FINE_TUNING_RATE = 16, 6e-3, 1.5e-3
NEW_PATCHES, KEPT_PATCHES = 3, 4000  # a step, and in the replay buffer
MOST_STEPS = 8000  # after a long training of the full network
FLOAT = "float."  # marks the weights from which a later training goes on
UNIFORM_SHARE = 0.55  # of the patches, which lie anywhere: most of an archive is empty
FAINTEST, DOUBTFUL = -1.0, -0.3  # logits of the least peak that is learned, and of even odds
CLEAR, BLOCK = 2, 4  # cells: from a peak to one that must not answer, and the side of a block
MISS_COST = 4.0  # of a lone object, against an empty block that answers
HARD_LOSS = 3.0  # of an empty patch whose place is drawn again
LOST, LOST_ALONE, LOST_IN_NOISE = 0.002, 0.005, 0.01  # shares of the objects that may be lost
CONFIRMATION_MARGIN = 0.25  # of the threshold's margin: the full network's logits spread less
ALONE = 32.0  # pixels to the nearest other object


class ScreeningNetwork(nn.Module):
    """One logit for each cell, in an eighth of the full network's multiplications."""

    def __init__(self, normalises: bool) -> None:
        super().__init__()
        self._step, self._zero = input_steps(normalises)
        self.patches = nn.Sequential(
            nn.Conv2d(3, 32, 4, 4, bias=False), nn.BatchNorm2d(32), nn.ReLU()
        )
        self.fine, self.down = convolution(32, 32), convolution(32, 64, 3, 2)
        self.coarse, self.context = convolution(64, 64), convolution(64, 64)
        self.head = nn.Conv2d(64, 1, 1)

    def forward(self, images: Tensor) -> Tensor:
        """Return logits (n, h / CELL, w / CELL) of `input_bytes` (n, h, w, bands)."""
        values = (images[..., :3].float() - self._zero).mul_(self._step).permute(0, 3, 1, 2)
        features = self.down(self.fine(self.patches(values)))
        return self.head(self.context(self.coarse(features)))[:, 0]


class _ReplayBuffer:
    """Recent patches with the full network's logits, which cost far more than a training step."""

    def __init__(self, model: Model, examples: Sequence[Example], seed: int) -> None:
        settings, self._rng = model.settings, np.random.default_rng(seed)
        self._normalises = settings.local_normalisation
        self._teacher = _teacher_of(model)
        self._source = PatchSource(
            examples, heavy_noise=settings.heavy_noise, uniform_share=UNIFORM_SHARE
        )
        self._patches: dict[int, tuple[NDArray[np.uint8], NDArray[np.float32], PatchCentre]] = {}
        self._added, self._losses = 0, np.zeros(KEPT_PATCHES)

    def add(self, count: int) -> None:
        for patch in self._source.draw_batch(count, self._rng):
            image, slot = input_bytes(to_bytes(patch.pixels), self._normalises), self._added
            slot, self._added = slot % KEPT_PATCHES, slot + 1
            self._patches[slot] = image, self._teacher.rough_logits(image), patch.centre
            self._losses[slot] = 10  # so that it is drawn soon

    def draw(self) -> tuple[NDArray[np.intp], Tensor, Tensor]:
        """Return the slots, images and logits of a batch, flipped. Hard patches come oftener."""
        priority = np.sqrt(self._losses[: len(self._patches)] + 0.05)
        slots = self._rng.choice(len(priority), BATCH, p=priority / priority.sum())
        images, logits = list[np.ndarray](), list[np.ndarray]()
        for slot, turns, mirror in zip(slots, *self._rng.integers(4, size=(2, BATCH)), strict=True):
            image, teacher, _ = self._patches[slot]
            for batch, values in (images, image.view(np.uint32)[..., 0]), (logits, teacher):
                batch.append(np.rot90(values.T if mirror % 2 else values, turns))
        words = np.ascontiguousarray(images)[..., None]
        return slots, torch.from_numpy(words.view(np.uint8)), torch.from_numpy(np.array(logits))

    def report(self, slots: NDArray[np.intp], losses: Tensor) -> None:
        """Take note of a batch's losses. Empty places that raised alarms are drawn again."""
        self._losses[slots] = losses.detach().numpy()
        for slot in slots[self._losses[slots] > HARD_LOSS]:
            _, logits, place = self._patches[slot]
            if logits.max() < FAINTEST:
                self._source.hard_places.append(place)


def train_screening(
    model: Model,
    examples: Sequence[Example],
    steps: int,
    start: bytes = b"",
    seed: int = 0,
    progress: Progress = silent,
) -> bytes:
    """Return the layers of a screening network for a model, going on from any given as `start`."""
    normalises, buffer = model.settings.local_normalisation, _ReplayBuffer(model, examples, seed)
    rate = FINE_TUNING_RATE if start and steps <= LONGEST_FINE_TUNING else RATE
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = ScreeningNetwork(normalises)
    if start:
        stored = {name: torch.from_numpy(value) for name, value in load(start).items()}
        network.load_state_dict({name: stored[FLOAT + name] for name in network.state_dict()})
    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    kernels = [p for p in network.parameters() if p.ndim == 4 and p is not network.head.weight]
    others = [p for p in network.parameters() if not any(p is k for k in kernels)]
    optimisers = Muon(kernels), torch.optim.AdamW(others, weight_decay=0.0)
    buffer.add(BATCH)
    for step in range(steps):
        buffer.add(NEW_PATCHES)
        slots, images, teacher = buffer.draw()
        network.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, has_fast_bfloat16(images.device)):
            logits = network(images)
        losses = _losses(logits.float(), teacher)
        buffer.report(slots, losses)
        losses.mean().backward()
        for optimiser in optimisers:
            ramp = min((step + 1) / 50, 1, 1.5 * (1 - step / steps))
            optimiser.param_groups[0]["lr"] = rate * ramp
            optimiser.step()
        progress("screening", step + 1, steps)
    batches = (buffer.draw()[1] for _ in range(min(BATCHES, steps)))
    layers = quantize(network, batches, normalises)
    # (outputs, bands, rows, columns) become (outputs, columns × bands, rows, 1): see `Screening`.
    side_by_side = layers["patches.weight"].transpose(0, 3, 1, 2).reshape(-1, 4 * INPUT_BANDS, 4, 1)
    for name, value in network.state_dict().items():
        layers[FLOAT + name] = value.contiguous().numpy()
    return save(layers | {"patches.weight": np.ascontiguousarray(side_by_side)})


def _losses(logits: Tensor, teacher: Tensor) -> Tensor:
    """Return each patch's loss: a cell near each peak of `teacher` must answer, and none elsewhere.

    One alarm costs a whole window, so it is blocks that must be silent. An alarm near a peak
    costs next to nothing, and the network need not learn to tell objects from their clutter.
    """

    def highest_near(values: Tensor, cells: int) -> Tensor:
        return functional.max_pool2d(values, 2 * cells + 1, 1, cells)

    peaks = teacher.where(teacher == highest_near(teacher, 1), LOGITS[0])
    peaks, odds = functional.max_pool2d(peaks, CELL // 2), logits.clamp(-30, 20).exp()
    is_peak = (peaks > FAINTEST).float()
    weights = is_peak * (6 * (peaks - DOUBTFUL)).sigmoid()
    # In a crowd, an object's neighbours keep its ground from being skipped.
    weights /= weights.sum(dim=(1, 2), keepdim=True).clamp(min=1).sqrt()
    misses = weights * (1 / functional.avg_pool2d(odds, 3, 1, 1)).log1p()
    blocks = functional.avg_pool2d(odds * (1 - highest_near(is_peak, CLEAR)), BLOCK) * BLOCK**2
    clutter = (1 + is_peak.sum(dim=(1, 2))).clamp(max=5)
    return MISS_COST * misses.sum(dim=(1, 2)) + blocks.log1p().sum(dim=(1, 2)) / clutter


def with_screening(model: Model, layers: bytes, validation: Cases) -> tuple[Model, str]:
    """Return the model with these screening layers and their thresholds, and a line for its card.

    Thresholds that the model has already are never raised: other imagery has asked for them.
    """
    screening, known = Screening(layers), model.settings.screening
    scenes = [
        _Screened.of(screening, model, case, kind)
        for kind, cases in zip(validation._fields, validation, strict=True)
        for case in cases
    ]
    kinds = np.concatenate([[scene.kind] * len(scene.cells) for scene in scenes])
    is_usual = kinds != "noisy"
    is_alone = is_usual & np.concatenate([scene.is_alone for scene in scenes])
    limits = [(kinds == "clean", LOST), (kinds == "degraded", LOST), (~is_usual, LOST_IN_NOISE)]
    limits.append((is_alone, LOST_ALONE))

    def highest_bearable(answers: np.ndarray) -> float:
        groups = ((np.sort(answers[chosen]), share) for chosen, share in limits if chosen.any())
        return min((group[int(share * len(group))] for group, share in groups), default=LOGITS[0])

    # A few objects show little of how low the answer to another may be. Lone ones are the fewest.
    objects, lone = is_usual.sum() + 1, is_alone.sum() + 1
    margin = max(np.log1p(1 / LOST / objects), -np.log(LOST_ALONE * lone))
    logits = np.concatenate([scene.at_objects(scene.logits) for scene in scenes])
    threshold = min(min(highest_bearable(logits), 0) - margin, known.threshold if known else 0)
    threshold = round(float(threshold), 3)

    confirm = _teacher_of(model).confirmations
    crops = np.concatenate([s.at_objects(confirm(s.image, s.logits, threshold)) for s in scenes])
    # What the first threshold loses is not held against the second.
    bearable = highest_bearable(np.where(logits < threshold, np.inf, crops))
    confirmation = min(bearable, FAINTEST) - CONFIRMATION_MARGIN * margin
    if known and known.confirmation is not None:
        confirmation = min(confirmation, known.confirmation)
    chosen, is_lost = {"threshold": threshold}, logits < threshold
    if confirmation > FLOOR:  # under which nearly every crop would pass
        chosen["confirmation"], is_lost = round(float(confirmation), 3), crops < confirmation
    model = replace(model, screening=layers).with_settings(screening=chosen)
    lost = f"{np.count_nonzero(is_lost & is_usual):,} of the {is_usual.sum():,}"
    return model, f"Screening: it loses {lost} objects found on validation, clean and degraded."


class _Screened(NamedTuple):
    """A validation scene as the screening network sees it, and the objects found without that."""

    kind: str  # a field of `Cases`
    image: NDArray[np.uint8]
    logits: NDArray[np.float32]
    cells: NDArray[np.intp]  # the objects' rows and columns
    is_alone: NDArray[np.bool_]

    @classmethod
    def of(cls, screening: Screening, model: Model, case: Case, kind: str) -> "_Screened":
        assert case.pixels is not None
        found = find(model, case.sites, case.bounds, pixels=case.pixels)
        centres = found.objects[found.score >= model.settings.threshold, :2]
        borders = [(BORDER, BORDER + -side % CELL) for side in case.pixels.shape[:2]]
        pixels = np.pad(case.pixels, [*borders, (0, 0)])
        image = input_bytes(pixels, model.settings.local_normalisation)
        cells = ((centres[:, ::-1] + BORDER) // CELL).astype(np.intp)
        is_alone = KDTree(centres).query(centres, [2])[0][:, 0] > ALONE
        return cls(kind, image, screening.logits(image), cells, is_alone)

    def at_objects(self, answers: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return the highest threshold on the cells' `answers` that keeps each object."""
        return dilated(answers)[*self.cells.T]


def _teacher_of(model: Model) -> Int8Predictor:
    return Int8Predictor(model.weights, model.int8, None, model.settings.local_normalisation, FLOOR)
