"""Training or fine-tuning a model's network, with checkpoints."""

import hashlib
import logging
import pickle
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from mppflow.errors import RunError
from mppflow.learning.examples import Example
from mppflow.learning.network_training import NetworkTrainer
from mppflow.learning.patches import PatchSource
from mppflow.models.model import Model
from mppflow.network.weights import network_of, weights_of
from mppflow.progress import Progress, silent
from mppflow.shapes.objects import WIDTH, as_discs
from mppflow.training.examples import digest_of

RATE, RETRAINING_RATE, FINE_TUNING_RATE = 4e-3, 2.5e-3, 1e-3
LONGEST_FINE_TUNING = 2000  # steps: a longer run has the time to learn other objects
SECONDS_BETWEEN_CHECKPOINTS = 30
CHECKPOINT_FORMAT = 1  # part of a checkpoint's name, so that no other format is ever opened

log = logging.getLogger(__name__)


def with_trained_network(
    model: Model,
    examples: Sequence[Example],
    steps: int,
    *,
    simulated: Sequence[Example] = (),
    checkpoint: Path | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
) -> Model:
    """`checkpoint` is a folder. Only a run of the same model, data and settings resumes from it."""
    settings, is_round = model.settings, model.settings.shape == "disc"
    if settings.shape == "point":
        examples, simulated = _as_points(examples), _as_points(simulated)
    if is_round:
        examples = [replace(one, objects=as_discs(one.objects)) for one in examples]

    def fresh_trainer() -> NetworkTrainer:
        network, rate = network_of(model.weights, settings.channels), RATE
        patches, ranges = (
            PatchSource(examples, simulated, settings.heavy_noise),
            settings.sizes.ranges,
        )
        if _has_learned(network):
            rate = FINE_TUNING_RATE if steps <= LONGEST_FINE_TUNING else RETRAINING_RATE
        return NetworkTrainer(network, patches, ranges, steps, rate, seed, device, is_round)

    trainer, path = fresh_trainer(), None
    if checkpoint is not None:
        checkpoint.mkdir(parents=True, exist_ok=True)
        path = checkpoint / f"network-{_run_key(model, examples, simulated, steps, seed)}.pt"
        if path.exists():
            try:
                trainer.resume(path)
            except (RuntimeError, OSError, EOFError, LookupError, pickle.UnpicklingError):
                log.warning("%s is damaged, so training starts again", path)
                trainer = fresh_trainer()
        elif any(checkpoint.glob("network-*.pt")):
            log.warning("%s is of other data or settings, so training starts again", checkpoint)
    _run(trainer, path, progress)
    return replace(model, weights=weights_of(trainer.network))


def discard_checkpoints(folder: Path) -> None:
    """Once the model is safely stored."""
    for path in (*folder.glob("network-*.pt"), *folder.glob("network-*.partial")):
        path.unlink()
    with suppress(OSError):  # it is gone, or holds something of the user's
        folder.rmdir()


def _run(trainer: NetworkTrainer, path: Path | None, progress: Progress) -> None:
    saved = time.monotonic()
    torch.set_flush_denormal(True)  # tiny gradients would slow a CPU severalfold
    try:
        for loss in trainer.run():
            if not np.isfinite(loss):
                raise RunError(f"training diverged at step {trainer.step}: try another --seed")
            is_due = time.monotonic() - saved >= SECONDS_BETWEEN_CHECKPOINTS
            if path and (is_due or trainer.step == trainer.steps):
                trainer.save(path)
                saved = time.monotonic()
            progress("network", trainer.step, trainer.steps)
    finally:
        torch.set_flush_denormal(False)


def _has_learned(network: torch.nn.Module) -> bool:
    return any(getattr(module, "num_batches_tracked", 0) > 0 for module in network.modules())


def _as_points(examples: Sequence[Example]) -> list[Example]:
    is_mark = np.arange(5) >= WIDTH
    return [replace(one, objects=np.where(is_mark, np.nan, one.objects)) for one in examples]


def _run_key(
    model: Model, examples: Sequence[Example], simulated: Sequence[Example], steps: int, seed: int
) -> str:
    digest = hashlib.sha256(model.weights)
    settings = (CHECKPOINT_FORMAT, model.settings.sizes.ranges, steps, seed, len(examples))
    digest.update(repr(settings).encode())
    digest.update(b"round" * (model.settings.shape == "disc"))
    digest.update(b"clean" * (not model.settings.heavy_noise))
    for example in (*examples, *simulated):
        digest.update(digest_of(example).encode() + example.objects.tobytes())
    return digest.hexdigest()[:16]
