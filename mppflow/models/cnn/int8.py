"""The network in 8-bit integers on a CPU, run only where the screening network sees something.

Activations are unsigned bytes and weights lie within ±63, so that the pairs of products which AVX2
adds in 16 bits cannot saturate. The sums are then exact, and the same in any window.
"""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from onnxruntime import InferenceSession
from safetensors.numpy import load

from mppflow.energy.maps import COST_STEP, FLOOR, SparseMaps, concatenate_maps
from mppflow.errors import ModelError
from mppflow.models.cnn.normalisation import INPUT_BANDS, input_bytes
from mppflow.models.cnn.runtime import CONTRIB, Arrays, Graph
from mppflow.models.cnn.screening import CELL, alarms, covering_windows, dilated
from mppflow.models.cnn.windows import (
    CONFIRMATION_RADIUS,
    NORMALISATION_RADIUS,
    RECEPTIVE_RADIUS,
    maps_of_image,
)
from mppflow.models.settings import ScreeningSettings
from mppflow.shapes import BINS, MARKS, Window

# The convolutions read this far before and after a window whose edges are multiples of the stride.
BEFORE, AFTER = 49, 43
HALO_COST = 56  # unpadded, a window costs about as much as if its sides were that much longer
CROP, CROPS_AT_ONCE = 32, 64  # the side of one that confirms an alarm
SITES_AT_ONCE = 4096
# The last convolution runs on a lattice of every other site, and then only round those that come
# this near the floor. That loses one site in a thousand, from the faint rims of peaks.
SLACK = 0.8


class Quantized(NamedTuple):
    """A tensor of bytes (1, h, w, channels), whose values are `step` × (byte − `zero`)."""

    name: str
    step: np.float32
    zero: np.uint8


class _Int8Graph(Graph):
    """A graph over `image`, from the layers that `training.network.quantization` stores.

    While `pads` is false, each convolution shrinks its input, and no halo is computed for nothing.
    """

    def __init__(self, layers: Arrays, pads: bool = True) -> None:
        super().__init__(image=np.uint8)
        self._layers, self.pads = layers, pads
        self.image = self.stored("image", "image")

    def stored(self, name: str, tensor: str) -> Quantized:
        step, zero = self._layers[f"{tensor}.steps"]
        return Quantized(name, np.float32(step), np.uint8(zero))

    def convolved(
        self, given: Quantized, layer: str, stride: tuple[int, int] = (1, 1)
    ) -> Quantized:
        """Apply a layer. Bytes cannot fall below 0, which is its ReLU."""
        weight, scale = self._layers[f"{layer}.weight"], self._layers[f"{layer}.scale"]
        bias = np.rint(self._layers[f"{layer}.bias"] / (scale * given.step)).astype(np.int32)
        pads = [(size - step + 1) // 2 for size, step in zip(weight.shape[2:], stride, strict=True)]
        output = self.stored("", f"{layer}.output")
        inputs = *given, weight, scale, np.zeros(len(scale), np.int8), *output[1:], bias
        shape = {"strides": stride, "pads": 2 * pads if self.pads else [0] * 4, "channels_last": 1}
        return output._replace(name=self.node("QLinearConv", *inputs, domain=CONTRIB, **shape))

    def cropped(self, given: Quantized, before: int, after: int) -> Quantized:
        """Cut off the rim that unpadded convolutions take from another branch."""
        if self.pads:
            return given
        edges = np.array([[before] * 2, [-after] * 2, [1, 2]])
        return given._replace(name=self.node("Slice", given.name, *edges))

    def padded(self, given: Quantized, rim: int) -> Quantized:
        edges = np.array(2 * [0, rim, rim, 0])
        return given._replace(name=self.node("Pad", given.name, edges, given.zero))

    def added(self, one: Quantized, other: Quantized, reader: str) -> Quantized:
        """Add two tensors, in the steps of the layer that reads their sum."""
        total = self.stored("", f"{reader}.input")
        return total._replace(
            name=self.node("QLinearAdd", *one, *other, *total[1:], domain=CONTRIB)
        )

    def residual(self, given: Quantized, block: str, reader: str) -> Quantized:
        change = self.convolved(self.convolved(given, f"{block}.body.0"), f"{block}.body.1")
        return self.added(self.cropped(given, 2, 2), change, reader)

    def doubled(self, given: Quantized) -> Quantized:
        # Tiling copies whole pixels and rows, several times as fast as Resize.
        tensor = self.node("Tile", given.name, np.array([1, 1, 1, 2]))
        tensor = self.node("Tile", tensor, np.array([1, 1, 2, 1]))
        factors = np.array([1, 2, 2, 1])
        shape = self.node("Mul", self.node("Shape", given.name), factors)
        return given._replace(name=self.node("Reshape", tensor, shape))


def _trunk(graph: _Int8Graph) -> tuple[Quantized, Quantized]:
    """Lay out `UNet.forward` up to the input of `up_half`. Return that, and the features at 1/4."""
    half = graph.convolved(graph.convolved(graph.image, "down_half.0", (2, 2)), "down_half.1")
    quarter = graph.convolved(half, "down_quarter.0", (2, 2))
    quarter = graph.residual(quarter, "down_quarter.1", "down_eighth.0")
    eighth = graph.convolved(quarter, "down_eighth.0", (2, 2))
    eighth = graph.residual(eighth, "down_eighth.1", "down_eighth.2")
    eighth = graph.convolved(graph.convolved(eighth, "down_eighth.2"), "down_eighth.3")
    quarter = graph.added(graph.cropped(quarter, 7, 6), graph.doubled(eighth), "up_quarter")
    quarter = graph.convolved(quarter, "up_quarter")
    narrow = graph.doubled(graph.convolved(quarter, "narrow"))
    return graph.added(graph.cropped(half, 21, 18), narrow, "up_half"), quarter


def _logits(graph: _Int8Graph, summed: Quantized, stride: int = 1) -> Quantized:
    return graph.convolved(graph.convolved(summed, "up_half", (stride, stride)), "position_head")


def digest_of_weights(weights: bytes) -> NDArray[np.uint8]:
    """Return the hash by which 8-bit layers name the network that they were made from."""
    return np.frombuffer(hashlib.sha256(weights).digest(), np.uint8)


class Screening:
    """The screening network: a logit for each cell, that an object is centred in it."""

    def __init__(self, layers: bytes) -> None:
        if "patches.weight" not in (arrays := load(layers) if layers else {}):
            raise ModelError("the model has no screening network: copy it again, or add --no-skip")
        graph = _Int8Graph(arrays)
        # Four pixels side by side are read as one of sixteen bands, which is much faster.
        tensor = graph.convolved(graph.image, "patches", (4, 1))
        tensor = graph.convolved(graph.convolved(tensor, "fine"), "down", (2, 2))
        tensor = graph.convolved(graph.convolved(tensor, "coarse"), "context")
        self._logits = graph.convolved(tensor, "head")
        self._session = graph.session(self._logits.name)

    def logits(self, image: NDArray[np.uint8]) -> NDArray[np.float32]:
        """Return the logits (h / CELL, w / CELL) of an `image` from `input_bytes`."""
        patches = image.reshape(1, len(image), -1, 4 * INPUT_BANDS)
        (found,) = self._session.run(None, {"image": patches})
        return self._logits.step * (found[0, :, :, 0].astype(np.float32) - self._logits.zero)


class Int8Predictor:
    """Computes a model's maps from its 8-bit `layers`, as `Predictor` does in floats.

    `screening` holds the layers and the thresholds by which it skips empty ground.
    """

    def __init__(
        self,
        weights: bytes,
        layers: bytes,
        screening: tuple[bytes, ScreeningSettings] | None,
        normalises: bool,
        floor: float,
    ) -> None:
        self._normalises, self._floor, arrays = normalises, floor, load(layers) if layers else {}
        if not np.array_equal(arrays.get("network", ()), digest_of_weights(weights)):
            raise ModelError(
                "the model's int8.safetensors was not made from its network.safetensors: "
                "copy the model again, or add --set int8=false"
            )
        self._layers, self._trunks = arrays, dict[bool, InferenceSession]()
        self._logits = _Int8Graph(arrays).stored("", "position_head.output")
        self._positions, self._marks = _heads(load(weights), arrays)
        self._screening = screening and (Screening(screening[0]), screening[1])

    def sites(
        self, pixels: NDArray[np.uint8], valid: NDArray[np.bool_], window: Window, keep: Window
    ) -> SparseMaps:
        """Return the maps inside `keep`, from pixels (h, w, 3) that cover `window`."""
        image, cover = input_bytes(pixels, self._normalises), keep.aligned(CELL).clipped(window)
        is_live = np.ones((cover.height // CELL, cover.width // CELL), bool)
        if self._screening:
            cells = Window(*(edge // CELL for edge in cover))
            inside = cells.slices_in(Window(*(edge // CELL for edge in window)))
            is_live = self._live_cells(image, inside, *self._screening)
        parts = [
            part
            for piece in covering_windows(is_live, cover, HALO_COST)
            for part in self._sites_in(piece.clipped(keep), image, valid, window, is_live, cover)
        ]
        maps = concatenate_maps(parts)
        return maps.chosen(np.lexsort(maps.places.T))

    def sites_of_image(self, pixels: NDArray[np.uint8]) -> SparseMaps:
        """Return the maps of a whole image in memory."""
        radius = RECEPTIVE_RADIUS + NORMALISATION_RADIUS * self._normalises + CONFIRMATION_RADIUS
        return maps_of_image(self.sites, pixels, radius)

    def rough_logits(self, image: NDArray[np.uint8]) -> NDArray[np.float32]:
        """Return each site's highest 8-bit logit (h / 2, w / 2), of an image from `input_bytes`."""
        (rough,) = self._whole.run(None, {"image": image[None]})
        return self._logits.step * (rough[0].max(axis=2).astype(np.float32) - self._logits.zero)

    def confirmations(
        self,
        image: NDArray[np.uint8],
        logits: NDArray[np.float32],
        threshold: float,
        matters: NDArray[np.bool_] | bool = True,
    ) -> NDArray[np.float32]:
        """Return this network's highest logit on a small crop round each doubtful alarm's cell.

        Other cells have infinity if their alarm is sure, and else minus that. `logits` are those
        of the screening network. No crop is made where `matters` is false.
        """
        is_sure, is_doubtful = alarms(logits, threshold)
        found = np.where(is_sure, np.inf, -np.inf).astype(np.float32)
        crops = sliding_window_view(image.view(np.uint32)[..., 0], (CROP, CROP))
        cells = np.argwhere(is_doubtful & matters)
        corners = (CELL * cells - (CROP - CELL) // 2).clip(0, np.subtract(crops.shape[:2], 1))
        for first in range(0, len(cells), CROPS_AT_ONCE):
            batch = slice(first, first + CROPS_AT_ONCE)
            images = np.ascontiguousarray(crops[*corners[batch].T])[..., None].view(np.uint8)
            (rough,) = self._whole.run(None, {"image": images})
            highest = rough[:, 1:-1, 1:-1].max(axis=(1, 2, 3)).astype(np.float32)
            found[*cells[batch].T] = self._logits.step * (highest - self._logits.zero)
        return found

    def _live_cells(
        self,
        image: NDArray[np.uint8],
        inside: tuple[slice, slice],
        screening: Screening,
        settings: ScreeningSettings,
    ) -> NDArray[np.bool_]:
        logits = screening.logits(image)
        if settings.confirmation is None:
            return dilated(logits >= settings.threshold)[inside]
        is_inside = np.zeros(logits.shape, bool)
        is_inside[inside] = True
        confirmations = self.confirmations(image, logits, settings.threshold, dilated(is_inside))
        return dilated(confirmations >= settings.confirmation)[inside]

    @cached_property
    def _whole(self) -> InferenceSession:
        graph = _Int8Graph(self._layers)
        return graph.session(_logits(graph, _trunk(graph)[0]).name)

    def _trunk_session(self, pads: bool) -> InferenceSession:
        """Return a session for the lattice's logits, and the outputs of `_trunk`.

        Those have rims of two places and of one, as unpadded convolutions leave them.
        """
        if pads not in self._trunks:
            graph = _Int8Graph(self._layers, pads)
            summed, quarter = _trunk(graph)
            if pads:
                summed, quarter = graph.padded(summed, 2), graph.padded(quarter, 1)
                graph.pads = False
            outputs = _logits(graph, summed, 2), summed, quarter
            self._trunks[pads] = graph.session(*(output.name for output in outputs))
        return self._trunks[pads]

    def _outputs_round(
        self, piece: Window, image: NDArray[np.uint8], window: Window
    ) -> tuple[list[np.ndarray], Window]:
        """Return the trunk's outputs on a window that holds `piece`, and that window."""
        left, top, right, bottom = inner = piece.aligned(CELL)
        seen = Window(left - BEFORE, top - BEFORE, right + AFTER, bottom + AFTER)
        if pads := seen.clipped(window) != seen:
            seen = inner = seen.aligned(CELL).clipped(window)
        feed = {"image": np.ascontiguousarray(image[seen.slices_in(window)])[None]}
        return [output[0] for output in self._trunk_session(pads).run(None, feed)], inner

    def _sites_in(
        self,
        piece: Window,
        image: NDArray[np.uint8],
        valid: NDArray[np.bool_],
        window: Window,
        is_live: NDArray[np.bool_],
        cover: Window,
    ) -> Iterator[SparseMaps]:
        """Run the network round `piece`, and yield its sites that lie in live cells of `cover`."""
        (lattice, summed, quarter), seen = self._outputs_round(piece, image, window)
        least = self._logits.zero + (self._floor - SLACK) / self._logits.step
        # The four logits of a site, compared at once.
        row, column = _sites_round((lattice > max(int(least), 0)).view(np.uint32)[..., 0] != 0)
        corners = np.column_stack([2 * column + seen.left, 2 * row + seen.top])
        places: np.ndarray = corners.astype(np.int32)
        wanted = np.flatnonzero(piece.contains(places))
        wanted = wanted[is_live[*((places[wanted] - cover[:2]) // CELL).T[::-1]]]
        patches = sliding_window_view(summed[1:, 1:], (3, 3, summed.shape[2]))[:, :, 0]
        for first in range(0, len(wanted), SITES_AT_ONCE):
            chosen = wanted[first : first + SITES_AT_ONCE]
            stacked = patches[row[chosen], column[chosen]].reshape(1, -1, *patches.shape[3:])
            logits, half = self._positions.run(None, {"image": stacked})
            high = np.flatnonzero((logits > self._floor).reshape(-1, 4).view(np.uint32))
            chosen, logits = chosen[high], logits[high]
            at_quarter = quarter[row[chosen] // 2 + 1, column[chosen] // 2 + 1]
            costs, *classes = self._marks.run(None, {"half": half[high], "quarter": at_quarter})
            x, y = (places[chosen] - window[:2]).T[:, :, None, None]
            logits[~valid[y + np.arange(2)[:, None], x + np.arange(2)]] = FLOOR
            maps = SparseMaps(places[chosen], logits.clip(min=FLOOR), costs, None, *classes)
            yield maps.chosen((logits > self._floor).any(axis=(1, 2)))


def _sites_round(lattice: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the rows and columns of the sites at or beside the true ones of a lattice.

    That has the sites −1, 1, 3 and so on, along each axis.
    """
    rows = lattice[1:].repeat(2, axis=0)
    rows[::2] |= lattice[:-1]
    sites = rows[:, 1:].repeat(2, axis=1)
    sites[:, ::2] |= rows[:, :-1]
    return np.divmod(np.flatnonzero(sites), sites.shape[1])


def _heads(weights: Arrays, layers: Arrays) -> tuple[InferenceSession, InferenceSession]:
    """Return the two sessions that finish chosen sites, with the heads in floats.

    One takes the sites' 3 × 3 inputs of `up_half`, one below the other, and gives their logits and
    features. The other takes both kinds of features, and gives their costs and classes.
    """

    def layer(graph: Graph, name: str, tensor: str, outputs: slice = slice(None)) -> str:
        weight, bias = weights[f"{name}.weight"][outputs], weights[f"{name}.bias"][outputs]
        return graph.linear(tensor, weight.reshape(len(weight), -1), bias)

    first = _Int8Graph(layers, pads=False)
    half = first.convolved(first.stored("image", "up_half.input"), "up_half", (3, 3))
    fine = first.node("Flatten", first.node("DequantizeLinear", *half), axis=3)
    logits = first.node("Reshape", layer(first, "position_head", fine), np.array([-1, 2, 2]))

    graph = Graph(half=np.float32, quarter=np.uint8)
    coarse = graph.node("DequantizeLinear", *first.stored("quarter", "up_quarter.output"))
    hidden = graph.node(
        "Relu", layer(graph, "mark_head.0", graph.node("Concat", "half", coarse, axis=1))
    )
    marks = graph.node("Reshape", layer(graph, "mark_head.2", hidden), np.array([-1, MARKS, BINS]))
    costs = graph.node("Neg", graph.node("LogSoftmax", marks))
    outputs = [graph.node("QuantizeLinear", costs, np.float32(COST_STEP), np.uint8(0))]
    if "class_head.weight" in weights:  # its last output is for distractors
        outputs.append(graph.node("LogSoftmax", layer(graph, "class_head", hidden, slice(-1))))
    return first.session(logits, fine), graph.session(*outputs)
