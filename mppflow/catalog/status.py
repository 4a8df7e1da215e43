"""What is done, failed or out of date."""

from typing import Any

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.records import SceneRecord

DONE, OUT_OF_DATE, FAILED = STATES = ("done", "out of date", "failed")


def catalog_status(catalog: Catalog) -> dict[str, Any]:
    """In plain values, ready for JSON."""
    current = catalog.models.current()
    model = current.name if current else None
    records = sorted(catalog.records().values(), key=lambda record: record.id)
    scenes = [_described(record, model) for record in records if not record.is_removed]
    return {
        "model": model,
        "objects": sum(scene["objects"] for scene in scenes),
        "counts": {state: sum(scene["state"] == state for scene in scenes) for state in STATES},
        "scenes": scenes,
    }


def _described(record: SceneRecord, model: str | None) -> dict[str, Any]:
    result = record.result
    state = FAILED if record.failure else DONE if result and result.model == model else OUT_OF_DATE
    shown = ("fingerprint", "datetime", "footprint", "model", "settings")
    return {
        **record.model_dump(mode="json", exclude={"result"}),
        **(result.model_dump(mode="json", include=set(shown)) if result else dict.fromkeys(shown)),
        "objects": result.count if result else 0,
        "state": state,
    }
