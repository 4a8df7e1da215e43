"""Step 1: the scenes that a source holds."""

import time

from mppflow.errors import SettingsError
from mppflow.ingestion.candidates import Listing
from mppflow.ingestion.files import is_image, list_files
from mppflow.ingestion.settings import IngestSettings
from mppflow.ingestion.tokens import keep_tokens_out_of_logs, load_signer, without_tokens


def discover(settings: IngestSettings) -> Listing:
    """No image is opened, and nothing is written."""
    keep_tokens_out_of_logs()
    if settings.signer:
        load_signer(settings.signer)
    address = without_tokens(settings.source)
    is_web = address.startswith(("http://", "https://"))
    if address.lower().endswith((".json", ".geojson")) or (is_web and not is_image(address)):
        from mppflow.ingestion.stac import list_stac

        listing = list_stac(settings)
    else:
        for name in ("bbox", "start", "end", "collections", "assets"):
            if getattr(settings, name):
                raise SettingsError(
                    f"'{name}' chooses among STAC items, and {address} is not STAC: "
                    "choose files with a pattern"
                )
        listing = list_files(settings.source)
    # Pages shift while items arrive, and links can lead to one file twice.
    listing.candidates = list({scene.id: scene for scene in listing.candidates}.values())
    listing.time = time.time()
    return listing
