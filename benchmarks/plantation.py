"""The plantation model on oil palms, beside a blob detector, and its speed.

python benchmarks/plantation.py [accuracy] [speed]
"""

import sys
import tempfile
import time

import numpy as np
from PIL import Image
from real_data import DATA
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import mppflow
from mppflow.simulation.scene import simulate_scene

PALMS = DATA / "trees" / "oil_palm"
DEVELOPMENT = ["palm_0_0", "palm_632_316", "palm_1264_632", "palm_1896_0", "palm_2528_316"]
GSD, DIAMETER = 0.15, (7, 12)
SIDE, EDGE = 416, 50  # tiles overlap by 100 px, so no palm is in the inner part of two
MATCH = 3 / GSD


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
    if not names:
        sys.exit(f"{PALMS} is missing: set BENCHMARK_DATA to the folder that holds trees/")
    variants = {
        "plantation": {},
        **{f"… {p} profile": {"set": f"evidence.profile={p}"} for p in ("linear", "spherical")},
        "… ellipses": {"set": "shape=ellipse"},
        "… no lattice": {"set": "energy.terms.lattice.weight=0"},
        "… 5 to 14 m": {"diameter": (5, 14)},
        "… 8 to 11 m": {"diameter": (8, 11)},
        "… localmax": {"method": "localmax"},
    }
    print("| Method | F1 | Precision | Recall | Palms |\n|---|---|---|---|---|")
    row = "| {} | {:.3f} | {:.3f} | {:.3f} | {} |".format
    for title, options in variants.items():
        print(row(title, *figures({name: crowns(name, **options) for name in names})))
    print(row("blobs in grey", *figures(tuned_blobs(names, [(1, 1, 1), (-1, -1, -1)]))))
    print(row("blobs in green − red", *figures(tuned_blobs(names, [(-1, 1, 0)]))))


def speed() -> None:
    """In one process, once everything is compiled. The simulated scene is not resampled."""
    with tempfile.TemporaryDirectory() as folder:
        for side in (128, 1024):
            simulate_scene(f"{folder}/{side}.tif", side, "plantation")
        mppflow.detect(f"{folder}/128.tif", "plantation", workers=0)
        for shape in ("disc", "ellipse"):
            wall, cpu = time.perf_counter(), time.process_time()
            found = mppflow.detect(
                f"{folder}/1024.tif", "plantation", workers=0, set={"shape": shape}
            )
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            print(f"simulated, {len(found)} {shape}s: {_rates(wall, cpu, 1024**2)}")
    wall, cpu = time.perf_counter(), time.process_time()
    names = [path.stem for path in PALMS.glob("*.jpg")]
    count = sum(len(crowns(name)) for name in names)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"oil palms, {count} discs: {_rates(wall, cpu, max(len(names), 1) * SIDE**2)}")


def _rates(wall: float, cpu: float, pixels: int) -> str:
    return (
        f"{wall / pixels * 1e6:.2f} s a megapixel of the image, {cpu / pixels * 1e6:.2f} s of CPU"
    )


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
