"""The strip beneath a report's picture."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch
from PIL import Image

from mppflow.report import colours
from mppflow.report.comparison import FALSE_ALARM, HIT, Comparison
from mppflow.report.detections import Detections
from mppflow.report.sheets import blank_sheet, rendered
from mppflow.scenes.scene import Scene

SCORE_RAMP = LinearSegmentedColormap.from_list("score", colours.SCORE)


def caption_for(
    scene: Scene, found: Detections, comparison: Comparison | None, width: int, metres: float
) -> Image.Image:
    """The name, the count, a key and a scale bar, for pixels that are `metres` wide, unless 0."""
    unit = width / 90  # the height of a letter
    size = (width, round(4.6 * unit))
    upper, lower = 1.5 * unit, 3.3 * unit
    figure, axes = blank_sheet(*size)

    def write(x: float, y: float, text: str, align: str = "left", **style: Any) -> None:
        axes.text(
            x, y, text, size=unit, c="white", ha=align, va="center", parse_math=False, **style
        )

    write(unit, upper, _shortened(scene.name, 70), weight="bold")
    kind = _shortened(", ".join(found.models), 40)
    count, noun = len(found), "object"
    if (track := found.measures.get("track")) is not None:
        count, noun = len(np.unique(track[track >= 0])), "track"
    write(unit, lower, f"{count:,} {noun}{'s' * (count != 1)}{kind and ' · ' + kind}")

    right = width - unit
    if metres:
        power = 10 ** math.floor(math.log10(12 * unit * metres))
        length = max(k * power for k in (1, 2, 5) if k * power <= 12 * unit * metres)
        axes.hlines(upper, right - length / metres, right, colors="white", linewidth=unit / 4)
        named = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
        write(right - length / metres - unit / 2, upper, named, "right")

    if comparison:
        key = [
            (colours.HIT, f"correct: {(comparison.outcome == HIT).sum():,}"),
            (colours.FALSE_ALARM, f"false: {(comparison.outcome == FALSE_ALARM).sum():,}"),
            (colours.MISSED, f"missed: {np.isnan(comparison.found_at).sum():,}"),
        ]
        axes.legend(
            handles=[Patch(color=colour, label=label) for colour, label in key],
            loc="lower right",
            ncols=len(key),
            fontsize=unit,
            labelcolor="white",
            frameon=False,
            handlelength=0.8,
        )
    elif found.scored:
        steps = np.linspace(right - 11 * unit, right - 1.2 * unit, 65)
        band = [lower - unit / 3, lower + unit / 3]
        axes.pcolormesh(steps, band, [np.linspace(0, 1, 64)], cmap=SCORE_RAMP)
        write(steps[0] - unit / 2, lower, "score 0", "right")
        write(right, lower, "1", "right")
    figure.set_facecolor(colours.BACKGROUND)
    return rendered(figure, size)


def _shortened(text: str, most: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - 1]}…"
