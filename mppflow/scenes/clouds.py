"""A cheap test for opaque cloud, which tells it from white roofs and concrete by its outline."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from mppflow.scenes.source import Mask, Pixels
from mppflow.shapes import Window
from mppflow.utils.squares import over_squares

CELL = 4  # working pixels a side: cloud and coverage are decided for whole cells

# Grey levels are those of the 8-bit picture, and widths are in metres.
WHITE, GREY, FRINGE = 210, 185, 165  # the darkest channel's least mean
MAX_TINT = 30  # between the channels' means
MAX_DETAIL = 8  # standard deviation within a cell
SHARP = 14  # the same, of a cell that holds an edge
MIN_CONTRAST = 50  # of a fading cloud against the ground 10 to 40 m away
MAX_SLOPE = 0.2  # the share of that contrast that is lost from one cell to the next
MIN_AREA = 1000  # m²
# Cloud is a patch that fades and is this wide; or is white, ragged and wider; or white and huge.
FADING_WIDTH, RAGGED_WIDTH, ANY_WIDTH = 28, 64, 120
CONTEXT = 128  # metres round a cell that can change its answer much


def find_white(pixels: Pixels, valid: Mask, resolution: float) -> "WhiteCells | None":
    """Return the cells of an RGB window that could be cloud. None, quickly, if there are none."""
    from mppflow.scenes.convolution import cell_statistics  # here, since it loads numba

    pixels = np.require(pixels, np.uint8, ["C", "W"])
    level, tint, detail = cell_statistics(pixels.reshape(len(pixels), -1), CELL)
    metres = CELL * resolution
    side = max(round(FADING_WIDTH / 2 / metres), 3) | 1
    is_blank = (level >= GREY) & (tint <= MAX_TINT) & (detail <= MAX_DETAIL)
    if not (middles := _eroded(is_blank, side)).any():
        return None
    blank = ~_eroded(~middles, side)
    is_valid = np.ones_like(blank) if valid.all() else cell_shares(valid) == 1
    return WhiteCells(blank, level, detail, is_valid, metres)


def _eroded(cells: Mask, side: int) -> Mask:
    """Return the middles of squares of that odd side that are all true, with the edges mirrored."""
    return over_squares(np.pad(cells, side // 2, "symmetric"), side, np.logical_and)


def cell_shares(mask: Mask) -> NDArray[np.float32]:
    """Return the true share of each cell of a mask (h, w). Those on its edges may be partial."""
    return np.asarray(Image.fromarray(mask.astype(np.float32)).reduce(CELL))


@dataclass(frozen=True)
class WhiteCells:
    """Patches that are bright, grey and without detail: cloud, or roofs, concrete or sand."""

    blank: Mask
    level: NDArray[np.uint8]
    detail: NDArray[np.float32]
    valid: Mask
    metres: float  # of a cell

    def is_near_edge(self) -> bool:
        """Tell whether what lies beyond the window could change the answer for a patch."""
        room = self._cells(40)
        return bool(self.blank.sum() > self.blank[room:-room, room:-room].sum())

    def cloud(self) -> Mask:
        """Return the patches that are cloud, with the fringe where it starts to thin."""
        from scipy import ndimage

        cloud = np.zeros_like(self.blank)
        bounds, room = Window(0, 0, *cloud.shape[::-1]), self._cells(40) + 1
        for least in (GREY, WHITE):
            labels, _ = ndimage.label(self.blank & (self.level >= least))
            for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
                box = Window(columns.start, rows.start, columns.stop, rows.stop)
                if box.width * box.height * self.metres**2 < MIN_AREA:
                    continue
                near = box.padded(room).clipped(bounds).slices_in(bounds)
                patch = labels[near] == label
                if patch.sum() * self.metres**2 < MIN_AREA or cloud[near][patch].all():
                    continue
                if self._is_cloud(patch, near, least == WHITE):
                    cloud[near] |= patch
        return ndimage.binary_dilation(cloud, None, self._cells(6), self.level >= FRINGE)

    def _is_cloud(self, patch: Mask, near: tuple[slice, slice], is_white: bool) -> bool:
        """Tell whether a bright patch is cloud, by its width and its outline.

        Cloud fades into darker ground. A roof ends sharply, in lines at right angles.
        """
        from scipy import ndimage

        level, valid = self.level[near].astype(np.float32), self.valid[near]
        ground = valid & ~patch
        if not ground.any():
            return is_white or min(patch.shape) * self.metres >= ANY_WIDTH
        # It may go on past the image's edge or under nodata, so only ground bounds its width.
        width = 2 * self.metres * ndimage.distance_transform_edt(~ground)[patch].max()
        if width < FADING_WIDTH or (is_white and width >= ANY_WIDTH):
            return bool(width >= ANY_WIDTH)
        distance = ndimage.distance_transform_edt(~patch)
        rim = ground & (distance <= 2)
        beyond = ground & (distance > self._cells(10)) & (distance <= self._cells(40))
        if not (rim.any() and beyond.any()):
            return False
        contrast = np.median(level[patch]) - np.median(level[beyond])
        down, right = (ndimage.gaussian_filter(level, 1, order)[rim] for order in ((1, 0), (0, 1)))
        slope, direction = np.hypot(down, right), np.arctan2(down, right)
        edges = ndimage.maximum_filter(self.detail[near] * valid, 3)[rim] > SHARP
        # An edge that runs between cells shows in their means alone.
        if np.mean(edges | (slope > MAX_SLOPE * contrast)) < 0.3:
            return bool(contrast >= MIN_CONTRAST)
        is_square = abs(np.sum(slope * np.exp(4j * direction))) > 0.5 * slope.sum()
        return bool(is_white and width >= RAGGED_WIDTH and not is_square)

    def _cells(self, metres: float) -> int:
        return max(round(metres / self.metres), 1)
