"""Drawing with matplotlib in whole pixels."""

import warnings

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

DPI = 72  # a point is a pixel


def blank_sheet(width: int, height: int) -> tuple[Figure, Axes]:
    """A clear figure on which to draw in pixels, with y downwards."""
    # A hair more, so that rounding cannot lose the last row or column.
    figure = Figure(((width + 1e-3) / DPI, (height + 1e-3) / DPI), DPI, facecolor="none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0), autoscale_on=False)
    axes.set_axis_off()
    return figure, axes


def rendered(figure: Figure, size: tuple[int, int]) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # names in any script
        canvas.draw()
    return Image.frombytes("RGBA", size, bytes(canvas.buffer_rgba()))
