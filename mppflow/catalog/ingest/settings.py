"""What to ingest, where to, and how."""

from typing import Any

from pydantic import Field, field_validator

from mppflow.catalog.extent import Extent
from mppflow.detection.options import DetectOptions
from mppflow.utils.settings import Names, path_as_text


class IngestSettings(Extent):
    """The options of an ingestion. Box, period, collections and assets choose among STAC items."""

    source: str = Field(min_length=1, repr=False)  # it may hold a token
    catalog: str = Field(min_length=1)
    model: str | None = None  # by default the catalogue's current one
    redo: bool = False  # also scenes that were done with another model or other options
    settle: float = Field(2, ge=0)  # seconds for which new files are watched
    collections: Names = ()
    assets: Names = ()  # one, or one a band
    signer: str | None = None  # module:function, from a URL to a signed one
    timeout: float = Field(30, gt=0)  # seconds, for each STAC request
    water: Any = Field(None, repr=False)  # polygons, as for `detect`
    detect: DetectOptions = DetectOptions()

    _allow_paths = field_validator("source", "catalog", "model", "water", mode="before")(
        path_as_text
    )

    @field_validator("detect")
    @classmethod
    def _refuse_what_fits_one_scene(cls, options: DetectOptions) -> DetectOptions:
        if options.gsd is not None:
            raise ValueError("gsd gives a scene no place on the Earth: georeference it instead")
        if options.cloud_mask not in (None, "test", "none"):
            raise ValueError(
                "each scene needs its own cloud mask: put it beside the image as "
                "NAME_cloud_mask.tif, .gpkg or .geojson, or give test or none"
            )
        return options
