"""One line a track, gathered from the rows of its frames."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import shapely

from mppflow.tables.building import geometry_columns
from mppflow.tracking.models import dynamics_of
from mppflow.tracking.rows import FrameRows, with_columns
from mppflow.tracking.tracking import Tracking


class Lines:
    """Each track's first row, with its path for a geometry and the means of its measures."""

    MEANS = ("length_m", "width_m", "score", "speed_mps")
    OF_ONE_FRAME = ("heading_deg", "log_intensity", "data_share", "prior_share", "terms")

    def __init__(self, tracking: Tracking) -> None:
        self._grid = tracking.frames.first.grid
        longest_gap = dynamics_of(tracking.model).settings.longest_gap
        # A least score opens gaps of any length.
        self._patience = np.inf if tracking.least_score else longest_gap + 1
        self._open: dict[int, tuple[pa.Table, list[np.ndarray]]] = {}

    def add(self, rows: FrameRows) -> Iterator[pa.Table]:
        """Gives the lines of the tracks that have ended."""
        table = rows.table
        measures = [table[name].to_numpy() for name in (*self.MEANS, "frame")]
        points = np.column_stack([rows.places, *measures])
        for index, track in enumerate(table["track"].to_pylist()):
            if track not in self._open:
                self._open[track] = table.take([index]), []
            self._open[track][1].append(points[index])
        yield from self.ended(points[0, -1] - self._patience)

    def ended(self, before: float = np.inf) -> Iterator[pa.Table]:
        for track in [key for key, (_, points) in self._open.items() if points[-1][-1] < before]:
            first, points = self._open.pop(track)
            path = np.array(points * (2 if len(points) == 1 else 1))
            line = shapely.linestrings(self._grid.to_crs(path[:, :2])[None])
            means = zip(self.MEANS, path[:, 2:-1].mean(axis=0), strict=True)
            columns = {name: None if np.isnan(mean) else [mean] for name, mean in means}
            columns |= dict.fromkeys(self.OF_ONE_FRAME) | geometry_columns(line)
            yield with_columns(first, **columns)
