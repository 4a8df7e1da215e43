"""The stages of relearning: read, refit, compare, decide.

Each attempt is recorded in the catalogue, so that the same labels are learned from only once.
"""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mppflow.catalog.catalog import Catalog
from mppflow.catalog.ingest.signing import Signer
from mppflow.catalog.store import OWN, Journal
from mppflow.errors import CatalogError, SettingsError, TableError
from mppflow.execution.gpus import local_device
from mppflow.models.model import Model, load_model
from mppflow.tables.folders import is_folder
from mppflow.tables.formats import entry_type, suffix_of
from mppflow.tables.formats.yolo import YAML_SUFFIXES
from mppflow.training.calibration import assess
from mppflow.training.dataset import Example, digest_of, read_examples, split_by_scene
from mppflow.training.energy.rescoring import has_enough
from mppflow.training.fit import refit, require_network
from mppflow.training.network.trainer import discard_checkpoints
from mppflow.training.relearn.cells import read_cells, reviewed_cells, with_true_count
from mppflow.training.relearn.compare import (
    Comparison,
    HoldOut,
    ModelResults,
    Verdict,
    compare,
    hold_back,
    judge,
)
from mppflow.training.relearn.export import exported_cells
from mppflow.training.relearn.forgetting import (
    OtherImagery,
    other_imagery,
    retention_of,
    with_steady_count,
)
from mppflow.training.relearn.settings import RelearnSettings
from mppflow.utils.progress import Progress, silent
from mppflow.utils.storage import Location

PLACE = f"{OWN}/relearning"
# Of the labels' patches. Their imagery is what is to be learned, and if it is poor already, the
# sensor model leaves nothing of its objects.
DEGRADED_SHARE = 0.25


class Attempts:
    """Earlier attempts with the same pixels, labels and settings, whatever the files' names."""

    def __init__(
        self, catalog: Catalog, examples: Sequence[Example], settings: RelearnSettings, model: Model
    ) -> None:
        self._journal = Journal(catalog.folder, PLACE, Verdict)
        digests = {_with_labels(example, bool(model.settings.classes)) for example in examples}
        words = [*sorted(digests), settings.recorded()]
        self.key = hashlib.sha256(" ".join(words).encode()).hexdigest()[:24]

    def involving(self, version: str) -> Verdict | None:
        """Return the latest verdict in which a version was the current model or the candidate."""
        for key, verdict in reversed(list(self._journal.read().items())):
            if key.startswith(self.key) and version in (verdict.current, verdict.candidate):
                return verdict
        return None

    def record(self, verdict: Verdict) -> None:
        self._journal.update(lambda _: {f"{self.key} {verdict.current}": verdict})


def _with_labels(example: Example, has_classes: bool) -> str:
    # In any order of rows, and without the last bits, which differ between machines.
    rounded = (example.objects.round(2) + 0.0).tolist()
    columns = [rounded, example.difficult.tolist(), *[example.class_names.tolist()] * has_classes]
    rows = sorted(map(repr, zip(*columns, strict=True)))
    return hashlib.sha256(" ".join([digest_of(example), *rows]).encode()).hexdigest()


def relearn(
    data: Location | None, catalog: Location, *, progress: Progress = silent, **options: Any
) -> Verdict:
    """Refit a catalogue's current model to labels, and promote the result if it is better.

    The labels are the catalogue's reviewed cells and `data`: a folder of images and labels, or a
    corrected export of `query`. For the options, see RelearnSettings.
    """
    settings = RelearnSettings.checked({"data": data, "catalog": catalog, **options})
    return run_stages(settings, progress)


def _directly(_name: str, work: Callable[..., Any], *arguments: Any) -> Any:
    return work(*arguments)


def run_stages(
    settings: RelearnSettings, progress: Progress = silent, run: Callable[..., Any] = _directly
) -> Verdict:
    """Relearn. `run(name, work, *arguments)` runs each stage, and may repeat one that failed."""
    relearning = run("read", _prepare, settings, progress)
    if isinstance(relearning, Verdict):
        return relearning
    candidate = run("refit", relearning.refit)
    comparison = run("compare", relearning.compare, candidate)
    return run("decide", relearning.decide, candidate, comparison)


@dataclass(frozen=True)
class _Relearning:
    """One attempt, once its labels are read. The methods are the remaining stages."""

    settings: RelearnSettings
    catalog: Catalog
    version: str  # the current model's name in the catalogue
    model: Model
    scenes: HoldOut
    other: OtherImagery
    attempts: Attempts
    device: str
    progress: Progress

    def refit(self) -> Model:
        labelled = [replace(one, degraded_share=DEGRADED_SHARE) for one in self.scenes.training]
        rehearsed = self.other.rehearsed
        # A network that rehearses still suits the energy and the calibration, which were fitted to
        # more kinds of imagery than these labels show.
        keeps_energy = (
            bool(rehearsed) and self.settings.method == "auto" and not has_enough(labelled)
        )
        candidate = refit(
            self.model.with_settings(version=self._next_number()),
            *split_by_scene(labelled),
            rehearsed=rehearsed,
            keeps_energy=keeps_energy,
            method=self.settings.method,
            network_steps=self.settings.network_steps,
            checkpoint=self._checkpoint,
            seed=self.settings.seed,
            device=self.device,
            progress=self.progress,
        )
        if keeps_energy or all(example.labelled is not None for example in labelled):
            candidate = with_true_count(candidate, labelled, self.device)
        return with_steady_count(candidate, self.other, self.settings.min_retention, self.device)

    def compare(self, candidate: Model) -> Comparison:
        results = []
        for done, model in enumerate((self.model, candidate)):
            self.progress("comparison", done, 2)
            matches = assess(model, self.scenes.held, device=self.device)
            results.append(ModelResults(matches, model.settings.threshold))
        self.progress("comparison", 2, 2)
        retention = retention_of(candidate, self.other.checked, self.device)
        comparison = compare(results[0], results[1], self.settings.confidence)
        return comparison.model_copy(update={"unit": self.scenes.unit, "retention": retention})

    def decide(self, candidate: Model, comparison: Comparison) -> Verdict:
        """Store the candidate, and promote it if it won. An operator may still want a loser."""
        is_better, reason = judge(comparison, self.settings)
        note = f"relearned from {self.version}{'' if is_better else ', not promoted'}: {reason}"
        name = self.catalog.models.add(candidate, note, comparison.model_dump()).name
        discard_checkpoints(self._checkpoint)
        if is_better:
            self.catalog.models.promote(name, instead_of=self.version)
        verdict = Verdict(
            outcome="promoted" if is_better else "kept",
            reason=reason,
            current=self.version,
            candidate=name,
            held_back=tuple(sorted(example.name for example in self.scenes.held)),
            comparison=comparison,
            caveat=comparison.caveat(),
        )
        self.attempts.record(verdict)
        return verdict

    def _next_number(self) -> str:
        titles = (name.partition("@") for name in self.catalog.models.versions())
        ours = (number for name, _, number in titles if name == self.model.settings.name)
        return str(max((int(number) for number in ours if number.isdecimal()), default=1) + 1)

    @property
    def _checkpoint(self) -> Path:
        """The local folder from which an interrupted fine-tuning resumes."""
        cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return Path(cache, "mppflow", "relearning", self.attempts.key)


def _prepare(settings: RelearnSettings, progress: Progress) -> _Relearning | Verdict:
    device = local_device(settings.device)
    version, model = _current(settings.catalog)
    require_network(model)
    catalog, examples = _read_labels(settings, model, progress)
    if version is None:
        version = catalog.models.add(model).name
        if catalog.models.start_with(version).name != version:  # another writer came first
            return _prepare(settings, progress)
    if not examples:
        reason = "no cell has been reviewed; review some in 'mppflow view', or give labels"
        return Verdict(outcome="skipped", reason=reason, current=version)
    attempts = Attempts(catalog, examples, settings, model)
    if not settings.force and (earlier := attempts.involving(version)):
        reason = f"no labels are new since {earlier.candidate} was fitted; --force tries again"
        return Verdict(outcome="skipped", reason=reason, current=version)
    scenes = hold_back(examples, model.settings.learned_from)
    if shortage := scenes.shortage():
        return Verdict(outcome="skipped", reason=shortage, current=version)
    other = other_imagery(
        *(catalog, model, examples),
        rehearses=settings.network_steps > 0,
        signer=settings.signer,
        device=device,
        progress=progress,
    )
    return _Relearning(settings, catalog, version, model, scenes, other, attempts, device, progress)


def _read_labels(
    settings: RelearnSettings, model: Model, progress: Progress
) -> tuple[Catalog, list[Example]]:
    """Read the reviewed cells, and then the labels of `data`, which win on the same cell."""
    data, classes, own = settings.data, settings.classes or None, model.settings
    is_export = data is not None and not is_folder(data) and suffix_of(data) not in YAML_SUFFIXES
    if data and is_export and entry_type(data) != "file":
        raise TableError(
            f"{data} is not a folder or a file: name a folder of images and their labels, or a "
            "corrected export of 'mppflow query'"
        )
    if settings.area and not is_export:
        raise SettingsError("--area is the ground on which an export was corrected: give that too")
    if settings.signer:
        Signer(settings.signer).load()
    examples = list[Example]()
    if data and not is_export:
        examples = read_examples(
            data,
            own.resolution,
            gsd=settings.gsd,
            classes=classes,
            bands=settings.bands,
            label=own.label,
            near_infrared=own.near_infrared,
            progress=progress,
        )
    # Only now, so that bad labels leave no catalogue behind.
    catalog = Catalog(settings.catalog, create=bool(examples))
    cells = reviewed_cells(catalog, own.label)
    if data and is_export:
        cells += exported_cells(catalog, data, own.label, classes, settings.area)
    if cells and settings.method not in ("auto", "pseudolikelihood"):
        raise SettingsError(
            f"--method {settings.method} would take the ground round a cell for empty: leave it out"
        )
    read = read_cells(cells, model, settings.signer, progress, is_needed=not examples)
    return catalog, [*read, *examples]


def _current(location: Location) -> tuple[str | None, Model]:
    """The current version and its model, or else the built-in one. It writes nothing."""
    try:
        models = Catalog(location).models
    except CatalogError:  # any cause but absence is raised again on creating it
        return None, load_model()
    current = models.current()
    return (current.name, models.load(current.name)) if current else (None, load_model())
