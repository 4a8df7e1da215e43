"""The model `harbour` on DOTA's marinas at 0.5 m, beside a blob detector, and its speed.

    python benchmarks/harbour.py [--split test] [--more]

A marina is a scene with 50 ships or more. Boats on land count as misses. A hit has IoU 0.3 or more,
with each ellipse standing for the rectangle round it.
"""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
from real_data import dota_example, dota_images
from scipy import ndimage

import mppflow
from mppflow.evaluation.detections import Matches, match_objects, summarise
from mppflow.models.inference import map_builder_for, open_scene_for
from mppflow.shapes import Window
from mppflow.tables.geometry import to_objects
from mppflow.training.dataset import Example
from mppflow.training.request import UnlabelledRequest

GSD, IOU, LEAST_SHIPS = 0.5, 0.3, 50
USUAL_BOAT = 7.0, 19.0  # pixels
ADDED = (
    "hull_template",
    "gradient",
    "way_out",
    "dullness",
    "plainness",
    "narrowness",
    "proportions",
    "company",
)
PUBLISHED = {
    "energy.constant": 0,
    "calibration.intercept": 0,
    "energy.terms.hull_contrast.weight": 1,
    "energy.terms.rim_contrast.weight": 1,
    "energy.terms.abreast.weight": 0.25,
    **{f"energy.terms.{name}.weight": 0 for name in ADDED},
}
HARBOUR = mppflow.load_model("harbour")
Scenes = dict[Path, Example]


def scenes_of(split: str, are_marinas: bool = True) -> Scenes:
    scenes = ((image, dota_example(image, "ship")) for image in dota_images(split))
    return {image: e for image, e in scenes if (len(e.objects) >= LEAST_SHIPS) == are_marinas}


def matched(objects: np.ndarray, score: np.ndarray, example: Example) -> Matches:
    return match_objects(objects, score, example.objects, example.difficult, IOU)


def detected(scenes: Scenes, model: object = "harbour", **options: object) -> list[Matches]:
    matches = []
    for image, example in scenes.items():
        found = mppflow.detect(image, model, gsd=GSD, workers=0, min_score=0, **options)
        matches.append(matched(to_objects(found.geometry.values), found.score.values, example))
    return matches


def water_mask(image: Path) -> np.ndarray:
    scene = open_scene_for(HARBOUR, image, gsd=GSD)
    bounds: Window = scene.grid.bounds
    mask = map_builder_for(HARBOUR, scene, bounds).waters(scene, bounds.aligned(2)).mask
    return mask[: bounds.height, : bounds.width]


def blobs(example: Example, mask: np.ndarray, sigma: float) -> Matches:
    """Peaks of the Laplacian of a Gaussian in blue: boats of the usual size, along their ridge."""
    blue = example.pixels[..., 2].astype(np.float32)
    xx, yy, xy = (ndimage.gaussian_filter(blue, sigma, order) for order in ((0, 2), (2, 0), 1))
    strength = -(xx + yy) * sigma**2
    at = np.nonzero((strength == ndimage.maximum_filter(strength, 9)) & (strength > 10) & mask)
    angle = np.arctan2(2 * xy[at], xx[at] - yy[at]) / 2 % np.pi
    sizes = np.tile(USUAL_BOAT, (len(angle), 1))
    return matched(np.column_stack([at[1] + 0.5, at[0] + 0.5, sizes, angle]), strength[at], example)


def tuned_blobs(scenes: Scenes) -> tuple[list[Matches], float]:
    """Within the model's water mask, at the scale and threshold that suit the validation split."""
    trials = []
    validation = [(example, water_mask(image)) for image, example in scenes_of("val").items()]
    for sigma in (2.0, 2.5, 3.0, 3.5, 4.0):
        got = summarise([blobs(*scene, sigma) for scene in validation])
        trials.append((got.best_f1, sigma, got.best_threshold))
    _, sigma, threshold = max(trials)
    return [blobs(e, water_mask(image), sigma) for image, e in scenes.items()], threshold


def learned(scenes: Scenes) -> tuple[object, str]:
    with tempfile.TemporaryDirectory() as folder:
        for image in scenes:
            Path(folder, image.name).symlink_to(image.resolve())
        return UnlabelledRequest(data=folder, output=f"{folder}/model", gsd=GSD).learn(HARBOUR)


def show(title: str, matches: Sequence[Matches], threshold: float = 0.5) -> None:
    got = summarise(matches, threshold)
    figures = got.precision, got.recall, got.f1, got.ap, got.count_error
    print(f"| {title} | {got.truths:,} | {' | '.join(f'{x:.3f}' for x in figures)} |", flush=True)


@click.command(help=__doc__)
@click.option("--split", default="test", type=click.Choice(["val", "test"]))
@click.option("--more", is_flag=True, help="Also learning, baselines, chunks and published terms.")
def main(split: str, more: bool) -> None:
    scenes, threshold = scenes_of(split), HARBOUR.settings.threshold
    megapixels = sum(example.pixels.size for example in scenes.values()) / 3e6
    detected(dict([min(scenes.items(), key=lambda item: item[1].pixels.size)]))  # compiles
    wall, cpu = time.perf_counter(), time.process_time()
    matches = detected(scenes)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu

    print("| Method | Boats | Precision | Recall | F1 | AP | Count error |\n" + "|---" * 7 + "|")
    show("harbour", matches, threshold)
    for example, scene in zip(scenes.values(), matches, strict=True):
        show(f"… on {example.name}", [scene], threshold)
    show("… with `--min-score 0.8`", matches, 0.8)
    elsewhere = detected(scenes_of(split, False))
    others = summarise(elsewhere, threshold)
    shipless = summarise([scene for scene in elsewhere if not scene.truths], threshold)
    account = (
        f"In the {others.scenes} other scenes it finds {others.hits} of {others.truths} ships, "
    )
    account += f"and {others.found - others.hits} false ones: "
    account += f"{shipless.found} in the {shipless.scenes} scenes without a ship."
    if more:
        model, learning = learned(scenes)
        account += f"\n\n{learning}"
        show("… after `learn` on these images", detected(scenes, model), threshold)
        show("localmax", detected(scenes, method="localmax"), HARBOUR.settings.localmax.threshold)
        show("blobs in the same water mask", *tuned_blobs(scenes))
        show("harbour in chunks of 256 px", detected(scenes, chunk=256), threshold)
        show("harbour with the published terms alone", detected(scenes, set=PUBLISHED), threshold)
    print(f"\n{account}\n\n{megapixels:.2f} megapixels in one process: ", end="")
    print(f"{wall / megapixels:.1f} s a megapixel, {cpu / megapixels:.1f} s of CPU")


if __name__ == "__main__":
    main()
