"""Reading a table, vector file or label file in any format."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from mppflow.errors import TableError
from mppflow.tables.folders import image_of, parent_of
from mppflow.tables.formats import READ, entry_type, format_of, name_of, suffix_of
from mppflow.tables.geometry import Geometries, centres
from mppflow.tables.layer import Layer, Size
from mppflow.tables.partitioned import is_partitioned, read_partitioned
from mppflow.tables.schema import ATTRIBUTES, SCHEMA, added_last, attributes_of, outlines_of
from mppflow.utils.storage import Location, read_text

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from mppflow.tables.formats.yolo import Names

FindNames = Callable[[str], "Names | None"]  # YOLO's class names, for the label files of a folder
LAYER_MARK = "|layername="  # as QGIS names one layer of a file


def read_layer(location: Location, for_areas: bool = False) -> Layer:
    """Read a file's geometries and attributes. Fractions of an image become its pixels.

    `for_areas` picks the polygons out of a file of several layers.
    """
    layer = read_file(location, for_areas=for_areas)
    return layer.in_pixels(size_of_image(layer)) if layer.in_fractions else layer


def read_file(
    location: Location, find_names: FindNames | None = None, for_areas: bool = False
) -> Layer:
    """As `read_layer`, but fractions stay. The suffix gives the format, or else the content."""
    path, _, layer_name = str(location).partition(LAYER_MARK)
    entry, suffix = entry_type(path), suffix_of(path)
    if entry is None:
        raise TableError(f"{path} does not exist: check the path")
    if entry == "directory" and is_partitioned(path):
        return read_partitioned(path)
    if entry == "directory" and suffix != ".gdb":
        raise TableError(f"{path} is a folder: name a file in it")
    layer = None
    if suffix == ".txt":
        layer = _read_text(path, find_names)
    elif READ.get(suffix) == "geojson":
        layer = _read_json(path)
    elif READ.get(suffix, "gdal") != "gdal":
        layer = format_of(path, READ).read(path)
    if layer is None:
        from mppflow.tables.formats import gdal

        return gdal.read(path, layer_name or None, for_areas)
    return layer


def size_of_image(*layers: Layer) -> Size:
    """Return the size of the image that the layers are of: as one records it, or from its file."""
    from mppflow.scenes.open import open_native

    if sizes := [
        layer.metadata["image_size"] for layer in layers if "image_size" in layer.metadata
    ]:
        return sizes[0][0], sizes[0][1]
    for image in filter(None, (image_of(layer.location) for layer in layers)):
        height, width = open_native(image, None, None, 1.0).grid.source_shape
        return width, height
    source = next(layer.location for layer in layers if layer.in_fractions)
    raise TableError(
        f"{source} holds fractions of an image, as YOLO's labels do, and nothing gives that "
        "image's size: put the image beside it, or in images/ beside its labels/"
    )


def _read_text(location: str, find_names: FindNames | None) -> Layer:
    from mppflow.tables.formats import dota, yolo

    lines = dota.text_lines(location)
    if not yolo.is_yolo(lines):
        return dota.from_lines(lines, location)
    return yolo.from_lines(lines, location, (find_names or yolo.find_names)(parent_of(location)))


def _read_json(location: str) -> Layer | None:
    """Read GeoJSON, COCO or LabelMe, or return None for what is GDAL's to read."""
    from mppflow.tables.formats import coco, geojson, labelme

    try:
        document = json.loads(read_text(location, TableError))
    except json.JSONDecodeError as error:
        raise TableError(
            f"{location}, line {error.lineno}, is not JSON ({error.msg}): mend or export it again"
        ) from error
    if isinstance(document, list):
        raise coco.refuse_list(document, location)
    if coco.is_coco(document):
        return coco.from_document(document, location)
    if labelme.is_labelme(document):
        return labelme.from_document(document, location)
    if isinstance(document, dict) and ("geometryType" in document or "arcs" in document):
        return None  # Esri JSON or TopoJSON
    return geojson.from_document(document, location)


def read_table(location: Location) -> "GeoDataFrame":
    """Read a table of objects, in any format that mppflow writes.

    Args:
        location: The path or URL of a file, or of a folder of GeoParquet files.

    Returns:
        The table's columns, null where the file lacks them, and then the file's own.

    Example:
        >>> cars = mppflow.read_table("cars.gpkg")
    """
    layer = read_layer(location)
    given = layer.attributes.drop(columns=["bbox", "geometry"], errors="ignore")
    if suffix_of(location) == ".txt":
        given["col"], given["row"] = centres(layer.geometries).T
        given["scene"] = [scene or name_of(location).stem for scene in layer.scenes]
        given = given.drop(columns="difficult", errors="ignore")
    frame = _attributes(pa.table({name: _typed(given, name, location) for name in ATTRIBUTES}))
    frame = frame.join(given.drop(columns=ATTRIBUTES, errors="ignore"))
    return _with_geometry(frame, layer.geometries, layer.crs)


def to_geodataframe(table: pa.Table, crs: Any) -> "GeoDataFrame":
    """Convert an Arrow table of objects, dropping `bbox`."""
    return _with_geometry(_attributes(table), outlines_of(table), crs)


def _with_geometry(frame: pd.DataFrame, geometries: Geometries, crs: Any) -> "GeoDataFrame":
    from geopandas import GeoDataFrame, GeoSeries

    table = GeoDataFrame(frame, geometry=GeoSeries(geometries, crs=crs))
    return table[added_last(table.columns)]


def _attributes(table: pa.Table) -> pd.DataFrame:
    return table.select(attributes_of(table)).to_pandas(
        types_mapper={pa.int64(): pd.Int64Dtype()}.get
    )


def _typed(given: pd.DataFrame, name: str, location: Location) -> pa.Array:
    kind = SCHEMA.field(name).type
    if name not in given or given[name].isna().all():
        return pa.nulls(len(given), kind)
    try:
        if name == "datetime":
            values = pd.to_datetime(given[name], utc=True, format="ISO8601").dt.floor("us")
        else:
            values = (
                given[name].astype("string") if kind == pa.string() else pd.to_numeric(given[name])
            )
        return pa.array(values, from_pandas=True).cast(kind)
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise TableError(
            f"{location} has a value under {name} that is no {kind}: mend it"
        ) from error
