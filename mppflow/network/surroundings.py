"""A small network that corrects an object's log-odds by the objects around it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load
from scipy.spatial import KDTree
from torch import Tensor, nn
from torch.nn import functional

from mppflow.energy.item import LOGIT, ROW_COLUMNS, Item, Rows, fields_of
from mppflow.errors import ModelError
from mppflow.network.colours import PARTS, RINGS, Colours
from mppflow.network.inference import on_one_thread

NEIGHBOURS = 96
LEAST_LOGIT, LOGIT_FADE = -1.4, 0.3  # of a neighbour that counts
EDGE_FADE = 0.25  # of the distance to the last neighbour
LEAST_LOG_ODDS = -5.5  # of an object that is corrected: fainter ones are many, and hardly count
LOOKS, RELATIONS, HIDDEN, KINDS = 6, 19 + 6 * RINGS, 48, 16
DROPOUT = 0.2
AT_ONCE = 128  # objects


class Sight(NamedTuple):
    looks: Tensor  # (objects, 1, LOOKS + 1), the last being the log-odds to correct
    their_looks: Tensor  # (objects, NEIGHBOURS, LOOKS)
    relations: Tensor  # (objects, NEIGHBOURS, RELATIONS)
    presence: Tensor  # (objects, NEIGHBOURS), from 0 to 1


class Neighbourhoods:
    """What each object sees of the others. It is the same in a mirrored or quarter-turned scene."""

    def __init__(self, rows: Rows, colours: Colours, radius: float) -> None:
        self._rows, self._colours, self._radius = rows[:, :ROW_COLUMNS], colours, radius
        # The tree's index for "no neighbour" is its size, which thus finds some row.
        self._counted = np.append(np.flatnonzero(rows[:, LOGIT] > LEAST_LOGIT), 0)
        self._tree = KDTree(rows[self._counted[:-1], :2])

    def seen_by(
        self, chosen: NDArray[np.intp], log_odds: NDArray[np.float64], in_grey: int = 0
    ) -> Sight:
        """`log_odds` are those of the chosen. The first `in_grey` of them see no colour."""
        ours, radius = self._rows[chosen], self._radius
        away, found = self._tree.query(ours[:, :2], NEIGHBOURS, distance_upper_bound=radius)
        away, others = np.minimum(away, radius), self._counted[found]
        theirs = self._rows[others]
        # Neighbours fade out, so that no score jumps when one enters or leaves.
        presence = np.clip((1 - away / away[:, -1:].clip(min=1e-6)) / EDGE_FADE, 0, 1)
        presence *= np.clip((theirs[..., LOGIT] - LEAST_LOGIT) / LOGIT_FADE, 0, 1)
        presence *= others != chosen[:, None]
        theirs[..., :2] -= ours[:, None, :2]
        one, other = (Item(*fields_of(_tensor(rows))) for rows in (ours[:, None], theirs))
        colours = (_tensor(self._colours[which]) for which in (chosen[:, None], others))
        relations = torch.cat([_relations(one, other), _likeness(*colours, in_grey)], -1)
        odds = _tensor(log_odds.clip(-6, 6) / 3)[:, None, None]
        looks = torch.cat([_looks(one), odds], -1)
        return Sight(looks, _looks(other), relations, _tensor(presence))


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).float()


def _looks(item: Item) -> Tensor:
    """Here and in the relations, the constants only bring each value to a spread of about 1."""
    sizes = 3 * torch.log(item.width / 4), 3 * torch.log(item.length / 9)
    costs = (cost / 2 - 1 for cost in (item.width_cost, item.length_cost, item.angle_cost))
    return torch.stack([item.logit, *sizes, *costs], -1)


def _relations(one: Item, other: Item) -> Tensor:
    """`other` is placed relative to `one`."""
    distance, turn = torch.hypot(other.x, other.y), other.angle - one.angle
    along = abs(other.x * one.cos + other.y * one.sin)
    across = abs(other.y * one.cos - other.x * one.sin)
    along_other = abs(other.x * other.cos + other.y * other.sin)
    relations = [
        torch.log1p(distance) - 3,
        torch.log1p(along) - 2,
        torch.log1p(across) - 2,
        3 * torch.exp(-distance / 8),
        along_other / (distance + 1e-6) - 0.5,
        torch.cos(2 * turn),
        torch.cos(4 * turn),
        4 * torch.log(other.width / one.width).abs(),
        4 * torch.log(other.length / one.length).abs(),
        2 * other.confidence - 1,
        torch.tanh(3 * (other.logit - one.logit)),
    ]
    return torch.stack(relations, -1)


def _likeness(our_colours: Tensor, their_colours: Tensor, in_grey: int) -> Tensor:
    """Whether a neighbour has the same paint, pattern, shadow and ground, and what its own are."""
    ours, *our_patterns = our_colours.split(PARTS, -1)
    theirs, *their_patterns = their_colours.split(PARTS, -1)
    ours, theirs = ours.unflatten(-1, (RINGS, 4)), theirs.unflatten(-1, (RINGS, 4))
    for rings in (ours, theirs):
        rings[:in_grey, ..., :3] = rings[:in_grey, ..., :3].mean(-1, keepdim=True)
    difference = theirs[..., :3] - ours[..., :3]
    lighter = difference.mean(-1)
    hue = (difference - lighter[..., None]).square().sum(-1).sqrt()
    roughness = torch.log(theirs[..., 3] + 0.01)
    rougher = roughness - torch.log(ours[..., 3] + 0.01)
    body, ground = theirs[..., 0, :3], theirs[..., -1, :3]
    likeness = [
        torch.log(lighter.abs() + 0.02) + 2.3,
        torch.log(hue + 0.01) + 3.3,
        2 * rougher.abs(),
        4 * lighter,
        rougher,
        roughness + 2.5,
        4 * (body - ground),
        4 * (ground - 0.4),
        *(2.5 * other @ one.mT for one, other in zip(our_patterns, their_patterns, strict=True)),
    ]
    return torch.cat(likeness, -1)


class Surroundings(nn.Module):
    """It sorts neighbours into learned kinds, and weighs the number and clearness of each."""

    def __init__(self) -> None:
        super().__init__()
        self.pair = nn.Linear(RELATIONS + 2 * LOOKS + 1, HIDDEN)
        self.kinds = nn.Linear(HIDDEN, KINDS)
        self.whole = nn.Linear(LOOKS + 1 + 2 * KINDS, HIDDEN)
        self.correction = nn.Linear(HIDDEN, 1)
        nn.init.zeros_(self.correction.weight)

    def forward(self, sight: Sight) -> Tensor:
        looks, their_looks, relations, presence = sight
        pairs = torch.cat([relations, their_looks, looks.expand(-1, NEIGHBOURS, -1)], -1)
        kinds = functional.softplus(self.kinds(self.pair(pairs).relu()))
        kinds = kinds * functional.dropout(presence, DROPOUT, self.training)[..., None]
        counts = kinds.sum(1)
        clearness = 2 * (kinds * their_looks[..., :1]).sum(1) / (counts + 1)
        whole = self.whole(torch.cat([looks[:, 0], counts.log1p(), clearness], 1)).relu()
        return self.correction(functional.dropout(whole, DROPOUT, self.training))[:, 0]


def corrections(
    weights: bytes, around: Neighbourhoods, chosen: NDArray[np.intp], log_odds: NDArray[np.float64]
) -> NDArray[np.float64]:
    """To add to `log_odds`, which are those of the chosen."""
    network, found = _network_of(weights), np.zeros(len(chosen))
    due = np.flatnonzero(log_odds > LEAST_LOG_ODDS)
    with torch.no_grad(), on_one_thread():
        for first in range(0, len(due), AT_ONCE):
            batch = due[first : first + AT_ONCE]
            found[batch] = network(around.seen_by(chosen[batch], log_odds[batch])).numpy()
    return found * np.clip(log_odds - LEAST_LOG_ODDS, 0, 1)


@lru_cache(maxsize=2)
def _network_of(weights: bytes) -> Surroundings:
    with torch.random.fork_rng(devices=[]):  # initialising must not draw on the caller's seed
        network = Surroundings()
    try:
        network.load_state_dict(load(weights))
    except RuntimeError as error:
        raise ModelError(
            "the model's surroundings.safetensors holds another network: copy the model again"
        ) from error
    return network.eval()
