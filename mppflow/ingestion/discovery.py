"""Step 1: the scenes that a source holds."""

import time

from mppflow.errors import RunError, SettingsError
from mppflow.ingestion.candidates import Listing
from mppflow.ingestion.files import is_image, list_files
from mppflow.ingestion.settings import IngestSettings
from mppflow.ingestion.tokens import keep_tokens_out_of_logs, load_signer, without_tokens
from mppflow.storage import is_remote


def discover(settings: IngestSettings) -> Listing:
    """No image is opened, and nothing is written."""
    keep_tokens_out_of_logs()
    if settings.signer:
        load_signer(settings.signer)
    try:
        listing = _list(settings)
    except Exception as error:
        # botocore's errors share no base with OSError.
        is_store = isinstance(error, OSError) or type(error).__module__.startswith("botocore")
        if not (is_store and is_remote(settings.source)):
            raise
        cause = without_tokens(f"cannot list {settings.source} ({error})")
        raise RunError(f"{cause}: check the bucket, endpoint and credentials") from None
    # Pages shift while items arrive, and links can lead to one file twice.
    distinct = {scene.id: scene for scene in listing.candidates}
    listing.candidates = sorted(distinct.values(), key=lambda scene: scene.source)
    listing.time = time.time()
    return listing


def _list(settings: IngestSettings) -> Listing:
    address = without_tokens(settings.source)
    is_web = address.startswith(("http://", "https://"))
    if address.lower().endswith((".json", ".geojson")) or (is_web and not is_image(address)):
        from mppflow.ingestion.stac import list_stac

        return list_stac(settings)
    for name in ("bbox", "start", "end", "collections", "assets"):
        if getattr(settings, name):
            raise SettingsError(
                f"'{name}' chooses among STAC items, and {address} is not STAC: "
                "choose files with a pattern"
            )
    return list_files(settings.source)
