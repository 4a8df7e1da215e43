"""From a listed scene to an open one, with what its STAC item adds to the file."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from mppflow.errors import NoScaleError, SceneError
from mppflow.ingestion.candidates import Candidate, Projection, digest
from mppflow.ingestion.settings import IngestSettings
from mppflow.ingestion.tokens import signed
from mppflow.models.model import Model
from mppflow.models.opening import open_scene_for
from mppflow.scenes.georeference import Georeference
from mppflow.scenes.planning import plan_grid
from mppflow.scenes.scene import Scene
from mppflow.shapes.window import Window
from mppflow.storage import is_remote


def open_candidate(candidate: Candidate, settings: IngestSettings, model: Model) -> Scene:
    urls = [signed(url, settings.signer) if is_remote(url) else url for url in candidate.urls]
    resolution = model.settings.resolution
    opened = partial(
        open_scene_for,
        model,
        urls if len(urls) > 1 else urls[0],
        bands=settings.detect.bands or candidate.bands,
        name=candidate.name,
        datetime=candidate.datetime,
    )
    with suppress(NoScaleError):  # --gsd, its remedy, would not give it a place on the Earth
        if (scene := opened()).grid.crs is not None:
            return scene
    if candidate.projection is None:
        raise SceneError("it has no CRS, and so no place in a catalogue: georeference it")
    stated = _georeference(candidate.projection)
    metres, _ = stated.measure(np.zeros((1, 2)), np.array([[1.0, 0.0]]))
    scene = opened(gsd=float(metres[0]))
    height, width = scene.grid.source_shape
    grid = plan_grid(candidate.name, Window(0, 0, width, height), stated, resolution, None)
    return replace(scene, grid=grid, fingerprint=digest([scene.fingerprint, repr(stated)]))


def _georeference(projection: Projection) -> Georeference:
    try:
        return Georeference(CRS(projection.crs).to_wkt(), Affine(*projection.transform))
    except (CRSError, TypeError):
        raise SceneError(
            f"the item's projection ({projection.crs[:40]}) is unknown: mend it"
        ) from None
