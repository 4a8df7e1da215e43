"""docs/tutorial.md, followed from top to bottom, against the truth of its simulated scenes."""

import io
import re

import geopandas
import pandas as pd
import pytest
import tutorial


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def steps(folder):
    return tutorial.follow(folder)


def printed_by(steps, ending):
    [printed] = [printed for typed, printed in steps if typed.strip().endswith(ending)]
    return printed


def counts_of(steps, ending):
    return pd.read_csv(io.StringIO(printed_by(steps, ending)))


def true_count(folder, date):
    return len(geopandas.read_parquet(folder / "scenes" / f"{date}.truth.parquet"))


def wording(printed):
    """What stays when the weights change: no figures, and no object's class."""
    return re.sub(r"[\d.,]+|\b(car|large)\b", "", printed).split()


def test_the_page_shows_what_is_printed(steps):
    """If this fails, run scripts/refresh-docs. The verdict of relearn depends on random cells."""
    for (typed, printed), (_, shown) in zip(steps, tutorial.shown(), strict=True):
        if "relearn" in typed:
            return
        assert wording(printed) == wording(shown), typed
    pytest.fail("the tutorial no longer relearns")


def test_the_first_scene_is_detected_well(steps):
    figures = printed_by(steps, "cars.parquet town.truth.parquet")
    assert float(re.search(r"^F1 +(.+)", figures, re.MULTILINE)[1]) > 0.93


def test_the_smeared_date_is_counted_too_low_and_the_review_shows_it(steps, folder):
    counts = counts_of(steps, "query archive --area districts.gpkg").groupby("date").objects.sum()
    assert len(counts) == 3
    for date, count in counts.drop(tutorial.REVIEWED_DATE).items():
        assert count == pytest.approx(true_count(folder, date), rel=0.07)
    [june] = counts_of(steps, "--estimate").itertuples()
    truth = true_count(folder, june.date)
    assert june.objects == counts[june.date] < 0.9 * truth
    assert june.objects < june.estimate == pytest.approx(truth, rel=0.3)


def test_a_promoted_model_counts_that_date_better(steps, folder):
    verdict, date = printed_by(steps, "--network-steps 50"), tutorial.REVIEWED_DATE
    [before] = counts_of(steps, "--estimate").objects
    after = counts_of(steps, "query archive").set_index("date").objects[date]
    assert "held-back cells" in verdict
    if verdict.startswith("Promoted"):
        truth = true_count(folder, date)
        assert abs(after - truth) < abs(before - truth)
    else:
        assert after == before
