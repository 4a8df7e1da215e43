"""`mppflow track` against a Kalman and Hungarian tracker on the same evidence, and its speed.

    python benchmarks/tracking.py [rendered] [real] [speed] [--learn] [--tune] [--model NAME]
                                  [--detector MODEL]

Rendered paths are reported on the second half of their frames. --learn adds weights learned on
the first half. --tune searches the baseline's knobs again: on the first half, and for the real
frames on those frames themselves. --model leaves out the other models' real rows, and
--detector puts another network in the place of vehicles, for which the baseline needs --tune.

On KIT the baseline also runs on frames that are registered by all their edges, not by the ground.
That holds Street02's roofs still, so that dropping still tracks drops its dormers. The
calibrations that are printed last leave out the right half of Street02, as the built-in ones did.

The cuts are the same KIT frames, fewer or backwards and on other grids. They show how much of a
figure of movers is luck.
"""

import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import click
import numpy as np
import xarray as xr
from kalman_hungarian import Knobs, follow, in_own_pixels, peaks_of, tuned
from PIL import Image
from rendering import PATHS, SEQUENCES, crowd, read_mot, rendered

from mppflow.evaluation.detections import Matches, summarise
from mppflow.evaluation.tracks import TrackMetrics, Tracks, best_of, near, standing, track_metrics
from mppflow.execution.executor import ThreadExecutor
from mppflow.tracking.model import dynamics_of
from mppflow.tracking.options import TrackOptions
from mppflow.tracking.request import table_of
from mppflow.tracking.run import open_tracking
from mppflow.tracking.training.fit import learn
from mppflow.tracking.training.samples import labelled_sample, scored_sample
from mppflow.training.calibration import platt

KIT = {"gsd": 0.13}  # by the length of its cars
KIT_SIZES = KIT | {"width": "1.5-3", "length": "3-12"}
# The sequence, the model, its options, the pixels within which a hit lies, and the least speed.
REAL = (
    ("wpafb_aoi02", "movers", {}, 5, 2),
    ("wpafb_aoi02", "movers-lrt", {}, 5, 2),
    ("kit_MunichCrossroad01", "vehicles", KIT, 15, 0),
    ("kit_MunichStreet02", "vehicles", KIT, 15, 0),
    ("kit_MunichCrossroad01", "movers", KIT_SIZES, 15, 4),
    ("kit_MunichStreet02", "movers", KIT_SIZES, 15, 4),
)
KNOBS = {
    "skysat": Knobs(-1.65, 1.0, 0.03, 0, 3.2, 16, 20, 6),
    "wpafb": Knobs(-1.65, 1.0, 1.2, 0.08, 2.5, 2, 10, 6),
    "wpafb_aoi02 movers": Knobs(-1.3, 0.6, 0.03, 0.08, 4, 4, 3, 3),
    "wpafb_aoi02 movers-lrt": Knobs(-1.6, 1.0, 0.03, 0.08, 5, 4, 3, 6),
    "kit_MunichCrossroad01 vehicles": Knobs(-0.2, 1.5, 0.1, 0.08, 4, 4, 3, 0),
    "kit_MunichStreet02 vehicles": Knobs(-0.2, 0.6, 0.1, 0.15, 4, 1, 6, 0),
    "kit_MunichCrossroad01 movers": Knobs(-1.0, 0.6, 0.3, 0, 3.2, 4, 2, 6),
    "kit_MunichStreet02 movers": Knobs(-1.6, 0.6, 0.3, 0.04, 2.5, 1, 6, 6),
    "kit_MunichCrossroad01 movers edges": Knobs(-1.5, 0.6, 0.3, 0, 3.2, 4, 3, 6),
    "kit_MunichStreet02 movers edges": Knobs(-1.7, 1.0, 0.6, 0.04, 2.5, 1, 4, 6),
    "kit_MunichCrossroad01 vehicles edges": Knobs(-0.4, 1.5, 0.1, 0.08, 4, 2, 3, 0),
    "kit_MunichStreet02 vehicles edges": Knobs(-0.4, 0.3, 0.6, 0.04, 3.2, 2, 3, 3),
}
SPEED_FRAMES = 64
STREET = "kit_MunichStreet02"
WHOLE, LEFT, RIGHT = (-np.inf, np.inf), (-np.inf, 642), (642, np.inf)  # columns of its frames
CUT_WIDTH = 720  # columns, which leave out nearly all of the right half
# The frames of each cut, and the greatest length in metres, which sets the grid.
CUTS = {
    "kit_MunichCrossroad01": (
        (range(19, -1, -1), 10),
        (range(4, 18), 14),
        (range(15, 1, -1), 11),
        (range(20), 9),
    ),
    STREET: (
        (range(19, -1, -1), 10),
        (range(13), 14),
        (range(7, 20), 11),
        (range(2, 18), 12),
        (range(17, 3, -1), 13),
        (range(20), 9),
        (range(10, 20), 12),
    ),
}


class Trial:
    def __init__(
        self, frames: Any, truth: Tracks, model: Any, within: float, speed: float, **options: Any
    ) -> None:
        self.truth, self._within = truth, within
        self._difficult = standing(truth, speed) if speed else np.zeros(len(truth.frame), bool)
        self._work, checked = TemporaryDirectory(), TrackOptions.checked(options)
        self.tracking = open_tracking(frames, model, checked, self._work.name)

    def score(self, found: Tracks, columns: tuple[float, float] = WHOLE) -> TrackMetrics:
        counts = within(self.truth, columns)
        found, truth = found.only(within(found, columns)), self.truth.only(counts)
        pairs = near(found, truth, self._within)
        return track_metrics(found, truth, pairs, self._difficult[counts])

    def ours(self) -> Tracks:
        self.tracking.run(ThreadExecutor())
        self._table = table = table_of(self.tracking).to_pandas()
        labels, places = table[["frame", "track"]].to_numpy(int), table[["col", "row"]].to_numpy()
        return Tracks(*labels.T, places)

    def matches(self, found: Tracks, column: str, columns: tuple[float, float]) -> Matches:
        """What became of the rows of `ours`, with a column of their table for a score."""
        ours, theirs, cost = near(found, self.truth, self._within)
        chosen, partner = best_of(ours, theirs, 2 - cost), np.full(len(found.frame), -1)
        partner[ours[chosen]] = theirs[chosen]
        ignored = ((partner >= 0) & self._difficult[partner]) | ~within(found, columns)
        hit, truths = (partner >= 0) & ~ignored, int((~self._difficult).sum())
        return Matches(self._table[column].to_numpy(float), hit, ignored, truths, partner)

    def baseline(self, knobs: Knobs, tunes: bool = False) -> tuple[Tracks, Knobs]:
        self.tracking.register(ThreadExecutor())
        self.tracking.survey(ThreadExecutor())
        peaks, dynamics = peaks_of(self.tracking), dynamics_of(self.tracking.model)

        def tracks(knobs: Knobs) -> Tracks:
            return in_own_pixels(self.tracking, follow(peaks, dynamics, knobs))

        if tunes:
            print(knobs := tuned(lambda k: self.score(tracks(k)).idf1, knobs), file=sys.stderr)
        return tracks(knobs), knobs


def within(tracks: Tracks, columns: tuple[float, float]) -> np.ndarray:
    return (tracks.place[:, 0] >= columns[0]) & (tracks.place[:, 0] < columns[1])


def show(
    sequence: str, method: str, trial: Trial, found: Tracks, columns: tuple[float, float] = WHOLE
) -> None:
    got, error = trial.score(found, columns), ""
    if not method.startswith("baseline"):
        error = f"{summarise([trial.matches(found, 'score', columns)]).calibration_error:.3f}"
    shares = " | ".join(f"{value:.3f}" for value in (got.precision, got.recall, got.mota, got.idf1))
    row = sequence, f"{got.truths:,}", method, shares, str(got.switches), error
    print(f"| {' | '.join(row)} |", flush=True)


def on_rendered(learns: bool, tunes: bool) -> None:
    for name, paths in PATHS.items():
        knobs, second, rule = KNOBS[name], rendered(name, 1), (5, paths.standing)
        if learns or tunes:
            first = Trial(*rendered(name, 0), "movers", *rule)
            knobs = first.baseline(knobs, True)[1] if tunes else knobs
        trial = Trial(*second, "movers", *rule)
        show(name, "movers", trial, trial.ours())
        if learns:
            sample = labelled_sample(first.tracking, first.truth, True, ThreadExecutor())
            model, _ = learn(first.tracking.model, [sample], "learned")
            (again := first.tracking.with_model(model)).run(ThreadExecutor())
            calibration = platt([scored_sample(again, first.truth, True)])
            learned = Trial(*second, model.with_settings(calibration=calibration), *rule)
            show(name, "movers, learned", learned, learned.ours())
        show(name, "baseline", trial, trial.baseline(knobs)[0])


def on_cuts() -> list[Matches]:
    """Print the figures of all cuts together, and return their log intensities' matches."""
    figures, scored, raw = [], [], []
    for name, cuts in CUTS.items():
        files = sorted((SEQUENCES / name / "img1").iterdir())
        pixels = np.array([Image.open(file) for file in files])[:, :, :CUT_WIDTH]
        truth = read_mot(SEQUENCES / name / "tracks_autolinked.txt")[0]
        columns = LEFT if name == STREET else WHOLE
        for frames, length in cuts:
            own = truth.only(np.isin(truth.frame, frames))
            own = own._replace(frame=abs(own.frame - frames.start))
            stack = xr.DataArray(pixels[frames], dims=("time", "y", "x", "band"))
            trial = Trial(stack, own, "movers", 15, 4, **KIT_SIZES | {"length": f"3-{length}"})
            got = trial.score(found := trial.ours(), columns)
            figures.append((got.hits, got.found, got.truths))
            scored.append(trial.matches(found, "score", columns))
            raw.append(trial.matches(found, "log_intensity", columns))
    hits, count, truths = np.sum(figures, axis=0)
    shares, error = f"{hits / count:.3f} | {hits / truths:.3f}", summarise(scored).calibration_error
    print(f"| {len(figures)} cuts of KIT | {truths:,} | movers | {shares} | | | | {error:.3f} |")
    return raw


def on_real(tunes: bool, only: str | None, detector: str) -> None:
    fitting = defaultdict(list)
    for name, model, options, *rule in (row for row in REAL if only in (None, row[1])):
        labels = "gt.txt" if name.startswith("wpafb") else "tracks_autolinked.txt"
        truth = read_mot(SEQUENCES / name / labels)[0]
        given = SEQUENCES / name / "img1", truth, detector if model == "vehicles" else model, *rule
        trial = Trial(*given, **options)
        found = {model: trial.ours()}
        found["baseline"] = trial.baseline(KNOBS[f"{name} {model}"], tunes)[0]
        if (knobs := KNOBS.get(f"{name} {model} edges")) is not None:
            with patch("mppflow.tracking.registration.find_ground", lambda _, edges: (edges, 0)):
                found["baseline, all edges"] = Trial(*given, **options).baseline(knobs, tunes)[0]
        for method, tracks in found.items():
            show(name, method, trial, tracks)
        for method, tracks in found.items() if name == STREET else ():
            show(f"{name}, right half", method, trial, tracks, RIGHT)
        columns = LEFT if name == STREET else WHOLE
        fitting[model].append(trial.matches(found[model], "log_intensity", columns))
    if "movers" in fitting:
        fitting["movers"] += on_cuts()
    for model, matches in fitting.items():
        print(f"{model} is best calibrated by {platt(matches)}", file=sys.stderr)


def speed() -> None:
    """The whole command, on PNG files. A short run first fills the compiler's cache."""
    with TemporaryDirectory() as folder:
        files = [Path(folder, f"{number}.png") for number in range(SPEED_FRAMES)]
        for file, frame in zip(files, crowd(512, 35, SPEED_FRAMES), strict=True):
            Image.fromarray(frame).save(file)
        for chosen in (files[:3], files):
            started, used = time.time(), sum(os.times()[2:4])
            words = ["track", *chosen, "-o", Path(folder, "tracks.parquet")]
            done = subprocess.run([sys.executable, "-m", "mppflow", *words], capture_output=True)
            done.check_returncode()
        wall, cpu = np.array([time.time() - started, sum(os.times()[2:4]) - used]) / SPEED_FRAMES
    print(f"\n512 × 512 px, 35 objects: {wall:.3f} s a frame, and {cpu:.3f} s of CPU time")
    print(done.stderr.decode().splitlines()[-1].partition(", in ")[0])


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(["rendered", "real", "speed"]))
@click.option("--learn", "learns", is_flag=True)
@click.option("--tune", "tunes", is_flag=True)
@click.option("--model", "only", type=click.Choice(sorted({row[1] for row in REAL})))
@click.option("--detector", default="vehicles")
def main(
    parts: tuple[str, ...], learns: bool, tunes: bool, only: str | None, detector: str
) -> None:
    if not SEQUENCES.is_dir():
        raise click.ClickException("set BENCHMARK_DATA to the folder that holds sequences/")
    print("| sequence | truths | method | precision | recall | MOTA | IDF1 | switches | ECE |")
    print("|---" * 9 + "|")
    if "rendered" in parts or not parts:
        on_rendered(learns, tunes)
    if "real" in parts or not parts:
        on_real(tunes, only, detector)
    if "speed" in parts or not parts:
        speed()


if __name__ == "__main__":
    main()
