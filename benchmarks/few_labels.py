"""What the simulator, pasting and self-training each add to the open labels.

    python benchmarks/few_labels.py FOLDER [--steps 400] [--megapixels 10]

FOLDER is the OUTPUT.data that `scripts/train-vehicles --open` gathers; its mosaics are left out. A
new network learns from the labels for 1.5 times the steps. Each row goes on from it for the steps,
with one more of the three, and fits its scores. For self-training, the row before is the teacher.
The last table compares that teacher's pseudo-labels by the point process and by peaks, where the
truth is known.
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
from classes import HELD_OUT, read
from real_data import dota_examples

from mppflow.evaluation.detections import summarise
from mppflow.models.inference import predictor_of
from mppflow.models.model import Model
from mppflow.models.settings import Sizes
from mppflow.shapes import LENGTH
from mppflow.training.calibration import assess
from mppflow.training.cases import case_of, within_budget
from mppflow.training.dataset import Example, read_split, read_unlabelled
from mppflow.training.initial import simulated_examples, starting_model
from mppflow.training.network.trainer import RETRAINING_RATE, with_trained_network
from mppflow.training.pasting import cutouts_of, pasted_examples, simulated_cutouts
from mppflow.training.self_training import (
    LONG,
    METHODS,
    SURE_IF_SORTED,
    oriented,
    pseudo_labelled,
    teacher_of,
)


def cleanliness(teacher: Model, examples: list[Example], methods: tuple[str, str]) -> str:
    """The pseudo-labels that are right, and the true objects that they hold or make background."""
    labels = right = buried = truths = 0
    for example in examples:
        got = pseudo_labelled(teacher, example, methods)
        case = case_of(example, predictor_of(teacher))
        matches = case.match(got.objects, np.ones(len(got.objects)))
        is_missed = ~example.difficult
        is_missed[matches.partner[matches.hit]] = False
        if got.labelled is not None:
            last = np.array(got.labelled.shape[::-1]) - 1
            column, row = example.objects[:, :2].astype(int).clip(0, last).T
            is_missed &= got.labelled[row, column]
        labels, right = labels + np.sum(~matches.ignored), right + matches.hit.sum()
        buried, truths = buried + is_missed.sum(), truths + matches.truths
    return f"{right / labels:.1%} | {right / truths:.1%} | {buried / truths:.1%}"


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option("--steps", default=400)
@click.option("--megapixels", default=10.0, help="Of unlabelled images, and of DOTA's test split.")
def main(folder: Path, steps: int, megapixels: float) -> None:
    more = folder / "unlabelled"
    training, validation = (
        [example for example in side if not example.name.startswith("mosaic-")]
        for side in read_split(folder, 0.5, gsd=0.5, classes=("car", "large"), unlabelled=more)
    )
    tests = {
        "validation": validation,
        "Estonia": [e for e in read("open/estonia") if e.name.startswith(HELD_OUT)],
        "Las Vegas": read("test_only/vegas"),
        "DOTA's test split": within_budget(dota_examples("test"), megapixels),
    }
    start = starting_model(training, 0.5, sizes=Sizes(), keep_classes=True)
    start = with_trained_network(start, training, steps * 3 // 2)
    print(f"| AP | {' | '.join(tests)} |\n" + "|---" * 5 + "|")

    def row(title: str, **helps: Any) -> Model:
        model = with_trained_network(start, training, steps, rate=RETRAINING_RATE, seed=1, **helps)
        model = teacher_of(model, training, validation)
        figures = (f"{summarise(assess(model, test)).ap:.3f}" for test in tests.values())
        print(f"| {title} | {' | '.join(figures)} |", flush=True)
        return model

    teacher = row("the labels alone")
    cutouts = cutouts_of([oriented(teacher, example) for example in training])
    row("and pasting", pasted=pasted_examples(cutouts, training, steps, 0))
    simulated, cutouts = simulated_examples(120, 0.5), cutouts + simulated_cutouts(1200, 0)
    pasted = pasted_examples(cutouts, training, steps, 0, paints_bays=True)
    teacher = row("and the simulator", simulated=simulated, pasted=pasted)
    long = LONG * np.median(np.concatenate([example.objects[:, LENGTH] for example in training]))
    pseudo = [
        pseudo_labelled(teacher, example, long=long, sure_if_long=SURE_IF_SORTED)
        for example in within_budget(read_unlabelled(more, 0.5, gsd=0.5), megapixels)
    ]
    cutouts += cutouts_of(pseudo)
    pasted = pasted_examples(cutouts, training + pseudo, steps, 0, paints_bays=True)
    row("and self-training", simulated=simulated, pasted=pasted, pseudo_labelled=pseudo)

    print(
        "\n| scenes | teacher | precision | recall | learned as background |\n" + "|---" * 5 + "|"
    )
    for title, test in list(tests.items())[1:]:
        some = within_budget(test, megapixels / 2)
        for methods in ("mpp", "mpp"), ("localmax", "localmax"), METHODS:
            name = " and ".join(dict.fromkeys(methods))
            print(f"| {title} | {name} | {cleanliness(teacher, some, methods)} |", flush=True)


if __name__ == "__main__":
    main()
