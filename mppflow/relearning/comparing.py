"""Whether a candidate is better than the current model, beyond chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppflow.evaluation.matching import Matches
from mppflow.evaluation.metrics import summarise
from mppflow.relearning.settings import RelearnSettings
from mppflow.relearning.verdict import Comparison, Figure

RESAMPLES = 1000
# AP judges the ranking. F1 judges what reaches the table, and so the threshold too.
FIGURES = ("AP", "F1")


class Showing(NamedTuple):
    """How one model did: a `Matches` a scene."""

    scenes: Sequence[Matches]
    threshold: float

    def figures(self, chosen: Sequence[int]) -> np.ndarray:
        metrics = summarise([self.scenes[index] for index in chosen], self.threshold)
        return np.nan_to_num([metrics.ap, metrics.f1])


def compare(current: Showing, candidate: Showing, confidence: float) -> Comparison:
    """A paired bootstrap of whole scenes, since the objects of one scene fail together."""
    count = len(current.scenes)
    draws = np.random.default_rng(0).integers(count, size=(RESAMPLES, count))
    gains = [candidate.figures(draw) - current.figures(draw) for draw in draws]
    # Either figure can promote, so they share the risk.
    least = np.quantile(gains, (1 - confidence) / len(FIGURES), axis=0)
    before, after = current.figures(range(count)), candidate.figures(range(count))
    figures = {
        name: Figure(current=before[at], candidate=after[at], least_gain=least[at])
        for at, name in enumerate(FIGURES)
    }
    objects = sum(scene.truths for scene in current.scenes)
    return Comparison(scenes=count, objects=objects, figures=figures)


def judge(comparison: Comparison, settings: RelearnSettings) -> tuple[bool, str]:
    """Whether to promote, and why."""
    figures, margin = comparison.figures, settings.margin

    def change(name: str) -> str:
        figure = figures[name]
        return (
            f"{name} went from {figure.current:.3f} to {figure.candidate:.3f} "
            f"on {comparison.scenes:,} held-back scenes"
        )

    if figures["AP"].candidate < settings.min_ap:
        return False, (
            f"{change('AP')}, and {settings.min_ap:g} is the least that is promoted; "
            "check that the labels belong to their images, or give more --network-steps"
        )
    if worse := [name for name in FIGURES if figures[name].gain <= -margin]:
        return False, change(worse[0])
    better = [name for name in FIGURES if figures[name].gain >= margin]
    if not better:
        return False, f"{change('AP')}, and neither it nor F1 gained the margin of {margin:g}"
    if sure := [name for name in better if figures[name].least_gain > 0]:
        return True, change(sure[0])
    return False, f"{change(better[0])}, which may be chance; more labelled scenes would tell"
