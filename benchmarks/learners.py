"""Fit the energy of one network by each method on dota/train, and compare them on dota/val.

Every fit starts from the same unlearned energy, or with --poor from one that doubts the centres,
trusts the marks and takes company for a bad sign. dota/test is never read.
"""

import argparse
import time
from dataclasses import replace

from real_data import dota_example, dota_images

from mppflow.evaluation.detections import summarise
from mppflow.models.cnn.defaults import starting_energy
from mppflow.models.model import Model, load_model
from mppflow.training.calibration import assess_cases, with_best_peaks, with_calibrated_energy
from mppflow.training.cases import Cases, cases_of, within_budget
from mppflow.training.fit import METHODS, NOISY_SHARE, learner_of

POOR = {"position": 1.0, "width": 1.0, "length": 1.0, "angle": 1.0, "crowd": 1.0}


def report(name: str, model: Model, method: str, validation: Cases, seconds: str = "") -> None:
    clean, noisy = (summarise(assess_cases(model, cases, method)) for cases in validation[:2])
    figures = (clean.ap, noisy.ap, clean.best_f1, clean.calibration_error)
    print(f"| {name} | {' | '.join(f'{x:.3f}' for x in figures)} | {seconds} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="vehicles", help="whose network to use")
    parser.add_argument("--megapixels", type=float, default=40, help="of train, and of val")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--poor", action="store_true", help="start from poor weights")
    arguments = parser.parse_args()

    model = load_model(arguments.model)
    start = starting_energy(model.settings.shape, model.energy.ranges)
    if arguments.poor:
        terms = (replace(term, weight=POOR.get(term.name, term.weight)) for term in start.terms)
        start = replace(start, constant=-8.0, terms=tuple(terms))
    model = model.with_energy(start)

    def cases(split: str, noisy_share: float, seed: int) -> Cases:
        examples = [dota_example(image) for image in dota_images(split)]
        return cases_of(
            model, within_budget(examples, arguments.megapixels), noisy_share, seed=seed
        )

    training, validation = cases("train", NOISY_SHARE, 0), cases("val", 1.0, 1)
    print("| fit | AP | AP with noise | best F1 | calibration error | core-seconds to fit |")
    print("|---" * 6 + "|")
    report("local maxima", with_best_peaks(model, validation.clean), "localmax", validation)
    report("starting energy", with_calibrated_energy(model, validation.clean), "mpp", validation)
    for method in arguments.methods:
        started = time.process_time()
        energy = learner_of(method)(start, training.clean + training.noisy)
        seconds = f"{time.process_time() - started:.0f}"
        fitted = with_calibrated_energy(model.with_energy(energy), validation.clean)
        report(method, fitted, "mpp", validation, seconds)


if __name__ == "__main__":
    main()
