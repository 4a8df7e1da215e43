"""Random training patches: on objects, anywhere, and where the network has erred."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import minimum_filter

from mppflow.shapes import ANGLE, LENGTH, WIDTH, Objects, Shape
from mppflow.tables.classes import match_class
from mppflow.training.dataset import Example
from mppflow.training.network.objects import LongObjects, as_in_one_band
from mppflow.training.network.sensor import (
    beyond_random_line,
    degrade,
    draw_effects,
    keeping_nodata,
)

SIDE = 128
UNKNOWN, DISTRACTOR = -1, -2  # in place of the index of a class
SIMULATED_SHARE, HARD_SHARE, UNIFORM_SHARE = 0.1, 0.16, 0.14
DISTRACTOR_SHARE = 0.04
# These come first, and the shares above divide the rest. Both shrink as labels grow many.
PSEUDO_SHARE, COLLAGE_SHARE, FEW_LABELS = 0.42, 0.28, 3000
PSEUDO_UNIFORM_SHARE = 0.35
TRUE_COLOUR_SHARE = 0.35
PASTED_SHARE, ONE_BAND_SHARE = 0.25, 0.05
SECOND_VIEW_SHARE = 0.3  # of the patches with upright boxes
RIM = 2  # pixels of labelled ground on which an unlabelled neighbour's blob may lie
# Logit adjustment (Menon et al., 2021). Where an effect hides evidence, fewer objects would pass a
# fixed threshold. The loss takes this off the logits there, so the network learns to make it up.
LOGIT_ADJUSTMENTS = {"panchromatic": 0.06, "thin cloud": 0.07, "smoke": 0.07, "motion blur": 0.07}
NEAR_INFRARED_ADJUSTMENTS = LOGIT_ADJUSTMENTS | {"panchromatic": 0.17}  # where more is lost


class PatchCentre(NamedTuple):
    """A position in pixels in one of the examples."""

    example: int
    x: float
    y: float


class Patch(NamedTuple):
    """A turned, scaled and degraded piece of an example, with its labels in its own pixels."""

    pixels: NDArray[np.float32]  # (SIDE, SIDE, bands)
    objects: Objects
    classes: NDArray[np.int64]  # of the objects, among which are the distractors
    numbers: NDArray[np.intp]  # of the objects in their example
    is_upright: bool
    centre: PatchCentre
    to_example: NDArray[np.float64]  # 2 × 2, for offsets from the centre
    labelled: NDArray[np.bool_] | None = None  # the pixels to learn from, unless all
    logit_adjustment: float = 0.0

    def place_of(self, x: float, y: float) -> PatchCentre:
        """Return where a pixel of the patch lies in its example."""
        dx, dy = self.to_example @ (x - SIDE / 2, y - SIDE / 2)
        return PatchCentre(
            self.centre.example, float(self.centre.x + dx), float(self.centre.y + dy)
        )


class PatchSource:
    """Draws patches from examples. `classes` are the model's, which labels are matched to."""

    def __init__(
        self,
        real: Sequence[Example],
        simulated: Sequence[Example] = (),
        heavy_noise: bool = True,
        classes: Sequence[str] = (),
        shape: Shape = "rectangle",
        uniform_share: float = UNIFORM_SHARE,
        pseudo_labelled: Sequence[Example] = (),
        pasted: Sequence[Example] = (),
    ) -> None:
        self._uniform_share = uniform_share
        self.examples = [*real, *simulated, *pseudo_labelled, *pasted]
        # Where the network errs on the others, their labels are as likely to be at fault.
        self.trusted = len(real) + len(simulated)
        self._heavy_noise, self._first_pasted = heavy_noise, len(self.examples) - len(pasted)
        self.hard_places: deque[PatchCentre] = deque(maxlen=4000)
        self._real, self._long = len(real), LongObjects(real)
        self._are_rectangles = shape == "rectangle"
        has_infrared = any(example.true_colour is not None for example in real)
        self._adjustments = NEAR_INFRARED_ADJUSTMENTS if has_infrared else LOGIT_ADJUSTMENTS
        self._classes = [class_indices(example, classes) for example in self.examples]
        self._distractors = _Pool([example.distractors for example in real])
        self._labelled = _Places(real, self._classes, 0)
        self._pseudo = _Places(pseudo_labelled, self._classes, self.trusted)
        scarcity = np.sqrt(FEW_LABELS / max(sum(len(one.objects) for one in real), FEW_LABELS))
        self._collage_share = COLLAGE_SHARE * scarcity if pasted else 0
        self._pseudo_share = PSEUDO_SHARE * np.sqrt(scarcity) if pseudo_labelled else 0

    def draw_batch(self, size: int, rng: np.random.Generator) -> list[Patch]:
        """Draw `size` patches. Some places with upright boxes come twice, turned differently."""
        batch: list[Patch] = []
        while len(batch) < size:
            place = self._choose_place(rng)
            twice = self.examples[place.example].is_upright and rng.random() < SECOND_VIEW_SHARE
            batch += [self._draw(place, rng) for _ in range(1 + twice)]
        return batch[:size]

    def _draw(self, place: PatchCentre, rng: np.random.Generator) -> Patch:
        example = self.examples[place.example]
        height, width = example.pixels.shape[:2]
        x, y = _away_from_edge(place.x, width), _away_from_edge(place.y, height)
        # Resampling softens, so some patches keep their pixels as they are. Those betray the
        # axes of upright boxes, which the network would learn in place of headings.
        exact = rng.random() < (0.15 if example.is_upright else 0.4)
        turn = rng.integers(4) * np.pi / 2 if exact else rng.uniform(0, 2 * np.pi)
        scale = 1.0 if exact else float(np.exp(rng.uniform(-0.22, 0.25)))
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        matrix = scale * rotation * [1, rng.choice([-1, 1])]
        image = example.pixels
        if example.true_colour is not None and rng.random() < TRUE_COLOUR_SHARE:
            image = example.true_colour
        pixels = _warp(image, x, y, matrix, exact).copy()

        labelled = np.vstack([example.objects, example.distractors]) - (x, y, 0, 0, 0)
        classes = np.full(len(labelled), DISTRACTOR)
        classes[: len(example.objects)] = self._classes[place.example]
        objects, numbers = _objects_in_patch(labelled, matrix, scale)
        classes = classes[numbers]
        has_own_boxes = self._are_rectangles and not example.is_upright
        may_paste = has_own_boxes and rng.random() < PASTED_SHARE
        if may_paste and (pasted := self._long.paste(pixels, objects, classes != DISTRACTOR, rng)):
            host, index, number = pasted
            classes[host] = self._classes[index][number]
        degrades = example.degraded_share == 1 or rng.random() < example.degraded_share
        effects = draw_effects(rng, self._heavy_noise) if degrades else set()
        if degrades and has_own_boxes and rng.random() < ONE_BAND_SHARE:
            wanted, effects = objects[classes != DISTRACTOR], {"panchromatic"}
            pixels = keeping_nodata(pixels, lambda seen: as_in_one_band(seen, wanted, rng))
        elif degrades:
            pixels = keeping_nodata(pixels, lambda seen: degrade(seen, effects, rng))
        if rng.random() < 0.06:  # the edge of a scene, or of its valid pixels
            hidden = beyond_random_line(pixels, rng, nearest=8) > 0
            pixels[hidden] = 0
            column, row = objects[:, :2].astype(int).clip(0, SIDE - 1).T
            shown = ~hidden[row, column]
            objects, classes, numbers = objects[shown], classes[shown], numbers[shown]
        centre, values = PatchCentre(place.example, x, y), np.divide(pixels, 255, dtype=np.float32)
        known = None
        if example.labelled is not None:
            mask = _warp(example.labelled.astype(np.uint8), x, y, matrix, exact=True)
            known = minimum_filter(mask, 2 * RIM + 1) > 0
        adjustment = sum(shift for name, shift in self._adjustments.items() if name in effects)
        return Patch(
            values, objects, classes, numbers, example.is_upright, centre, matrix, known, adjustment
        )

    def _choose_place(self, rng: np.random.Generator) -> PatchCentre:
        kind = rng.random() if len(self.examples) > self.trusted else 1
        if kind < self._collage_share:
            return self._anywhere_in(int(rng.integers(self._first_pasted, len(self.examples))), rng)
        if kind < self._collage_share + self._pseudo_share:
            if rng.random() < PSEUDO_UNIFORM_SHARE or not self._pseudo.has_objects:
                return self._anywhere_in(self._pseudo.draw_example(rng), rng)
            return _near(self._pseudo.draw_object(rng), rng)
        kind = rng.random()
        if kind < SIMULATED_SHARE and self.trusted > self._real:
            return self._anywhere_in(int(rng.integers(self._real, self.trusted)), rng)
        if kind < SIMULATED_SHARE + self._uniform_share:
            return self._anywhere_in(self._labelled.draw_example(rng), rng)
        if kind < SIMULATED_SHARE + self._uniform_share + HARD_SHARE and self.hard_places:
            return _near(self.hard_places[int(rng.integers(len(self.hard_places)))], rng)
        if kind > 1 - DISTRACTOR_SHARE and self._distractors.count:
            return _near(self._distractors.draw(rng), rng)
        return _near(self._labelled.draw_object(rng), rng)

    def _anywhere_in(self, index: int, rng: np.random.Generator) -> PatchCentre:
        height, width = self.examples[index].pixels.shape[:2]
        return PatchCentre(index, rng.uniform(0, width), rng.uniform(0, height))


def class_indices(example: Example, classes: Sequence[str]) -> NDArray[np.int64]:
    """Return each object's index among a model's `classes`, or UNKNOWN."""
    matched = {name: match_class(name, classes) for name in set(example.class_names)}
    indices = {name: classes.index(match) if match else UNKNOWN for name, match in matched.items()}
    return np.array([indices[name] for name in example.class_names], np.int64)


def _near(place: PatchCentre, rng: np.random.Generator) -> PatchCentre:
    dx, dy = rng.uniform(-0.35 * SIDE, 0.35 * SIDE, 2)
    return PatchCentre(place.example, place.x + dx, place.y + dy)


class _Places:
    """Draws from examples that are numbered from `first`, as they are in `classes`."""

    def __init__(
        self, examples: Sequence[Example], classes: Sequence[NDArray[np.int64]], first: int
    ) -> None:
        self._first, classes = first, classes[first : first + len(examples)]
        self._pools = [
            _Pool([one.objects[own == index] for one, own in zip(examples, classes, strict=True)])
            for index in sorted({index for own in classes for index in own.tolist()})
        ]
        self.has_objects = bool(self._pools)
        # Damped, so that a rare class is seen more often than its numbers would have it.
        by_class = np.sqrt([pool.count for pool in self._pools])
        by_area = np.sqrt([example.pixels.size for example in examples])
        self._by_class, self._by_area = by_class / by_class.sum(), by_area / by_area.sum()

    def draw_example(self, rng: np.random.Generator) -> int:
        return self._first + int(rng.choice(len(self._by_area), p=self._by_area))

    def draw_object(self, rng: np.random.Generator) -> PatchCentre:
        place = self._pools[rng.choice(len(self._pools), p=self._by_class)].draw(rng)
        return place._replace(example=self._first + place.example)


class _Pool:
    """Objects of one class, given by example, from which to draw places."""

    def __init__(self, objects: Sequence[Objects]) -> None:
        counts = np.array([len(each) for each in objects])
        self._owner = np.repeat(np.arange(len(counts)), counts)
        self._objects, self.count = np.concatenate(objects), len(self._owner)
        # Damped, so that a few vast car parks do not crowd out every other kind of place. Long
        # objects are the rarest and the hardest to centre.
        lengths = np.nan_to_num(self._objects[:, LENGTH], nan=10)
        self._bounds = np.cumsum(counts[self._owner] ** -0.4 * lengths)

    def draw(self, rng: np.random.Generator) -> PatchCentre:
        index = np.searchsorted(self._bounds, rng.uniform(0, self._bounds[-1]))
        return PatchCentre(int(self._owner[index]), *self._objects[index, :2])


def _warp(
    image: NDArray[np.uint8], x: int, y: int, matrix: NDArray[np.float64], exact: bool
) -> NDArray[np.uint8]:
    left, top = max(x - SIDE, 0), max(y - SIDE, 0)
    near = Image.fromarray(image[top : max(y + SIDE, 1), left : max(x + SIDE, 1)])
    offset = np.array([x - left, y - top]) - matrix @ (SIDE / 2, SIDE / 2)
    coefficients = np.column_stack([matrix, offset]).ravel().tolist()
    resampling = Image.Resampling.NEAREST if exact else Image.Resampling.BICUBIC
    return np.asarray(
        near.transform((SIDE, SIDE), Image.Transform.AFFINE, coefficients, resampling)
    )


def _away_from_edge(position: float, size: int) -> int:
    """Move a patch's centre inwards: little is learned from the black outside an image."""
    margin = min(0.4 * SIDE, size / 2)
    return round(min(max(position, margin), size - margin))


def _objects_in_patch(
    objects: Objects, matrix: NDArray[np.float64], scale: float
) -> tuple[Objects, NDArray[np.intp]]:
    """Return the objects that the patch holds, in its own pixels, and their indices."""
    inverse = np.linalg.inv(matrix).T
    centres = objects[:, :2] @ inverse + SIDE / 2
    inside = (np.abs(centres - SIDE / 2) < SIDE / 2 + 2).all(axis=1)
    objects = objects[inside]
    axes = np.column_stack([np.cos(objects[:, ANGLE]), np.sin(objects[:, ANGLE])]) @ inverse
    angles = np.arctan2(axes[:, 1], axes[:, 0]) % np.pi
    sizes = objects[:, [WIDTH, LENGTH]] / scale
    return np.column_stack([centres[inside], sizes, angles]), np.flatnonzero(inside)
