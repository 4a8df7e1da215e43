"""Chunks that share the maps of their halos."""

import numpy as np
import pytest
from detection.painted import write_scene

import mppflow
from mppflow.detection import anneal, run
from mppflow.detection.halos import shared_maps
from mppflow.models.inference import has_fast_int8, predictor_of
from mppflow.simulation.town import town_block

pytestmark = pytest.mark.skipif(not has_fast_int8(), reason="only the 8-bit network shares maps")


def in_order(maps):
    return maps.chosen(np.lexsort(maps.places.T)).arrays


@pytest.mark.parametrize(("chunk", "is_ordered"), [(176, True), (250, True), (250, False)])
def test_each_chunk_gets_the_maps_of_the_whole_scene(tmp_path, monkeypatch, chunk, is_ordered):
    pixels = np.tile(town_block(5, 0, 0)[0], (3, 3, 1))[:530, :600]
    whole, computed, needed = predictor_of(mppflow.load_model()).sites_of_image(pixels), [], []

    def checked(job, chunk, compute):
        found = shared_maps(job, chunk, lambda window: computed.append(window) or compute(window))
        needed.append(job.tiling.mapped(chunk))
        expected = whole.chosen(needed[-1].contains(whole.places))
        np.testing.assert_equal(in_order(found), in_order(expected))
        return found

    monkeypatch.setattr(anneal, "shared_maps", checked)
    if not is_ordered:
        monkeypatch.setattr(run, "goes_second", lambda _: False)
    mppflow.detect(write_scene(tmp_path / "s.tif", pixels), chunk=chunk, workers=0)
    done, due = (sum(w.width * w.height for w in windows) for windows in (computed, needed))
    assert len(whole.places) > 1000 and done < (0.6 if is_ordered else 0.9) * due
