"""How steady a model's counts are when the same scenes are seen in other conditions.

    python benchmarks/conditions.py [--split test] [--model vehicles] [--megapixels N]

The count is at the model's own threshold. Its bias is against the count of the clear scenes, so it
needs no labels; the last column is against the labels. The conditions are simulated.
"""

import click
import numpy as np
from real_data import DATA, dota_examples
from scipy import ndimage

import mppflow
from mppflow.evaluation.detections import summarise
from mppflow.models.model import Model
from mppflow.training.calibration import assess
from mppflow.training.cases import within_budget
from mppflow.training.conditions import CONDITIONS, Condition, degraded_copy
from mppflow.training.dataset import Example, read_examples
from mppflow.training.network import sensor
from mppflow.training.network.sensor import Image


def stripes(image: Image, rng: np.random.Generator) -> Image:
    """A push-broom sensor whose detectors differ in gain."""
    return image * rng.normal(1, 0.04, (image.shape[1], 1)).astype(np.float32)


def shifted_bands(image: Image, _: np.random.Generator) -> Image:
    shifts = (0.6, 0.4), (0, 0), (-0.6, -0.4)
    bands = zip(np.moveaxis(image, 2, 0), shifts, strict=True)
    return np.dstack([ndimage.shift(band, by, order=1, mode="nearest") for band, by in bands])


def smoke(image: Image, rng: np.random.Generator) -> Image:
    cover = 0.7 * sensor.smooth_field(image, 150, rng)
    return sensor.veil(image, 1 - cover, np.array([0.45, 0.33, 0.2]))


# The sensor model of training has the like of these, but the calibration has not. The weights of
# `vehicles` and `boats` have not seen them.
UNCALIBRATED: dict[str, Condition] = {
    "motion blur of 3 px": lambda image, _: ndimage.uniform_filter1d(image, 3, axis=0),
    "equalised histogram": lambda image, _: sensor.equalise(image),
    "smoke": smoke,
}
# Neither the sensor model of training nor the calibration has these.
UNSEEN: dict[str, Condition] = {
    "stripes": stripes,
    "bands out of register": shifted_bands,
    "JPEG 2000 at 1:12": lambda image, _: sensor.compress(
        image, "JPEG2000", quality_layers=[12], irreversible=True, mct=1
    ),
    "16 levels": lambda image, _: (image * 15).round() / 15,
}
ALL_CONDITIONS = CONDITIONS | UNCALIBRATED | UNSEEN


def examples_for(model: Model, split: str) -> list[Example]:
    """DOTA's scenes, or for trees NAIP's plots, with the bands that the model reads."""
    own = model.settings
    if own.label != "tree":
        return dota_examples(split, "ship" if own.label == "boat" else "vehicle")
    folder = DATA / "trees/naip_urban" / ("test" if split == "test" else "train")
    plots = read_examples(folder, own.resolution, near_infrared=own.near_infrared)
    return plots if split == "test" else sorted(plots, key=lambda plot: plot.name)[3::7]


@click.command(help=__doc__)
@click.option("--split", default="test", type=click.Choice(["val", "test"]))
@click.option("--model", "name", default="vehicles")
@click.option("--megapixels", default=1000.0, help="The most imagery to measure on.")
def main(split: str, name: str, megapixels: float) -> None:
    model = mppflow.load_model(name)
    examples = within_budget([e for e in examples_for(model, split) if len(e.objects)], megapixels)
    clear = summarise(assess(model, examples), model.settings.threshold)
    print(f"{model.title} on {split}: {clear.scenes} scenes, {clear.truths:,} objects\n")
    print("| condition | in the sensor model | AP | count against clear | against the labels |")
    print("|---|---|---|---|---|")
    print(f"| clear | yes | {clear.ap:.3f} | | {clear.found / clear.truths - 1:+.1%} |")
    for title, condition in ALL_CONDITIONS.items():
        rng = np.random.default_rng(7)
        copies = [degraded_copy(example, condition, rng) for example in examples]
        got = summarise(assess(model, copies), model.settings.threshold)
        print(
            f"| {title} | {'no' if title in UNSEEN else 'yes'} | {got.ap:.3f} "
            f"| {got.found / clear.found - 1:+.1%} | {got.found / got.truths - 1:+.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
