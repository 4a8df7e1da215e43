"""What became of each scene, and of a whole run."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

State = Literal["added", "replaced", "unchanged", "waiting", "failed"]


@dataclass(frozen=True)
class Outcome:
    scene: str  # the id of its record
    source: str
    state: State
    objects: int = 0  # found in it, including those that a neighbouring tile keeps
    cause: str = ""  # of a failure


@dataclass(frozen=True)
class Summary:
    model: str
    current_model: str  # the catalogue's, when the run began
    outcomes: tuple[Outcome, ...]
    skipped: int  # scenes that the listing alone showed to be unchanged
    out_of_date: int  # of those, made with another model or other options
    problems: tuple[str, ...]  # parts of the source that could not be listed

    @property
    def counts(self) -> dict[str, int]:
        counts = Counter[str](outcome.state for outcome in self.outcomes)
        counts["unchanged"] += self.skipped
        states = ("added", "replaced", "unchanged", "waiting", "failed")
        return {state: counts[state] for state in states}

    @property
    def objects(self) -> int:
        return sum(outcome.objects for outcome in self.outcomes)

    @property
    def failures(self) -> list[str]:
        """A line for each bad scene and each problem. A run without any has succeeded."""
        failed = [outcome for outcome in self.outcomes if outcome.state == "failed"]
        return [*(f"{outcome.source}: {outcome.cause}" for outcome in failed), *self.problems]

    @property
    def notes(self) -> list[str]:
        """What an operator should know, though nothing went wrong."""
        waiting = [outcome.source for outcome in self.outcomes if outcome.state == "waiting"]
        notes = [
            f"{source} is still being written, and waits for the next run." for source in waiting
        ]
        if not (self.outcomes or self.skipped or self.problems):
            notes.append("The source holds no scenes.")
        if self.out_of_date:
            notes.append(
                f"Another model or other options made {self.out_of_date:,} of the unchanged "
                "scenes: --redo does them again, in place of their objects. "
                "Keep each kind of object in a catalogue of its own."
            )
        if self.model != self.current_model:
            notes.append(
                f"The catalogue's current model is still {self.current_model}: "
                f"'mppflow models promote' can make it {self.model}."
            )
        return notes

    def __str__(self) -> str:
        scenes = ", ".join(f"{count:,} {state}" for state, count in self.counts.items())
        return f"Scenes: {scenes}. Objects found with {self.model}: {self.objects:,}."
