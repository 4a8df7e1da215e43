"""Ellipses and discs, and heights as a background."""

import json

import numpy as np
import pytest
import rasterio
from PIL import Image
from table_samples import HEIGHT, PLACES, WIDTH

from mppflow.tables.geometry import to_objects
from mppflow.tables.labels import labels_on_grid, read_labels


@pytest.mark.parametrize("suffix", [".parquet", ".geojson", ".txt"])
def test_an_ellipse_is_read_with_its_own_marks(lot, suffix):
    labels = read_labels(lot.table(suffix, shape="ellipse"))
    objects, _ = labels_on_grid(labels, lot.scene.grid)
    np.testing.assert_allclose(objects[:, :4], [(x, y, 6, 12) for x, y in lot.found], atol=0.05)
    np.testing.assert_allclose(np.sin(objects[:, 4]), 0, atol=0.01)
    assert to_objects(labels.geometries[:0]).shape == (0, 5)


@pytest.mark.parametrize(("iou", "hits"), [(0.75, 5), (0.8, 0)])
def test_an_ellipse_covers_three_quarters_of_its_box(run, lot, iou, hits):
    result = run("evaluate", lot.table(shape="ellipse"), lot.truth, "--iou", iou, "--json")
    assert json.loads(result.stdout)["hits"] == hits


@pytest.mark.parametrize("shape", ["rectangle", "ellipse"])
def test_outlines_are_drawn_in_their_shape_on_heights(run, lot, tmp_path, shape):
    heights, picture = tmp_path / "heights.tif", tmp_path / "out.png"
    with rasterio.open(heights, "w", "GTiff", WIDTH, HEIGHT, 1, *PLACES["utm"], "float32") as file:
        file.write(np.tile(np.linspace(300, 320, WIDTH), (1, HEIGHT, 1)))
        file.set_band_description(1, "elevation")
    assert run("report", lot.table(shape=shape), "--scene", heights, "-o", picture).exit_code == 0
    pixels = np.array(Image.open(picture), int)
    zoom, is_inked = pixels.shape[1] // WIDTH, np.ptp(pixels, axis=2) > 40
    assert pixels[5, -5, 0] - pixels[5, 5, 0] > 200
    assert is_inked[30 * zoom, 36 * zoom]
    assert is_inked[33 * zoom, 36 * zoom] == (shape == "rectangle")
