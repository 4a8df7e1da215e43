"""Copy-paste augmentation: labelled objects, turned and relit, alone and in rows on real ground."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mppflow.shapes import LENGTH, WIDTH, Objects, Window, no_objects
from mppflow.simulation.bays import with_bays
from mppflow.simulation.lorries import large_vehicle
from mppflow.training.dataset import Example, pieces_of
from mppflow.training.network.objects import cast_shadow, copy_object, footprint
from mppflow.training.network.sensor import LUMA, Pixels

SIDE = 176
PLACES = 10  # that are tried for each group of objects
PLENTY = 3000  # cutouts of a class, beyond which it is pasted no more often
ROUGHEST = 0.075  # slope over brightness. In foliage, any dark spot would pass for an object
LOT_SHARE, LONGEST_IN_BAY = 0.35, 12.0  # of the pieces; pixels


class Cutout(NamedTuple):
    """An object in its image, with the colour of the ground round it."""

    image: Pixels
    box: Objects
    class_name: str
    ground: NDArray[np.float64]


def cutouts_of(examples: Sequence[Example]) -> list[Cutout]:
    """Return the objects that have a box of their own, wholly in their image, and are easy."""
    cutouts = []
    for example in (example for example in examples if not example.is_upright):
        height, width = example.pixels.shape[:2]
        usable = ~example.difficult & ~np.isnan(example.objects[:, WIDTH])
        for box, name in zip(example.objects[usable], example.class_names[usable], strict=True):
            x, y, reach = int(box[0]), int(box[1]), int(box[LENGTH] / 2) + 3
            if reach <= x < width - reach and reach <= y < height - reach:
                around = example.pixels[y - reach : y + reach : 2, x - reach : x + reach : 2]
                cutouts.append(Cutout(example.pixels, box, name, np.median(around, axis=(0, 1))))
    return cutouts


def simulated_cutouts(count: int, seed: int) -> list[Cutout]:
    """Simulate `count` lorries and buses."""
    rng = np.random.default_rng(seed)
    drawn = (large_vehicle(rng) for _ in range(count))
    return [Cutout(image, box, "simulated lorry", np.full(3, 130.0)) for image, box in drawn]


def pasted_examples(
    cutouts: Sequence[Cutout],
    grounds: Sequence[Example],
    count: int,
    seed: int,
    paints_bays: bool = False,
) -> list[Example]:
    """Return `count` pieces of `grounds` with objects pasted on, and parking bays if asked."""
    if not cutouts:
        return []
    rng, classes = np.random.default_rng(seed), _by_class(cutouts)
    # Damped, for the rare classes' sake. Long objects take more room.
    shares = np.sqrt([min(len(own), PLENTY) / own[len(own) // 2].box[LENGTH] for own in classes])
    cars = [cutout for cutout in cutouts if paints_bays and cutout.box[LENGTH] < LONGEST_IN_BAY]
    grounds = [ground for ground in grounds if len(ground.objects)]  # no cars at sea
    weights, examples = np.sqrt([ground.pixels.size for ground in grounds]), []
    for index in rng.choice(len(grounds), count, p=weights / weights.sum()):
        collage = _Collage(_random_piece(grounds[index], rng), rng)
        if cars and rng.random() < LOT_SHARE:
            collage.add_lot(cars)
        for _ in range(rng.integers(3, 9)):
            collage.add_group(classes[rng.choice(len(classes), p=shares / shares.sum())])
        examples.append(collage.finished())
    return examples


def _by_class(cutouts: Sequence[Cutout]) -> list[list[Cutout]]:
    """Return each class's cutouts, from the shortest to the longest."""
    ordered = sorted(cutouts, key=lambda cutout: cutout.box[LENGTH])
    names = sorted({cutout.class_name for cutout in cutouts})
    return [[cutout for cutout in ordered if cutout.class_name == name] for name in names]


def _random_piece(ground: Example, rng: np.random.Generator) -> Example:
    height, width = ground.pixels.shape[:2]
    left, top = (int(rng.integers(max(side - SIDE, 0) + 1)) for side in (width, height))
    window = Window(left, top, min(left + SIDE, width), min(top + SIDE, height))
    return pieces_of(ground, [window], digest="pasted")[0]


class _Collage:
    """A piece of ground, and the objects that are to be pasted on it."""

    def __init__(self, ground: Example, rng: np.random.Generator) -> None:
        self._ground, self._rng = ground, rng
        self._cutouts, self._boxes = list[Cutout](), list[Objects]()
        grey = ground.pixels @ LUMA
        slope = np.hypot(*(ndimage.sobel(grey, axis) for axis in (0, 1))) / 8
        self._unfitness = ndimage.uniform_filter(slope, 9)
        roughness = self._unfitness / (ndimage.uniform_filter(grey, 9) + 20)
        self._is_rough = roughness > max(ROUGHEST, np.quantile(roughness, 0.15))
        self._taken = ndimage.minimum_filter(grey, 3) == 0
        if ground.labelled is not None:
            self._taken |= ~ground.labelled
        for box in np.vstack([ground.objects, ground.distractors]):
            self._take(np.nan_to_num(box, nan=4))
        if self._taken.any():  # far from every object, smooth ground is often a roof
            self._unfitness += ndimage.distance_transform_edt(~self._taken).clip(max=40) / 6

    def add_lot(self, cars: Sequence[Cutout]) -> None:
        """Paint rows of parking bays round what stands on the ground, and fill none to all."""
        rng, ground = self._rng, self._ground
        width, length = rng.uniform(4.8, 6), rng.uniform(9.5, 12)
        slant = rng.choice([np.pi / 2, np.pi / 2, rng.uniform(0.8, 1.3)])
        count, depth = int(rng.integers(8, 22)), length * np.sin(slant)
        row = width / np.sin(slant) * np.arange(count)
        starts = [n * depth + n // 2 * 13 for n in range(rng.choice([1, 2, 4, 6]))]
        offsets = np.concatenate([row + 1j * start for start in starts])
        places, heading = self._best_place(offsets - offsets.mean(), np.full(3, 110))
        marks = np.tile((width, length, (heading + slant) % np.pi), (len(places), 1))
        bays = np.column_stack([places.real, places.imag, marks])
        kept = ndimage.maximum_filter(self._taken, 3)[..., None]
        pixels = np.where(kept, ground.pixels, with_bays(ground.pixels, bays, rng))
        self._ground = replace(ground, pixels=pixels)
        for bay in bays[rng.random(len(bays)) < rng.uniform(-0.1, 1) * rng.uniform(0.4, 1.3)]:
            car = cars[int(rng.integers(len(cars)))]
            x, y, angle = rng.normal(bay[[0, 1, 4]], (0.3, 0.3, 0.03))
            self._add(car, np.array([x, y, *car.box[[WIDTH, LENGTH]], angle % np.pi]))
        self._taken |= (pixels != ground.pixels).any(axis=2)

    def add_group(self, cutouts: Sequence[Cutout]) -> None:
        """Add some of `cutouts`, which are in order of length, where the ground is like theirs."""
        rng = self._rng
        middle = int(rng.integers(len(cutouts)))
        spread = len(cutouts) * rng.choice([0, 0.1, 0.3, 0.3])
        scale, typical = np.exp(rng.uniform(-0.15, 0.1)), cutouts[middle]
        offsets, turn = _arrangement(scale * typical.box[WIDTH], scale * typical.box[LENGTH], rng)
        places, heading = self._best_place(offsets, typical.ground)
        chosen = (middle + spread * rng.uniform(-1, 1, len(places))).clip(0, len(cutouts) - 1)
        disorder = rng.uniform(0, 0.05)
        is_smooth = ~self._is_rough[self._pixel_at(places)]
        for place, index in zip(places[is_smooth], chosen[is_smooth].astype(int), strict=True):
            cutout, angle = cutouts[index], (heading + turn + rng.normal(0, disorder)) % np.pi
            box = np.array([place.real, place.imag, *cutout.box[[WIDTH, LENGTH]] * scale, angle])
            self._add(cutout, box)

    def finished(self) -> Example:
        rng, ground, pixels = self._rng, self._ground, self._ground.pixels.copy()
        shadow, depth = rng.normal(0, 0.22, 2), rng.uniform(0.15, 0.75)
        for box in self._boxes:  # first, since neighbours stand in each other's shadows
            height = box[WIDTH] * (box[LENGTH] / box[WIDTH] / 2) ** 0.6
            cast_shadow(pixels, box, height * shadow, depth)
        for cutout, box in zip(self._cutouts, self._boxes, strict=True):
            here = ground.pixels[int(box[1]), int(box[0])]
            light = ((here @ LUMA + 30) / (cutout.ground @ LUMA + 30)) ** 0.35
            gains = light * rng.uniform(0.8, 1.2) * rng.normal(1, 0.012, 3)
            copy_object(cutout.image, cutout.box, pixels, box, gains, bool(rng.integers(2)))
        names = np.array([cutout.class_name for cutout in self._cutouts], object)
        own = self._with_envelopes_unlabelled()
        return replace(
            own,
            pixels=pixels,
            true_colour=None,
            objects=np.vstack([own.objects, *self._boxes]),
            difficult=np.append(own.difficult, np.zeros(len(names), bool)),
            classes=np.append(own.class_names, names),
        )

    def _with_envelopes_unlabelled(self) -> Example:
        """An example has one kind of box, so the ground's upright ones are left out of the loss."""
        ground = self._ground
        if not ground.is_upright:
            return ground
        labelled = ~covered(ground.objects, ground.pixels.shape[:2])
        if ground.labelled is not None:
            labelled &= ground.labelled
        bare = replace(ground, objects=no_objects(), difficult=np.zeros(0, bool), classes=None)
        return replace(bare, labelled=labelled, is_upright=False)

    def _best_place(self, offsets: np.ndarray, colour: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the centres, as complex numbers, and the turn of the likeliest of a few places."""
        height, width = self._taken.shape
        x, y, turns = self._rng.uniform(0, (width, height, np.pi), (PLACES, 3)).T[..., None]
        places = x + 1j * y + offsets * np.exp(1j * turns)
        row, column = self._pixel_at(places)
        tint = (self._ground.pixels[row, column] - colour).std(axis=2)
        is_lost = self._taken[row, column] | (abs(column + 1j * row - places) > 2)
        cost = self._unfitness[row, column] + tint + 20 * is_lost
        best = cost.mean(axis=1).argmin()
        return places[best], float(turns[best, 0])

    def _pixel_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height, width = self._taken.shape
        row, column = places.imag.astype(int), places.real.astype(int)
        return row.clip(0, height - 1), column.clip(0, width - 1)

    def _add(self, cutout: Cutout, box: Objects) -> None:
        if self._is_free(box):
            self._take(box)
            self._cutouts.append(cutout)
            self._boxes.append(box)

    def _is_free(self, box: Objects) -> bool:
        height, width = self._taken.shape
        if not (0 <= box[0] < width and 0 <= box[1] < height):
            return False
        area, cover = footprint(box, (height, width), -0.6)
        return not self._taken[area][cover > 0.5].any()

    def _take(self, box: Objects) -> None:
        area, cover = footprint(box, self._taken.shape)
        self._taken[area] |= cover > 0.5


def _arrangement(width: float, length: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Return a group's centres, as complex offsets along its rows, and its objects' angle."""
    kind = rng.random()
    if kind < 0.55:
        return np.zeros(1, complex), 0.0
    if kind < 0.65:  # a queue
        return _row(length * rng.uniform(1.1, 1.6), int(rng.integers(2, 7)), rng), 0.0
    slant = rng.choice([np.pi / 2, np.pi / 2, rng.uniform(0.7, 1.3)])
    pitch = width * rng.uniform(1.05, 1.55) / np.sin(slant)
    depth = (length * np.sin(slant) + width * np.cos(slant)) * rng.uniform(1.02, 1.25)
    count, rows = int(rng.integers(3, 16)), rng.choice([1, 1, 2, 2, 4])
    offsets = np.concatenate([_row(pitch, count, rng) + 1j * depth * n for n in range(rows)])
    offsets += np.exp(1j * slant) * rng.normal(0, 0.04 * length, len(offsets))
    return offsets - offsets.mean(), float(slant)


def _row(pitch: float, count: int, rng: np.random.Generator) -> np.ndarray:
    places = pitch * (np.arange(count) - count / 2) + 0j
    return places[(rng.random(count) < rng.uniform(0.65, 1.2)) | (np.arange(count) == 0)]


def covered(boxes: Objects, shape: Sequence[int], margin: float = 0.0) -> NDArray[np.bool_]:
    """Return the pixels of an image that lie within `margin` of any of the boxes."""
    mask = np.zeros(shape, bool)
    for box in boxes:
        area, cover = footprint(box, shape, margin)
        mask[area] |= cover > 0.5
    return mask
