"""A scene as a model wants to see it."""

from typing import Any

from mppflow.models.model import Model
from mppflow.scenes.opening import open_scene
from mppflow.scenes.scene import Scene


def open_scene_for(model: Model, source: Any, **options: Any) -> Scene:
    """The options are those of `open_scene`."""
    settings = model.settings
    heights = settings.evidence.height_units if settings.evidence else None
    options |= {"near_infrared": settings.near_infrared, "heights": heights}
    return open_scene(source, settings.resolution, **options)
