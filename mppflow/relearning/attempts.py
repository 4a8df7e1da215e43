"""A catalogue's record of what was tried, so that the same labels are learned from only once."""

import hashlib
from collections.abc import Sequence

from mppflow.catalog import layout
from mppflow.catalog.catalog import Catalog
from mppflow.catalog.journal import Journal
from mppflow.learning.examples import Example
from mppflow.relearning.settings import RelearnSettings
from mppflow.relearning.verdict import Verdict
from mppflow.training.examples import digest_of

PLACE = f"{layout.OWN}/relearning"


class Attempts:
    """Those with the same pixels, labels and settings, whatever their files are called."""

    def __init__(
        self, catalog: Catalog, examples: Sequence[Example], settings: RelearnSettings
    ) -> None:
        self._journal = Journal(catalog.folder, PLACE, Verdict)
        words = [*sorted(set(map(_with_labels, examples))), settings.recorded()]
        self.key = hashlib.sha256(" ".join(words).encode()).hexdigest()[:24]

    def involving(self, version: str) -> Verdict | None:
        """On either side: a model that was rolled back to has had its comparison too."""
        for key, verdict in reversed(list(self._journal.read().items())):
            if key.startswith(self.key) and version in (verdict.current, verdict.candidate):
                return verdict
        return None

    def record(self, verdict: Verdict) -> None:
        self._journal.update(lambda _: {f"{self.key} {verdict.current}": verdict})


def _with_labels(example: Example) -> str:
    # In any order of rows, and without the last bits, which differ between machines.
    rounded = (example.objects.round(2) + 0.0).tolist()
    rows = sorted(map(repr, zip(rounded, example.difficult.tolist(), strict=True)))
    return hashlib.sha256(" ".join([digest_of(example), *rows]).encode()).hexdigest()
