"""Running a model on arrays: its network, its sampler and its scores."""

import math
import threading
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mppflow.energy.energy import Energy
from mppflow.energy.item import LOGIT, Rows, by_falling_logit, in_reading_order
from mppflow.energy.maps import SparseMaps, lay_out
from mppflow.errors import ModelError, SettingsError
from mppflow.models.base import MapBuilder, RasterReader
from mppflow.models.cnn.descriptors import Descriptors, describe_objects
from mppflow.models.model import Model
from mppflow.models.settings import CONSTANT, SURROUNDINGS, ModelSettings
from mppflow.sampler.annealing import Schedule
from mppflow.sampler.compiled.sampler import CompiledSampler
from mppflow.sampler.peaks import local_maxima, without_duplicates
from mppflow.scenes.open import open_scene
from mppflow.scenes.scene import Scene
from mppflow.shapes import COLUMNS, WIDTH, Objects, Scored, Window, as_discs

if TYPE_CHECKING:
    import shapely

    from mppflow.models.cnn.predict import Predictor


def open_scene_for(model: Model, source: Any, **options: Any) -> Scene:
    """Open a scene at the model's resolution and bands. Options are those of `open_scene`."""
    settings = model.settings
    heights = settings.evidence.height_units if settings.evidence else None
    options |= {"near_infrared": settings.near_infrared, "heights": heights}
    return open_scene(source, settings.resolution, **options)


_loading = threading.Lock()


class AnyPredictor(Protocol):
    """A network that is ready to compute maps."""

    def sites(
        self, pixels: NDArray[np.uint8], valid: NDArray[np.bool_], window: Window, keep: Window
    ) -> SparseMaps:
        """Return the maps inside `keep`, from pixels (h, w, 3) that cover `window`."""

    def sites_of_image(self, pixels: NDArray[np.uint8]) -> SparseMaps:
        """Return the maps of a whole image in memory, on the host."""


class Sampler(Protocol):
    """What the compiled and the torch sampler both offer."""

    energy: Energy

    def anneal(
        self,
        sites: SparseMaps,
        free: Window,
        schedule: Schedule,
        seed: int,
        present: Rows | None = None,
        proposals: Rows | None = None,
    ) -> Rows: ...

    def total(self, rows: Rows) -> float: ...

    def changes(self, rows: Rows, pruning: bool = False) -> NDArray[np.float64]: ...

    def changes_in_order(self, rows: Rows) -> NDArray[np.float64]: ...


def predictor_of(model: Model, device: str = "cpu", skips: bool = True) -> AnyPredictor:
    """Return the model's network, in 8 bits where it has them and the processor suits them.

    Only then does it skip empty ground, if it has a screening network and `skips`.
    """
    if not (model.settings.int8 and device == "cpu" and has_fast_int8()):
        return float_predictor_of(model, device)
    settings, screening = model.settings, None
    if skips and settings.screening:
        screening = model.screening, settings.screening
    with _loading:
        return _int8_predictor(
            model.weights, model.int8, screening, settings.local_normalisation, settings.floor
        )


def has_fast_int8() -> bool:
    """Tell whether this is an x86-64 processor with AVX2, where 8 bits are known to be faster."""
    from numpy._core._multiarray_umath import __cpu_features__

    return __cpu_features__.get("AVX2", False)


@lru_cache(maxsize=2)
def _int8_predictor(*arguments: Any) -> AnyPredictor:
    from mppflow.models.cnn.int8 import Int8Predictor

    return Int8Predictor(*arguments)


def float_predictor_of(model: Model, device: str = "cpu") -> "Predictor":
    """Return the model's network in torch. It is loaded once in each process."""
    if model.settings.evidence:
        raise ModelError(f"{model.title} has no network: choose a model that has, such as vehicles")
    with _loading:
        return _predictor(model.weights, model.settings.architecture, model.settings.floor, device)


@lru_cache(maxsize=2)
def _predictor(
    weights: bytes, architecture: tuple[tuple[int, int, int], int, bool], floor: float, device: str
) -> "Predictor":
    from mppflow.models.cnn.predict import Predictor
    from mppflow.models.cnn.unet import network_of

    return Predictor(network_of(weights, *architecture), device, floor=floor)


def map_builder_for(
    model: Model,
    ground: RasterReader,
    bounds: Window,
    aoi: "shapely.Geometry | None" = None,
    water: "shapely.Geometry | None" = None,
) -> MapBuilder | None:
    """Return what makes the maps of a model without a network; None for one with a network."""
    settings = model.settings
    if water is not None and not (settings.evidence and settings.evidence.takes_water):
        raise SettingsError(f"{model.title} does not look for water: give the polygons as --aoi")
    if settings.evidence is None:
        return None
    if aoi is not None and not aoi.is_empty and settings.evidence.surveys_aoi:
        from mppflow.models.base import MaskedReader

        ground = masked = MaskedReader(ground, bounds, aoi)
        bounds = masked.bounds
    view = settings.resolution, settings.sizes.ranges, settings.shape
    known = {} if water is None else {"water": water}
    return settings.evidence.map_builder(ground, bounds, *view, **known)


def sampler_of(energy: Energy, kind: str = "auto", device: str = "cpu") -> Sampler:
    """Return the sampler of that kind. "auto" is the compiled one wherever it can run."""
    if kind == "compiled" or (kind == "auto" and energy.is_built_in):
        return CompiledSampler(energy)
    if kind == "cuda":
        from mppflow.sampler.cuda.sampler import CudaSampler

        return CudaSampler(energy)
    from mppflow.sampler.torch.sampler import TorchSampler

    return TorchSampler(energy, device)


def scored_rows(
    model: Model, rows: Rows, colours: Descriptors | None = None, core: Window | None = None
) -> Scored:
    """Each object's log Papangelou intensity, split by term, and the probability that it means.

    A model with surroundings needs `colours`. Rows outside `core` are only context.
    """
    settings, energy, sampler = model.settings, model.scoring, sampler_of(model.scoring)
    if settings.pruning == "weakest":
        changes = sampler.changes(rows, pruning=True)
    else:
        order, changes = by_falling_logit(rows), np.zeros((len(rows), len(energy.terms)))
        if core is not None:  # the surroundings read further than the energy does
            order = order[core.padded(math.ceil(2 * energy.reach)).contains(rows[order])]
        changes[order] = sampler.changes_in_order(rows[order])
    shares = {CONSTANT: np.full(len(rows), 0.0 - energy.constant)}
    is_data = {CONSTANT: False}
    for entry, change in zip(energy.terms, changes.T, strict=True):
        shares[entry.group] = shares.get(entry.group, 0.0) - entry.weight * change
        is_data[entry.group] = entry.term.is_data
    chosen = np.arange(len(rows)) if core is None else np.flatnonzero(core.contains(rows))
    shares = {name: share[chosen] for name, share in shares.items()}
    if settings.surroundings:
        share = _surroundings(model, rows, colours, chosen, np.sum(list(shares.values()), axis=0))
        shares[SURROUNDINGS] = shares.get(SURROUNDINGS, 0.0) + share
        is_data.setdefault(SURROUNDINGS, False)
    table = np.column_stack(list(shares.values()))
    score = settings.calibration.probability(table.sum(axis=1))
    objects = _objects(settings, rows[chosen])
    return Scored(objects, score, table, tuple(shares), tuple(is_data.values()))


def _surroundings(
    model: Model,
    rows: Rows,
    colours: Descriptors | None,
    chosen: NDArray[np.intp],
    log_intensity: NDArray[np.float64],
) -> NDArray[np.float64]:
    from mppflow.models.cnn.rescoring import Neighbourhoods, corrections

    if not (settings := model.settings.surroundings) or not model.surroundings:
        raise SettingsError(f"{model.title} has learned no surroundings: leave that setting out")
    if colours is None:
        raise ValueError("the surroundings need the objects' colours")
    around = Neighbourhoods(rows, colours, settings.radius)
    log_odds = settings.calibration.log_odds(log_intensity)
    return settings.weight * corrections(model.surroundings, around, chosen, log_odds)


def peak_rows(settings: ModelSettings, sites: SparseMaps, window: Window) -> Rows:
    """Return the local maxima of the centre map, as rows with a logit and no costs of marks."""
    maps = lay_out(sites.on_host(), window)
    objects, logits = local_maxima(maps, settings.sizes.ranges, window, settings.localmax.smoothing)
    objects = as_discs(objects) if settings.shape == "disc" else objects
    rows = np.column_stack([objects, logits, np.zeros((len(objects), 3))])
    if settings.shape != "point":
        rows = rows[without_duplicates(objects, logits, settings.localmax.overlap)]
    return in_reading_order(rows)


def scored_peaks(settings: ModelSettings, rows: Rows) -> Scored:
    """Score the rows of `peak_rows` by their calibrated logits."""
    score = settings.localmax.calibration.probability(rows[:, LOGIT])
    return Scored(_objects(settings, rows), score, rows[:, [LOGIT]], ("position",), (True,))


def find(
    model: Model,
    sites: SparseMaps,
    window: Window,
    method: str = "mpp",
    seed: int = 0,
    pixels: NDArray[np.uint8] | None = None,
) -> Scored:
    """Detect in a window that needs no tiling, down to the lowest scores.

    A model with surroundings needs the window's `pixels`.
    """
    if method == "localmax":
        return scored_peaks(model.settings, peak_rows(model.settings, sites, window))
    rows = sampler_of(model.energy).anneal(sites, window, model.schedule, seed)
    if pixels is None or not model.settings.surroundings:
        return scored_rows(model, rows)
    return scored_rows(model, rows, describe_objects(rows, pixels, window))


def _objects(settings: ModelSettings, rows: Rows) -> Objects:
    objects = rows[:, :COLUMNS].copy()
    if settings.shape == "point":
        objects[:, WIDTH:] = np.nan
    return objects
