"""Where things lie in a catalogue, and the version of that layout.

Readers of Parquet folders skip names that begin with an underscore, and nothing under OWN ends
in .parquet, so a folder or a pattern that covers the whole catalogue still finds each row once.
"""

import json

from mppflow.catalog.folder import Folder
from mppflow.errors import CatalogError
from mppflow.storage import Location

FORMAT_VERSION = 1

OBJECTS = "objects"  # the table: DATE/SCENE.parquet
UNDATED = "undated"
OWN = "_catalog"
FORMAT = f"{OWN}/format.json"
SCENES = f"{OWN}/scenes"  # the journal of scene records
PARTS = f"{OWN}/parts"  # all that was found in each scene; never rewritten
CLAIMS = f"{OWN}/claims"  # files of OBJECTS that a writer is about to change
REGISTRY = f"{OWN}/registry"  # the journal of model versions and promotions
MODELS = f"{OWN}/models"
WORK = f"{OWN}/work"  # large scenes in progress


def open_folder(location: Location, create: bool) -> Folder:
    folder = Folder(location)
    try:
        # A writer makes FORMAT before OBJECTS, so they are looked at in the other order.
        is_free = create and not folder.exists(OBJECTS)
        if is_free and folder.read(FORMAT) is None:
            folder.create(FORMAT, json.dumps({"format_version": FORMAT_VERSION}).encode())
        content = folder.read(FORMAT)
    except Exception as error:  # botocore's errors share no base with OSError
        remedy = "the bucket, endpoint and credentials" if folder.is_remote else "path and rights"
        raise CatalogError(f"cannot use {location} ({error}): check {remedy}") from error
    if content is None:
        remedy = (
            f"it holds an '{OBJECTS}' folder of some other origin, so choose another place"
            if create
            else "check the path, or make one with 'mppflow ingest'"
        )
        raise CatalogError(f"{location} is not a catalogue: {remedy}")
    try:
        version = int(json.loads(content)["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(folder, FORMAT) from error
    if version > FORMAT_VERSION:
        raise CatalogError(
            f"{location} is in catalogue format {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade mppflow"
        )
    return folder


def damaged(folder: Folder, name: str) -> CatalogError:
    return CatalogError(f"{folder.url(name)} is damaged or missing: restore it from a backup")
