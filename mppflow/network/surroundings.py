"""A small network that corrects an object's log-odds by the objects around it."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load
from torch import Tensor, nn
from torch.nn import functional

from mppflow.errors import ModelError
from mppflow.network.inference import on_one_thread
from mppflow.network.neighbourhoods import LOOKS, RELATIONS, Neighbourhoods, Sight

LEAST_LOG_ODDS = -4.0  # of an object that is corrected: fainter ones are many, and hardly count
HIDDEN, KINDS = 48, 16
DROPOUT = 0.2
AT_ONCE = 64  # objects, whose numbers fit the processor's cache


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
        looks, neighbours, presence = map(torch.from_numpy, sight)
        # An object's own part is the same in all its pairs.
        of_theirs, of_ours = self.pair.weight.split([RELATIONS + LOOKS, LOOKS + 1], 1)
        pairs = functional.linear(neighbours, of_theirs)
        pairs += functional.linear(looks, of_ours, self.pair.bias)[:, None]
        kinds = functional.softplus(self.kinds(pairs.relu_()))
        presence = functional.dropout(presence, DROPOUT, self.training)
        their_logits = neighbours[..., RELATIONS]
        counts, logits = (torch.stack([presence, presence * their_logits], 1) @ kinds).unbind(1)
        whole = self.whole(torch.cat([looks, counts.log1p(), 2 * logits / (counts + 1)], 1)).relu()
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
