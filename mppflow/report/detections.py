"""A table's objects on a scene's grid, taken a batch at a time into compact arrays."""

import io
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.json
import shapely
from numpy.typing import NDArray

from mppflow.errors import TableError
from mppflow.scenes.scene import Scene
from mppflow.shapes.objects import COLUMNS, Objects, no_objects
from mppflow.tables.geometry import LONLAT, ellipses_among, to_objects
from mppflow.tables.layer import SCORE_COLUMNS, Layer
from mppflow.tables.placing import on_grid

GROUND = ("length_m", "width_m", "heading_deg")
MEASURES = (*GROUND, "height_m", "data_share", "prior_share")
OF_TRACKS = ("frame", "track", "speed_mps")
EDGE = 4  # pixels by which a centre may clear the scene
MOST_IDS = 50_000  # ids are random, so they do not compress

Columns = dict[str, NDArray[np.float32]]


@dataclass(frozen=True)
class Detections:
    objects: Objects
    score: NDArray[np.float64]  # 1 where the table has none
    scored: bool
    measures: Columns  # those of MEASURES that the table has
    label: NDArray[np.int32]  # indices into `labels`
    labels: list[str]
    models: list[str]
    ids: list[str] | None
    terms: list[tuple[int, Columns]]  # for each batch, its first object and the share of each term
    left_out: int  # the rows that belong to another scene, or lie outside this one
    is_round: NDArray[np.bool_] | bool = False  # by object: an ellipse or a disc

    def __len__(self) -> int:
        return len(self.objects)


def place_detections(
    layers: Iterable[Layer],
    scene: Scene,
    with_terms: bool = True,
    by_name: bool = False,
    sequence: bool = False,
) -> Detections:
    """The rows that lie in the scene and, if `by_name`, also carry its name."""
    placed, scores, codes = [no_objects()], [np.empty(0)], [np.empty(0, np.int32)]
    wanted = MEASURES + OF_TRACKS * sequence
    measures: dict[str, list[NDArray]] = {name: [np.empty(0, np.float32)] for name in wanted}
    labels: dict[str, int] = {}
    rounds = [np.empty(0, bool)]
    models: set[str] = set()
    ids: list[str] = []
    terms = []
    count = rows = 0
    scored = False
    for layer in layers:
        rows += len(layer)
        layer, objects = _inside(layer[layer.scenes == scene.name] if by_name else layer, scene)
        if not len(layer):
            continue
        batch = layer.attributes
        placed.append(objects)
        rounds.append(ellipses_among(layer.geometries)[0])
        scores.append(layer.scores)
        scored |= any(batch[name].notna().any() for name in SCORE_COLUMNS if name in batch)
        for name, values in _measures(batch, wanted, objects, scene).items():
            measures[name].append(values)
        code, names = pd.factorize(layer.classes)
        known = [labels.setdefault(name or "object", len(labels)) for name in names]
        codes.append(np.array(known, np.int32)[code])
        models.update(_texts(batch, "model").unique())
        if with_terms:
            terms.append((count, _terms(batch)))
        count += len(batch)
        if count <= MOST_IDS:
            ids.extend(_texts(batch, "id").tolist())
    if rows and not count:
        raise TableError(
            f"none of the {rows:,} objects lies in scene '{scene.name}': "
            "give the scene in which they were found"
        )
    score = np.concatenate(scores)
    if len(score) and (score.min() < 0 or score.max() > 1):
        raise TableError(
            f"the scores run from {score.min():g} to {score.max():g}: scale them to lie in [0, 1]"
        )
    columns = {name: np.concatenate(parts) for name, parts in measures.items()}
    return Detections(
        objects=np.concatenate(placed),
        score=score,
        scored=scored,
        measures={name: values for name, values in columns.items() if not np.isnan(values).all()},
        label=np.concatenate(codes),
        labels=list(labels),
        models=sorted(models - {""}),
        ids=ids if count <= MOST_IDS and any(ids) else None,
        terms=terms,
        left_out=rows - count,
        is_round=np.concatenate(rounds),
    )


def _inside(layer: Layer, scene: Scene) -> tuple[Layer, Objects]:
    """Coordinates that a file does not explain are taken in the first way that meets the scene."""
    grid = scene.grid
    if layer.certain and layer.crs is not None and grid.crs is None:
        raise TableError(
            f"{layer.location} is in map coordinates, but scene '{scene.name}' has no CRS: "
            "give the scene in which the objects were found"
        )
    for crs in [layer.crs] if layer.certain else [layer.crs or grid.crs, grid.crs, LONLAT, None]:
        geometries = on_grid(shapely.force_2d(layer.geometries), crs, grid)
        present = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
        objects = np.full((len(layer), COLUMNS), np.nan)
        objects[present] = to_objects(geometries[present])
        inside = grid.bounds.padded(EDGE).contains(objects)
        if inside.any():
            break
    return layer[inside], objects[inside]


def _measures(
    batch: pd.DataFrame, names: tuple[str, ...], objects: Objects, scene: Scene
) -> Columns:
    """Sizes and headings that the table lacks are taken from the outlines."""
    columns = {name: _numbers(batch, name).astype(np.float32) for name in names}
    lacking = np.isnan(columns["length_m"]) & np.isfinite(objects).all(axis=1)
    if lacking.any():
        for name, values in zip(GROUND, scene.grid.on_ground(objects[lacking]), strict=True):
            columns[name][lacking] = values
    return columns


def _numbers(batch: pd.DataFrame, name: str) -> NDArray[np.float64]:
    if name not in batch:
        return np.full(len(batch), np.nan)
    try:
        return pd.to_numeric(batch[name]).to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise TableError(f"column '{name}' holds more than numbers ({error}): mend it") from error


def _texts(batch: pd.DataFrame, name: str) -> pd.Series:
    column = batch[name] if name in batch else pd.Series([""] * len(batch))
    return column.astype("string").fillna("")


def _terms(batch: pd.DataFrame) -> Columns:
    lines = _texts(batch, "terms").str.strip().replace("", "{}")
    try:
        table = pyarrow.json.read_json(
            io.BytesIO("\n".join(lines.tolist()).encode()),
            pyarrow.json.ReadOptions(use_threads=False),
        )
        shares = {name: table[name].cast(pa.float32(), safe=False) for name in table.column_names}
        if shares and len(table) != len(batch):
            raise ValueError("a row holds several objects")
    except (ValueError, pa.ArrowException) as error:
        raise TableError(
            "column 'terms' must hold JSON of the form {term: share}: mend it or drop it"
        ) from error
    return {name: column.to_numpy() for name, column in shares.items()}
