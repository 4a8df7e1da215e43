"""Fitting the network that corrects a model's scores by each object's surroundings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mppflow.energy.item import Rows
from mppflow.learning.cases import Case
from mppflow.learning.pseudolikelihood import GAP, candidates
from mppflow.models.model import Model
from mppflow.models.running import scored_rows
from mppflow.models.settings import SurroundingsSettings
from mppflow.network.surroundings import Neighbourhoods, Surroundings
from mppflow.network.weights import weights_of
from mppflow.progress import Progress, silent

STEPS, BATCH, RATE, DECAY = 600, 768, 0.01, 0.05
LEAST_OBJECTS = 2000  # about one for each weight
LEAST_LOG_ODDS = -5.0  # fainter candidates are many, and hardly count in AP
# Enough to keep it sound on noise. With more, it loses much of its gain on clean images.
NOISY_SAY = 0.02
RANKING = 15.0  # against the cross-entropy


def fit(
    model: Model,
    clean: Sequence[Case],
    noisy: Sequence[Case] = (),
    *,
    within: float | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Model | None:
    """`model` must be calibrated, and needs it again afterwards. None with too few objects."""
    if sum(np.count_nonzero(~case.difficult) for case in clean) < LEAST_OBJECTS:
        return None
    model = model.with_settings(surroundings=None)
    rows, real, say = candidates(model.energy, clean, within, seed)
    if noisy:
        more, more_real, more_say = candidates(model.energy, noisy, within, seed)
        more[:, 0] += rows[:, 0].max(initial=0) + GAP
        rows, real, say = (
            np.r_[rows, more],
            np.r_[real, more_real],
            np.r_[say, NOISY_SAY * more_say],
        )
    calibration = model.settings.calibration
    log_intensity = scored_rows(model, rows).shares.sum(axis=1)
    log_odds = calibration.slope * log_intensity + calibration.intercept
    say = say * (log_odds > LEAST_LOG_ODDS)
    if not 0 < say[real].sum() < say.sum():
        return None
    settings = SurroundingsSettings(weight=1 / calibration.slope)
    weights = trained(rows, log_odds, real, say, settings.radius, seed, progress)
    return replace(model, surroundings=weights).with_settings(surroundings=settings)


def trained(
    rows: Rows,
    log_odds: np.ndarray,
    real: np.ndarray,
    say: np.ndarray,
    radius: float,
    seed: int = 0,
    progress: Progress = silent,
) -> bytes:
    """Weights whose corrections bring `log_odds` nearer to `real`. Rows are drawn by `say`."""
    batches = np.random.default_rng(seed).choice(len(rows), (STEPS, BATCH), p=say / say.sum())
    around = Neighbourhoods(rows, radius, torch.float32)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(seed)
        network = Surroundings()
        optimiser = torch.optim.AdamW(network.parameters(), RATE, weight_decay=DECAY)
        rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, STEPS, pct_start=0.1)
        for step, chosen in enumerate(batches, 1):
            corrected = torch.tensor(log_odds[chosen]).float() + network(around.seen_by(chosen))
            optimiser.zero_grad()
            _loss(corrected, torch.tensor(real[chosen]).float()).backward()
            optimiser.step()
            rates.step()
            progress("fitting the surroundings", step, STEPS)
    return weights_of(network)


def _loss(log_odds: Tensor, real: Tensor) -> Tensor:
    """Cross-entropy, and 1 − AP with soft ranks (Brown et al., "Smooth-AP", 2020)."""
    is_ahead = torch.sigmoid(log_odds - log_odds[real > 0, None])
    precision = (is_ahead @ real + 0.5) / (is_ahead.sum(1) + 0.5)
    shortfall = (1 - precision).sum() / max(len(precision), 1)
    return functional.binary_cross_entropy_with_logits(log_odds, real) + RANKING * shortfall
