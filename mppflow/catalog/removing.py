"""Taking scenes out of a catalogue."""

from collections.abc import Sequence

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.records import SceneRecord
from mppflow.catalog.selecting import is_named
from mppflow.errors import CatalogError


def remove_scenes(catalog: Catalog, patterns: Sequence[str]) -> list[SceneRecord]:
    """All of them or none. Returns their records as they were."""
    catalog.repair()  # a killed removal has left files to put right, and no scene to name
    records = [record for record in catalog.records().values() if not record.is_removed]
    chosen: dict[str, SceneRecord] = {}
    for pattern in patterns:
        exact = [record for record in records if pattern in (record.name, record.id, record.source)]
        if len(exact) > 1:
            raise CatalogError(
                f"{len(exact)} scenes are named '{pattern}': "
                "give the source of each to remove, from 'mppflow status --all'"
            )
        named = exact or [record for record in records if is_named(record, [pattern])]
        if not named:
            raise CatalogError(f"no scene is named '{pattern}': see 'mppflow status --all'")
        chosen |= {record.id: record for record in named}
    catalog.commit([], list(chosen))
    return list(chosen.values())
