"""The hold-out, the comparison of a candidate with the current model on it, and the verdict."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np

from mppflow.catalog.records import Stored
from mppflow.evaluation.detections import Matches, summarise
from mppflow.training.dataset import Example, digest_of, has_objects, lot_of
from mppflow.training.relearn.settings import RelearnSettings

NOTABLE_SHIFT = 0.05  # of a count


class Figure(Stored):
    """One metric of both models on the held-back scenes."""

    current: float
    candidate: float
    least_gain: float  # that the bootstrap vouches for

    @property
    def gain(self) -> float:
        return self.candidate - self.current


class Retention(Stored):
    """How the candidate does on unlabelled pieces of the catalogue that look unlike the labels."""

    pieces: int
    objects: int  # that the current model is sure of
    kept: int  # of those, by the candidate
    counts: tuple[int, ...]  # of all objects, by the current model and by the candidate

    def fault(self, least: float) -> str | None:
        """Say what is forgotten: sure objects, or the count, by a factor of `least` either way."""
        before, after = self.counts
        if self.kept < least * self.objects:
            return f"loses {1 - self.kept / self.objects:.0%} of the objects"
        if min(before, after) < least * max(before, after):
            return f"counts {abs(after / before - 1):.0%} {'more' if after > before else 'fewer'}"
        return None

    def __str__(self) -> str:
        return (
            f"on {self.pieces:,} pieces of the catalogue's other imagery, the candidate finds "
            f"{self.kept:,} of the {self.objects:,} objects that the current model is sure of, and "
            f"counts {self.counts[1]:,} where that counts {self.counts[0]:,}"
        )


class Comparison(Stored):
    """Both models' metrics, by name, and how much they were measured on."""

    scenes: int
    objects: int
    figures: dict[str, Figure]
    counts: tuple[int, ...] = ()  # by the current model and by the candidate
    unit: str = "scenes"  # or cells
    retention: Retention | None = None

    def caveat(self) -> str:
        """Return what is known, and what is not, of imagery that is unlike the labels."""
        if self.retention:
            return (
                f"Without labels to tell who is right: {self.retention}. Imagery that the "
                "catalogue lacks, or on which the current model is unsure, was not checked."
            )
        before, after = self.counts or (0, 0)
        shift = ""
        if before and abs(after / before - 1) >= NOTABLE_SHIFT:
            shift = f" Its count changed by {after / before - 1:+.0%} here, and may there too."
        return (
            "The comparison cannot see whether the candidate has forgotten other kinds of imagery: "
            "too little of the catalogue both looks unlike the labels and has objects that the "
            f"current model is sure of.{shift} If you have such imagery, ingest or label some."
        )


class Verdict(Stored):
    """What came of relearning, and why."""

    outcome: Literal["promoted", "kept", "skipped"]
    reason: str
    current: str  # the version that was current at the start
    candidate: str | None = None
    held_back: tuple[str, ...] = ()  # the names of the scenes that they were compared on
    comparison: Comparison | None = None
    caveat: str = ""  # on imagery that the labels do not cover

    def __str__(self) -> str:
        opening = {
            "promoted": f"Promoted {self.candidate} over {self.current}",
            "kept": f"Kept {self.current}, and did not promote {self.candidate}",
            "skipped": f"Kept {self.current}, and learned nothing",
        }
        return f"{opening[self.outcome]}: {self.reason}."

    def in_full(self) -> str:
        """Return the verdict, its table and its caveat, as Markdown."""
        return "\n\n".join(filter(None, [str(self), self.table(), self.caveat]))

    def table(self) -> str:
        """Markdown that also reads well in a terminal. Empty if nothing was compared."""
        if self.comparison is None:
            return ""
        compared = self.comparison
        heading = f"{compared.scenes:,} {compared.unit}, {compared.objects:,} objects"
        rows = [[heading, self.current, str(self.candidate), "gain", "at least"]]
        for name, figure in self.comparison.figures.items():
            levels = (f"{level:.3f}" for level in (figure.current, figure.candidate))
            rows.append([name, *levels, f"{figure.gain:+.3f}", f"{figure.least_gain:+.3f}"])
        if compared.counts:
            rows.append(["count", *(f"{count:,}" for count in compared.counts), "", ""])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


HELD_SHARE = 0.3
# With objects. Of two equal models, one wins on all of five scenes once in 32 times.
LEAST_HELD = 5
LEAST_TRAINING = 2  # one to fit, and one to calibrate


class HoldOut(NamedTuple):
    """The scenes to refit on, and those held back for the comparison."""

    training: list[Example]
    held: list[Example]

    @property
    def unit(self) -> str:
        is_cell = [example.labelled is not None for example in (*self.training, *self.held)]
        return "cells" if all(is_cell) else "scenes and cells" if any(is_cell) else "scenes"

    def shortage(self) -> str | None:
        held, training = (sum(map(has_objects, side)) for side in (self.held, self.training))
        if held >= LEAST_HELD and training >= LEAST_TRAINING:
            return None
        missing = max(LEAST_HELD - held, 0) + max(LEAST_TRAINING - training, 0)
        return (
            f"a fair comparison needs {LEAST_HELD} {self.unit} with objects that the model has "
            f"not learned from, and {LEAST_TRAINING} others to learn from; "
            f"there are {held} and {training}: label {missing} more"
        )


def hold_back(examples: Sequence[Example], learned_from: Collection[str]) -> HoldOut:
    """Hold back about HELD_SHARE of the scenes that the model has not learned from.

    A hash of the pixels chooses them, so a scene stays held back as others arrive. While scenes
    are few, the share changes as much as is needed to leave enough on both sides.
    """
    by_digest = {digest_of(example): example for example in examples}  # a copy is no new evidence
    lots = {digest: lot_of(example) for digest, example in by_digest.items()}
    useful = {digest for digest, example in by_digest.items() if has_objects(example)}
    unseen = by_digest.keys() - set(learned_from)

    ranked = sorted((lots[digest] for digest in useful & unseen), reverse=True)
    usual = sum(lot >= 1 - HELD_SHARE for lot in ranked)
    count = min(max(min(usual, len(useful) - LEAST_TRAINING), LEAST_HELD), len(ranked))
    line = 1 - HELD_SHARE if count == usual else ranked[count - 1]

    split = HoldOut([], [])
    for digest in sorted(by_digest):  # so that the names of the files decide nothing
        is_held = digest in unseen and lots[digest] >= line
        (split.held if is_held else split.training).append(by_digest[digest])
    return split


RESAMPLES = 1000
# AP judges the ranking. F1 judges what reaches the table, and so the threshold too.
FIGURES = ("AP", "F1")


class ModelResults(NamedTuple):
    """How one model did: a `Matches` a scene."""

    scenes: Sequence[Matches]
    threshold: float

    def figures(self, chosen: Sequence[int]) -> np.ndarray:
        metrics = summarise([self.scenes[index] for index in chosen], self.threshold)
        return np.nan_to_num([metrics.ap, metrics.f1])


def compare(current: ModelResults, candidate: ModelResults, confidence: float) -> Comparison:
    """Compare by a paired bootstrap of whole scenes, since the objects of one fail together."""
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
    counts = tuple(summarise(*results).found for results in (current, candidate))
    return Comparison(scenes=count, objects=objects, figures=figures, counts=counts)


def judge(comparison: Comparison, settings: RelearnSettings) -> tuple[bool, str]:
    """Whether to promote, and why."""
    figures, margin = comparison.figures, settings.margin
    remedy = ""
    if comparison.retention and not settings.network_steps:
        remedy = "; one threshold must also serve the other imagery, so try --network-steps 300"

    def change(name: str) -> str:
        figure = figures[name]
        return (
            f"{name} went from {figure.current:.3f} to {figure.candidate:.3f} "
            f"on {comparison.scenes:,} held-back {comparison.unit}"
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
        return False, (
            f"{change('AP')}, and neither it nor F1 gained the margin of {margin:g}{remedy}"
        )
    if not (sure := [name for name in better if figures[name].least_gain > 0]):
        return False, f"{change(better[0])}, which may be chance; more labels would tell{remedy}"
    if comparison.retention and (fault := comparison.retention.fault(settings.min_retention)):
        return False, (
            f"{change(sure[0])}, but on other imagery it {fault}; review some cells of that too, "
            "or lower --min-retention"
        )
    return True, change(sure[0])
