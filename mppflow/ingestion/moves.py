"""Records that a moved or renamed file has left behind."""

import posixpath
from collections import defaultdict
from collections.abc import Mapping, Sequence

from mppflow.catalog.records import SceneRecord
from mppflow.ingestion.candidates import state_of


def superseded(
    records: Mapping[str, SceneRecord], arrivals: Sequence[SceneRecord] | None = None
) -> list[str]:
    """The scenes whose file is gone while a copy remains. With arrivals, only their copies."""
    arrived = {new.id: new for new in arrivals or () if new.result}
    copies: dict[object, list[SceneRecord]] = defaultdict(list)
    for record in {**records, **arrived}.values():
        if record.result:
            copies[record.result.image].append(record)
    retired = []
    for group in copies.values():
        if len(group) > 1 and (arrivals is None or any(copy.id in arrived for copy in group)):
            gone = [copy.id for copy in group if _is_gone(copy)]
            if len(gone) < len(group):
                retired += gone
    return retired


def _is_gone(record: SceneRecord) -> bool:
    """False if in doubt: for a STAC item, a URL that lost its token, or a name that was escaped."""
    stem, suffix = posixpath.splitext(posixpath.basename(record.source))
    is_file = bool(suffix) and stem == record.name
    if not is_file or record.source.startswith(("http://", "https://")) or "\\" in record.source:
        return False
    try:
        return state_of(record.source) == "absent"
    except Exception:  # another source's store may be closed to this run
        return False
