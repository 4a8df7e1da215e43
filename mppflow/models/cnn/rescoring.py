"""Context rescoring (`surroundings`): a small network corrects each log-odds by the neighbours.

The constants in the features' formulas only bring each to a spread of about 1.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from onnxruntime import InferenceSession
from safetensors.numpy import load
from scipy.spatial import KDTree

from mppflow.energy.item import LOGIT, ROW_COLUMNS, Rows, derived
from mppflow.energy.jit import inline, kernel
from mppflow.errors import ModelError
from mppflow.models.cnn.descriptors import PARTS, RINGS, Descriptors
from mppflow.models.cnn.runtime import Graph
from mppflow.shapes import LENGTH, WIDTH

NEIGHBOURS = 96
LEAST_LOGIT, LOGIT_FADE = -1.4, 0.3  # of a neighbour that counts
EDGE_FADE = 0.25  # of the distance to the last neighbour
PLACING, LIKENESS, LOOKS = 11, 6 * RINGS + 8, 6
RELATIONS = PLACING + LIKENESS
THUMBNAIL, LIGHTER_SIDE = PARTS[0], PARTS[0] + PARTS[1]  # where they start among the colours

Numbers = NDArray[np.float32]


class ContextFeatures(NamedTuple):
    """The input of the rescoring network."""

    looks: Numbers  # (objects, LOOKS + 1), the last being the log-odds to correct
    neighbours: Numbers  # (objects, NEIGHBOURS, RELATIONS + LOOKS)
    presence: Numbers  # (objects, NEIGHBOURS), from 0 to 1


class Neighbourhoods:
    """Finds each object's nearest neighbours within `radius` px, and compares it with them.

    The features are the same in a mirrored or quarter-turned scene.
    """

    def __init__(self, rows: Rows, colours: Descriptors, radius: float) -> None:
        logit = rows[:, LOGIT]
        sizes = 3 * np.log(rows[:, WIDTH] / 4), 3 * np.log(rows[:, LENGTH] / 9)
        costs = rows[:, LOGIT + 1 : ROW_COLUMNS] / 2 - 1
        self._looks = np.column_stack([logit, *sizes, costs]).astype(np.float32)
        self._poses = _poses_of(np.ascontiguousarray(rows))
        self._colours, self._radius = colours.astype(np.float32), radius
        self._roughness = np.log(self._colours[:, 3:THUMBNAIL:4] + np.float32(0.01))
        self._clearness = np.clip((logit - LEAST_LOGIT) / LOGIT_FADE, 0, 1)
        # The tree's index for "no neighbour" is its size, which thus finds some row.
        self._counted = np.append(np.flatnonzero(self._clearness), 0)
        self._tree = KDTree(rows[self._counted[:-1], :2], leafsize=32)

    def seen_by(self, chosen: NDArray[np.intp], log_odds: NDArray[np.float64]) -> ContextFeatures:
        """Return the features of the `chosen` objects, whose log-odds are `log_odds`."""
        centres, radius = self._poses[chosen, :2], self._radius
        away, found = self._tree.query(centres, NEIGHBOURS, distance_upper_bound=radius)
        away, others = np.minimum(away, radius), self._counted[found]
        # Neighbours fade out, so that no score jumps when one enters or leaves.
        presence = np.clip((1 - away / away[:, -1:].clip(min=1e-6)) / EDGE_FADE, 0, 1)
        presence *= self._clearness[others] * (others != chosen[:, None])
        known = self._poses, self._looks, self._colours, self._roughness
        neighbours = _compared(chosen, others, presence, *known)
        looks = np.column_stack([self._looks[chosen], log_odds.clip(-6, 6) / 3])
        return ContextFeatures(looks.astype(np.float32), neighbours, presence.astype(np.float32))


@kernel
def _poses_of(rows: Rows) -> NDArray[np.float64]:
    """Return rows of x, y, the cosine and sine of the angle, and the confidence from −1 to 1."""
    poses = np.empty((len(rows), 5))
    for index in range(len(rows)):
        row, pose = rows[index], poses[index]
        pose[2], pose[3], _, confidence = derived(row[2], row[3], row[4], row[LOGIT])
        pose[0], pose[1], pose[4] = row[0], row[1], 2 * confidence - 1
    return poses


@kernel
def _compared(
    chosen: NDArray[np.intp],
    others: NDArray[np.intp],
    presence: NDArray[np.float64],
    poses: NDArray[np.float64],
    looks: Numbers,
    colours: Numbers,
    roughness: Numbers,
) -> Numbers:
    numbers = np.zeros((len(chosen), NEIGHBOURS, RELATIONS + LOOKS), np.float32)
    for index, one in enumerate(chosen):
        for rank in range(NEIGHBOURS):
            if presence[index, rank] > 0:
                other, pair = others[index, rank], numbers[index, rank]
                _placing(pair, poses[one], poses[other], looks[one], looks[other])
                _paint(pair[PLACING:], colours[one], colours[other])
                _texture(pair[PLACING:], roughness[one], roughness[other])
                _pattern(pair[RELATIONS - 2 :], colours[one], colours[other])
                for look in range(LOOKS):
                    pair[RELATIONS + look] = looks[other, look]
    return numbers


@inline
def _log(value: float) -> float:
    return math.log(np.float32(value))  # in single precision, which is faster


@inline
def _placing(
    into: Numbers, ours: np.ndarray, theirs: np.ndarray, our_looks: Numbers, their_looks: Numbers
) -> None:
    """Where a neighbour stands, and whether it has the same direction, size and clearness."""
    x, y, cos, sin = theirs[0] - ours[0], theirs[1] - ours[1], ours[2], ours[3]
    distance = math.sqrt(x * x + y * y)
    parallel = 2 * (cos * theirs[2] + sin * theirs[3]) ** 2 - 1
    into[0] = _log(1 + distance) - 3
    into[1] = _log(1 + abs(x * cos + y * sin)) - 2
    into[2] = _log(1 + abs(y * cos - x * sin)) - 2
    into[3] = 3 * math.exp(np.float32(-min(distance / 8, 30)))
    into[4] = abs(x * theirs[2] + y * theirs[3]) / (distance + 1e-6) - 0.5
    into[5] = parallel
    into[6] = 2 * parallel**2 - 1
    into[7] = 4 / 3 * abs(their_looks[1] - our_looks[1])
    into[8] = 4 / 3 * abs(their_looks[2] - our_looks[2])
    into[9] = theirs[4]
    into[10] = 1 - 2 / (1 + math.exp(np.float32(6 * (their_looks[0] - our_looks[0]))))


@inline
def _paint(into: Numbers, ours: Numbers, theirs: Numbers) -> None:
    """Whether a neighbour has the same paint, outline and ground, and what its own are."""
    for ring in range(RINGS):
        red, green = theirs[4 * ring] - ours[4 * ring], theirs[4 * ring + 1] - ours[4 * ring + 1]
        blue = theirs[4 * ring + 2] - ours[4 * ring + 2]
        lighter = (red + green + blue) / 3
        hue = math.sqrt((red - lighter) ** 2 + (green - lighter) ** 2 + (blue - lighter) ** 2)
        into[ring] = _log(abs(lighter) + 0.02) + 2.3
        into[RINGS + ring] = _log(hue + 0.01) + 3.3
        into[3 * RINGS + ring] = 4 * lighter
    last = 4 * (RINGS - 1)
    for band in range(3):
        body, ground = theirs[band], theirs[last + band]
        into[6 * RINGS + band] = 4 * (body - ground)
        into[6 * RINGS + 3 + band] = 4 * (ground - 0.4)


@inline
def _texture(into: Numbers, ours: Numbers, theirs: Numbers) -> None:
    for ring in range(RINGS):
        into[2 * RINGS + ring] = 2 * abs(theirs[ring] - ours[ring])
        into[4 * RINGS + ring] = theirs[ring] - ours[ring]
        into[5 * RINGS + ring] = theirs[ring] + 2.5


@inline
def _pattern(into: Numbers, ours: Numbers, theirs: Numbers) -> None:
    """Whether the thumbnails are alike, and the shadows fall to the same side."""
    alike = np.float32(0)
    for node in range(THUMBNAIL, LIGHTER_SIDE):
        alike += ours[node] * theirs[node]
    into[0] = 2.5 * alike
    into[1] = 2.5 * (ours[-2] * theirs[-2] + ours[-1] * theirs[-1])


LEAST_LOG_ODDS = -4.0  # of an object that is corrected: fainter ones are many, and hardly count
HIDDEN, KINDS = 48, 16
LAYERS = {  # their outputs and inputs
    "pair": (HIDDEN, RELATIONS + 2 * LOOKS + 1),
    "kinds": (KINDS, HIDDEN),
    "whole": (HIDDEN, LOOKS + 1 + 2 * KINDS),
    "correction": (1, HIDDEN),
}
AT_ONCE = 64  # objects, whose numbers fit the processor's cache


def corrections(
    weights: bytes, around: Neighbourhoods, chosen: NDArray[np.intp], log_odds: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return what to add to `log_odds`, which are those of the `chosen` objects."""
    network, found = _network_of(weights), np.zeros(len(chosen))
    due = np.flatnonzero(log_odds > LEAST_LOG_ODDS)
    for first in range(0, len(due), AT_ONCE):
        batch = due[first : first + AT_ONCE]
        features = around.seen_by(chosen[batch], log_odds[batch])
        found[batch] = network.run(None, features._asdict())[0][:, 0]
    return found * np.clip(log_odds - LEAST_LOG_ODDS, 0, 1)


@lru_cache(maxsize=2)
def _network_of(weights: bytes) -> InferenceSession:
    """Lay out the network of `training.energy.rescoring`, which is defined there in torch."""
    arrays, graph = load(weights), Graph(**dict.fromkeys(ContextFeatures._fields, np.float32))
    if {name: arrays.get(f"{name}.weight", np.empty(0)).shape for name in LAYERS} != LAYERS:
        raise ModelError(
            "the model's surroundings.safetensors holds another network: copy the model again"
        )
    node, one = graph.node, np.float32(1)

    def layer(name: str, tensor: str) -> str:
        return graph.linear(tensor, arrays[f"{name}.weight"], arrays[f"{name}.bias"])

    def widened(tensor: str) -> str:
        return node("Unsqueeze", tensor, np.array([1]))

    of_theirs, of_ours = np.split(arrays["pair.weight"], [RELATIONS + LOOKS], axis=1)
    ours = widened(graph.linear("looks", of_ours, arrays["pair.bias"]))
    kinds = layer("kinds", node("Relu", node("Add", graph.linear("neighbours", of_theirs), ours)))
    # Softplus, from operators that are vectorised, as ONNX Runtime's own is not.
    tail = node("Log", node("Add", node("Exp", node("Neg", node("Abs", kinds))), one))
    kinds = node("Add", node("Relu", kinds), tail)
    their_logits = node(
        "Mul", "presence", node("Gather", "neighbours", np.int64(RELATIONS), axis=2)
    )
    counts, logits = (
        node("Flatten", node("MatMul", widened(weight), kinds))
        for weight in ("presence", their_logits)
    )
    counts = node("Add", counts, one)
    means = node("Div", node("Add", logits, logits), counts)
    whole = layer("whole", node("Concat", "looks", node("Log", counts), means, axis=1))
    return graph.session(layer("correction", node("Relu", whole)))
