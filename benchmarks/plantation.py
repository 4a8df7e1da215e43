"""The plantation model on oil palms, beside a blob detector, and its speed.

python benchmarks/plantation.py [accuracy] [scores] [speed]
"""

import sys
import tempfile
import time
from dataclasses import replace

import numpy as np
from PIL import Image, ImageOps
from real_data import DATA
from scipy import ndimage
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial.distance import cdist
from scipy.special import logit

import mppflow
from mppflow.evaluation.detections import Matches, match_objects, summarise
from mppflow.models.plantation.settings import LARGEST
from mppflow.models.settings import Calibration
from mppflow.simulation.write import simulate_scene

PALMS = DATA / "trees" / "oil_palm"
DEVELOPMENT = ["palm_0_0", "palm_632_316", "palm_1264_632", "palm_1896_0", "palm_2528_316"]
GSD, DIAMETER = 0.15, (7, 12)
SIDE, EDGE = 416, 50  # tiles overlap by 100 px, so no palm is in the inner part of two
MATCH, MODEL_GSD = 3 / GSD, max(DIAMETER) / LARGEST


def labels(name: str) -> np.ndarray:
    boxes = np.loadtxt(PALMS / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)
    return (boxes[:, :2] + boxes[:, 2:]) / 2


def is_inner(points: np.ndarray) -> np.ndarray:
    return ((points >= EDGE) & (points < SIDE - EDGE)).all(axis=1)


def figures(found: dict[str, np.ndarray]) -> tuple[float, float, float, int]:
    """F1, precision, recall and the number of palms. A pair counts where its label lies."""
    hits = false = palms = 0
    for name, points in found.items():
        truth = labels(name)
        is_near = cdist(points, truth) <= MATCH
        ours, theirs = linear_sum_assignment(np.where(is_near, cdist(points, truth), 1e6))
        matched = is_near[ours, theirs]
        hits += is_inner(truth[theirs[matched]]).sum()
        false += is_inner(np.delete(points, ours[matched], axis=0)).sum()
        palms += is_inner(truth).sum()
    return 2 * hits / (hits + false + palms), hits / max(hits + false, 1), hits / palms, palms


def crowns(name: str, **options: object) -> np.ndarray:
    options = {"gsd": GSD, "diameter": DIAMETER, "workers": 0} | options
    found = mppflow.detect(PALMS / f"{name}.jpg", "plantation", **options)
    return np.column_stack([found.geometry.centroid.x, found.geometry.centroid.y])


def blobs(name: str, mix: tuple[int, int, int], sigma: float) -> np.ndarray:
    """Peaks of the Laplacian of a Gaussian, as x, y and strength. `sigma` is in metres."""
    pixels = np.array(Image.open(PALMS / f"{name}.jpg").reduce(4), float)
    strength = -ndimage.gaussian_laplace(pixels @ mix - (pixels @ mix).mean(), sigma / (4 * GSD))
    rows, columns = np.nonzero(strength == ndimage.maximum_filter(strength, 9))
    return np.column_stack([4 * columns + 2, 4 * rows + 2, strength[rows, columns]])


def tuned_blobs(names: list[str], mixes: list[tuple[int, int, int]]) -> dict[str, np.ndarray]:
    """With the band, scale and threshold that suit the labels of the development tiles best."""
    trials = []
    for mix in mixes:
        for sigma in (1.6, 2.0, 2.4, 2.8, 3.2):
            peaks = {name: blobs(name, mix, sigma) for name in DEVELOPMENT}
            strengths = np.concatenate(list(peaks.values()))[:, 2]
            for least in np.quantile(strengths, np.linspace(0, 0.8, 17)):
                kept = {name: rows[rows[:, 2] >= least, :2] for name, rows in peaks.items()}
                trials.append((figures(kept)[0], mix, sigma, least))
    _, mix, sigma, least = max(trials)
    peaks = {name: blobs(name, mix, sigma) for name in names}
    return {name: rows[rows[:, 2] >= least, :2] for name, rows in peaks.items()}


def accuracy() -> None:
    names = sorted(path.stem for path in PALMS.glob("*.jpg") if path.stem not in DEVELOPMENT)
    variants = {
        "plantation": {},
        **{f"… {p} profile": {"set": f"evidence.profile={p}"} for p in ("linear", "spherical")},
        "… ellipses": {"set": "shape=ellipse"},
        "… no lattice": {"set": "energy.terms.lattice.weight=0"},
        "… no jumps": {"set": {"schedule.jumps": {}}},
        "… 5 to 14 m": {"diameter": (5, 14)},
        "… 8 to 11 m": {"diameter": (8, 11)},
        "… localmax": {"method": "localmax"},
    }
    print("| Method | F1 | Precision | Recall | Palms |\n|---|---|---|---|---|")
    row = "| {} | {:.3f} | {:.3f} | {:.3f} | {} |".format
    for title, options in variants.items():
        print(row(title, *figures({name: crowns(name, **options) for name in names})))
    for band, mixes in {"grey": [(1, 1, 1), (-1, -1, -1)], "green − red": [(-1, 1, 0)]}.items():
        print(row(f"blobs in {band}, tuned on labels", *figures(tuned_blobs(names, mixes))))


def scored(name: str, method: str) -> Matches:
    """The inner part's crowns, down to the lowest score. Higher scores are matched first."""
    options = {"gsd": GSD, "diameter": DIAMETER, "workers": 0, "min_score": 0, "method": method}
    found, truth = mppflow.detect(PALMS / f"{name}.jpg", "plantation", **options), labels(name)
    points = np.column_stack([found.geometry.centroid.x, found.geometry.centroid.y])
    ours, theirs = (np.pad(one, ((0, 0), (0, 3)), constant_values=1) for one in (points, truth))
    matches = match_objects(ours, found.score.values, theirs, ~is_inner(truth), within=MATCH)
    return replace(matches, ignored=matches.ignored | ~matches.hit & ~is_inner(points))


def fitted_calibration(matches: list[Matches], stored: Calibration) -> np.ndarray:
    score, hit = (np.hstack([getattr(m, n)[~m.ignored] for m in matches]) for n in ("score", "hit"))
    evidence = (logit(score.astype(float).clip(1e-12, 1 - 1e-12)) - stored.intercept) / stored.slope
    sign = np.where(hit, 1, -1)
    return minimize(lambda w: np.logaddexp(0, -sign * (w[0] * evidence + w[1])).sum(), (1, 0)).x


def scores() -> None:
    """Fit the calibrations on the development tiles, and measure the stored ones on the rest."""
    settings = mppflow.load_model("plantation").settings
    names = sorted(path.stem for path in PALMS.glob("*.jpg") if path.stem not in DEVELOPMENT)
    for method, own in ("mpp", settings), ("localmax", settings.localmax):
        fitted = fitted_calibration([scored(name, method) for name in DEVELOPMENT], own.calibration)
        matches = [scored(name, method) for name in names]
        got = summarise(matches, own.threshold)
        print(f"{method}: fitted slope and intercept {fitted.round(2)}, stored {own.calibration}")
        print(f"  calibration error {got.calibration_error:.3f}, F1 {got.f1:.3f}", end=", ")
        total = sum(m.score[~m.ignored].sum() for m in matches)
        print(f"scores sum to {total:.0f} for {sum(m.hit.sum() for m in matches)} real crowns")


def shrunk_palms(side: int) -> Image.Image:
    """The tiles joined, shrunk to the model's own pixel size, and repeated to fill a square."""
    step, mosaic = SIDE - 2 * EDGE, Image.new("RGB", (948, 3160))
    for path in PALMS.glob("*.jpg"):
        _, top, left = path.stem.split("_")
        mosaic.paste(Image.open(path).crop((0, 0, step, step)), (int(left), int(top)))
    small = np.array(ImageOps.scale(mosaic, GSD / MODEL_GSD))
    return Image.fromarray(np.pad(small, ((0, side), (0, side), (0, 0)), "wrap")[:side, :side])


def speed() -> None:
    """In one process, once everything is compiled. Only the tiles are resampled."""
    with tempfile.TemporaryDirectory() as folder:
        for side in (128, 1024):
            simulate_scene(f"{folder}/{side}.tif", side, "plantation")
        shrunk_palms(1024).save(f"{folder}/palms.png")
        mppflow.detect(f"{folder}/128.tif", "plantation", workers=0)
        tiles, stands = sorted(PALMS.glob("*.jpg")), [f"{folder}/1024.tif"]
        _timed(f"oil palms, tiles at {GSD} m", tiles, SIDE, gsd=GSD, diameter=DIAMETER)
        palms = [f"{folder}/palms.png"]
        _timed(f"oil palms at {MODEL_GSD:.2f} m", palms, 1024, gsd=MODEL_GSD, diameter=DIAMETER)
        for shape in ("disc", "ellipse"):
            _timed(f"simulated stands, {shape}s", stands, 1024, set={"shape": shape})


def _timed(title: str, scenes: list, side: int, **options: object) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    count = sum(len(mppflow.detect(scene, "plantation", workers=0, **options)) for scene in scenes)
    megapixels = len(scenes) * side**2 / 1e6
    wall, cpu = (time.perf_counter() - wall) / megapixels, (time.process_time() - cpu) / megapixels
    print(f"{title}: {count} crowns, {wall:.2f} s a megapixel, {cpu:.2f} s of CPU")


if __name__ == "__main__":
    if not PALMS.is_dir():
        sys.exit(f"{PALMS} is missing: set BENCHMARK_DATA to the folder that holds trees/")
    parts = {"accuracy": accuracy, "scores": scores, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
