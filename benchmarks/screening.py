"""What 8-bit arithmetic costs in AP, and how many objects the skipping of empty ground loses.

    python benchmarks/screening.py [--split test] [--model vehicles] [--megapixels N]

An object is lost if it is found with --no-skip, and nothing is found within 3 px of it without.
A lone one has no other within 32 px. Nothing here is timed.
"""

import click
import numpy as np
from conditions import ALL_CONDITIONS
from real_data import dota_examples
from scipy.spatial import KDTree

import mppflow
from mppflow.evaluation.detections import summarise
from mppflow.models.inference import find, predictor_of
from mppflow.models.model import Model
from mppflow.shapes import Window
from mppflow.training.calibration import assess
from mppflow.training.cases import within_budget
from mppflow.training.conditions import degraded_copy
from mppflow.training.network.screening import ALONE

SAME = 3.0  # pixels


def centres(model: Model, pixels: np.ndarray, skips: bool) -> np.ndarray:
    maps = predictor_of(model, skips=skips).sites_of_image(pixels)
    found = find(model, maps, Window(0, 0, *pixels.shape[1::-1]), pixels=pixels)
    return found.objects[found.score >= model.settings.threshold, :2]


def losses(model: Model, pixels: np.ndarray) -> np.ndarray:
    """Count the objects, the lost, the gained, the lone, and the lone that are lost."""
    whole, skipped = centres(model, pixels, False), centres(model, pixels, True)
    is_lost = KDTree(skipped).query(whole)[0] > SAME
    gained = np.count_nonzero(KDTree(whole).query(skipped)[0] > SAME)
    is_lone = KDTree(whole).query(whole, [2])[0][:, 0] > ALONE
    return np.array([len(whole), is_lost.sum(), gained, is_lone.sum(), (is_lost & is_lone).sum()])


@click.command(help=__doc__)
@click.option("--split", default="test", type=click.Choice(["val", "test"]))
@click.option("--model", "name", default="vehicles")
@click.option("--megapixels", default=1000.0, help="The most imagery to measure on.")
def main(split: str, name: str, megapixels: float) -> None:
    model = mppflow.load_model(name)
    examples = within_budget([e for e in dota_examples(split) if len(e.objects)], megapixels)
    for title, changes in (
        ("floats", {"int8": False}),
        ("8 bits", {"screening": None}),
        ("8 bits, skipping", {}),
    ):
        print(f"{title}: AP {summarise(assess(model.with_settings(**changes), examples)).ap:.4f}")
    print(
        "\n| condition | objects | lost | gained | lone objects | lost |\n|---|---|---|---|---|---|"
    )
    for title, condition in ({"clear": lambda image, _: image} | ALL_CONDITIONS).items():
        rng = np.random.default_rng(7)
        copies = (degraded_copy(example, condition, rng) for example in examples)
        found, lost, gained, lone, lone_lost = sum(losses(model, copy.pixels) for copy in copies)
        shares = f"{lost / found:.2%} | {gained / found:.2%}"
        print(f"| {title} | {found:,} | {shares} | {lone} | {lone_lost} |", flush=True)


if __name__ == "__main__":
    main()
