"""A scene's pixels at a fraction of their resolution, read a block at a time."""

from PIL import Image

from mppflow.progress import Progress, silent
from mppflow.report import colours
from mppflow.scenes.scene import Scene
from mppflow.shapes.window import Window

BLOCK = 1024


def read_reduced(
    scene: Scene, window: Window, reduction: int, progress: Progress = silent
) -> Image.Image:
    """Each pixel is the mean of `reduction`² on the grid. The window starts on a multiple of it."""
    window = window.aligned(reduction)
    size = (window.width // reduction, window.height // reduction)
    image = Image.new("RGB", size, colours.BACKGROUND)
    side = reduction * max(BLOCK // reduction, 1)
    blocks = [block.clipped(window) for block in window.tiles(side)]
    for done, block in enumerate(blocks, 1):
        if scene.may_have_data(block):
            pixels, valid = scene.read(block)
            part = Image.fromarray(pixels)
            if not valid.all():
                part.paste(colours.BACKGROUND, mask=Image.fromarray(~valid))
            left, top = block.left - window.left, block.top - window.top
            image.paste(part.reduce(reduction), (left // reduction, top // reduction))
        progress("read", done, len(blocks))
    return image
