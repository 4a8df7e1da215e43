"""What came of relearning, and why."""

from typing import Literal

from mppflow.catalog.records import Stored


class Figure(Stored):
    current: float
    candidate: float
    least_gain: float  # that the bootstrap vouches for

    @property
    def gain(self) -> float:
        return self.candidate - self.current


class Comparison(Stored):
    scenes: int
    objects: int
    figures: dict[str, Figure]


class Verdict(Stored):
    outcome: Literal["promoted", "kept", "skipped"]
    reason: str
    current: str  # the version that was current at the start
    candidate: str | None = None
    held_back: tuple[str, ...] = ()  # the names of the scenes that they were compared on
    comparison: Comparison | None = None

    def __str__(self) -> str:
        opening = {
            "promoted": f"Promoted {self.candidate} over {self.current}",
            "kept": f"Kept {self.current}, and did not promote {self.candidate}",
            "skipped": f"Kept {self.current}, and learned nothing",
        }
        return f"{opening[self.outcome]}: {self.reason}."

    def table(self) -> str:
        """Markdown that also reads well in a terminal. Empty if nothing was compared."""
        if self.comparison is None:
            return ""
        heading = f"{self.comparison.scenes:,} scenes, {self.comparison.objects:,} objects"
        rows = [[heading, self.current, str(self.candidate), "gain", "at least"]]
        for name, figure in self.comparison.figures.items():
            levels = (f"{level:.3f}" for level in (figure.current, figure.candidate))
            rows.append([name, *levels, f"{figure.gain:+.3f}", f"{figure.least_gain:+.3f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
