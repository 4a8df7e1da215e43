"""The whole loop on real imagery: ingest, review, relearn, promote, redo, and a smaller error?

    python benchmarks/review_loop.py [--cells 120] [--network-steps 150] [--transmission 0.25]
                                     [--smear 5] [--split test]

The busiest piece of each of DOTA's test scenes goes to one of three dates. Two are hazy and smeared
by more motion than training imitates, and the labels answer for the reviewer on one of them.
The third is clear, and shows what is forgotten.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from real_data import dota_examples
from relearning import LEAST_OBJECTS, busiest_piece
from reviewing import Reviewer, grounds_in
from scipy.ndimage import uniform_filter1d

import mppflow
from mppflow.catalog.catalog import Catalog
from mppflow.catalog.reviews.estimate import Estimator
from mppflow.catalog.reviews.sample import CellSampler
from mppflow.catalog.reviews.store import Review, Reviews
from mppflow.training.relearn.run import relearn

DATES = {"2024-05-17": "hazy, reviewed", "2024-06-01": "hazy", "2024-07-09": "clear"}
REVIEWED, UNSEEN, CLEAR = DATES


def errors(catalog: Catalog, reviewer: Reviewer) -> dict[str, float]:
    """Print each date's count, and return its scenes' absolute errors as a share of the truth."""
    counts = defaultdict(list)
    for ground in grounds_in(catalog).values():
        truth = len(reviewer.labels[ground.share.record.name])
        counts[str(ground.share.result.date)].append((ground.count, truth))
    shares = {}
    for date, pairs in counts.items():
        count, truth = map(sum, zip(*pairs, strict=True))
        shares[date] = sum(abs(found - true) for found, true in pairs) / truth
        print(
            f"{', '.join(catalog.records().totals)}, {DATES[date]:14}: {count:,} of {truth:,} in "
            f"{len(pairs)} scenes ({count / truth - 1:+.0%}); count error {shares[date]:.0%}",
            flush=True,
        )
    return shares


def review(catalog: Catalog, reviewer: Reviewer, cells: int) -> None:
    """As the page does it."""
    grounds, store = grounds_in(catalog, start=REVIEWED, end=REVIEWED), Reviews(catalog.folder)
    sampler, done = CellSampler(grounds), list[Review]()
    while len(done) < cells and (drawn := sampler.draw(done)):
        done.append(reviewer.review(drawn))
        store.store(done[-1], sampler.sample)
    estimate, low, high, _ = Estimator(grounds)(store.drawn(), store.sample)
    print(f"{len(done)} cells reviewed: that date has {estimate} ({low} to {high})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=120)
    parser.add_argument("--network-steps", type=int, default=150)
    parser.add_argument("--transmission", type=float, default=0.25, help="1 is clear air")
    parser.add_argument("--smear", type=int, default=5, help="pixels; 1 is none")
    parser.add_argument("--split", choices=["val", "test"], default="test")
    parser.add_argument("--work", type=Path, help="a new folder, to keep the catalogue in")
    given = parser.parse_args()

    pieces = [busiest_piece(scene) for scene in dota_examples(given.split)]
    pieces = [piece for piece in pieces if len(piece.objects) >= LEAST_OBJECTS]
    with TemporaryDirectory() as temporary:
        folder, reviewer = given.work or Path(temporary), Reviewer()
        for number, piece in enumerate(pieces):
            date = list(DATES)[number % len(DATES)]
            if date != CLEAR:
                piece = replace(piece, pixels=uniform_filter1d(piece.pixels, given.smear, axis=0))
            reviewer.add(piece, folder / "scenes", date, 1 if date == CLEAR else given.transmission)
        places = folder / "scenes", folder / "catalog"
        mppflow.ingest(*places, workers=0, settle=0)
        before = errors(catalog := Catalog(places[1]), reviewer)
        review(catalog, reviewer, given.cells)
        verdict = relearn(None, places[1], network_steps=given.network_steps)
        print(verdict.in_full(), flush=True)
        if verdict.outcome != "promoted":
            sys.exit("nothing was promoted")
        mppflow.ingest(*places, workers=0, settle=0, redo=True)
        after = errors(Catalog(places[1]), reviewer)
    if after[UNSEEN] >= before[UNSEEN]:
        sys.exit("the error on the hazy date that was not reviewed is no smaller")


if __name__ == "__main__":
    main()
