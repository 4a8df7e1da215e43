"""The patches, the sensor model and the losses that train the network."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from training.scenes import car_park

from mppflow.models.cnn.unet import UNet
from mppflow.shapes import BINS, MarkRanges, corners
from mppflow.training.cases import envelopes_of
from mppflow.training.conditions import CONDITIONS, degraded_copy
from mppflow.training.dataset import Example
from mppflow.training.network import patches, sensor
from mppflow.training.network.envelopes import consistency_loss, envelope_loss
from mppflow.training.network.loss import network_loss, targets_of
from mppflow.training.network.objects import LongObjects
from mppflow.training.network.patches import DISTRACTOR, UNKNOWN, PatchSource
from mppflow.training.network.quantization import image_of

RANGES = MarkRanges(1.5, 16, 3, 48)
CPU = torch.device("cpu")


def certain_of(objects):
    """The log-probabilities (objects, 1, marks, bins) of a network that is sure of these marks."""
    bins = torch.from_numpy(RANGES.to_bins(objects[:, 2:]).astype(int))
    return (30.0 * torch.nn.functional.one_hot(bins, BINS)).log_softmax(2)[:, None]


def buses(angles):
    return np.array([[0, 0, 5, 24, angle % np.pi] for angle in angles])


def test_envelopes_are_shapelys():
    objects = buses(np.linspace(0, 3, 11))
    ours, theirs = (shapely.polygons(corners(each)) for each in (envelopes_of(objects), objects))
    assert shapely.hausdorff_distance(ours, shapely.envelope(theirs)).max() < 1e-9


@pytest.mark.parametrize("turn", [0.0, 0.9])
def test_an_envelope_allows_the_true_heading_and_its_mirror_image_alone(turn):
    box = envelopes_of(buses([0.45]))[:, 2:] + (0, 0, turn)
    offered = buses(turn + np.array([0.45, -0.45, 0, 0.8, 0.45 + np.pi / 2]))
    boxes = torch.from_numpy(box).float().expand(5, 3)
    loss = envelope_loss(certain_of(offered), boxes, RANGES, is_oval=False)[:, 0]
    assert loss[:2].max() < 2 and loss[2:].min() > 8


def test_two_views_agree_on_the_true_heading_however_they_are_turned():
    bus = np.array([[64, 64, 5, 24, 0.45]])
    pixels = np.full((128, 128, 3), 99, np.uint8)
    example = Example("bus", pixels, envelopes_of(bus), np.zeros(1, bool), is_upright=True)
    batch = PatchSource([example]).draw_batch(40, np.random.default_rng(0))
    batch = [patch for patch in batch if len(patch.objects)]
    targets = targets_of(batch, RANGES, CPU)
    assert targets.upright.all() and 5 < targets.mirrored.sum() < len(batch) - 5

    def disagreement(headings):
        axes = [np.linalg.solve(p.to_example, [np.cos(a), np.sin(a)]) for p, a in headings]
        marks = certain_of(buses([np.arctan2(y, x) for x, y in axes]))
        return consistency_loss(marks, targets.boxes, targets.mirrored, targets.pairs)

    assert disagreement((patch, 0.45) for patch in batch).max() < 0.05
    assert disagreement((p, 0.45 * (-1) ** n) for n, p in enumerate(batch)).min() > 1.5


def test_labels_follow_their_pixels_and_distractors_are_no_centres(monkeypatch):
    monkeypatch.setattr(patches, "degrade", lambda image, *_: image)
    monkeypatch.setattr(patches, "ONE_BAND_SHARE", 0)
    labelled = np.array([[x, y, 4, 9, 0.3] for x, y in ((40, 40), (80, 50), (50, 84), (90, 90))])
    pixels = np.full((128, 128, 3), 20, np.uint8)
    levels = {1: 80, 0: 130, UNKNOWN: 180, DISTRACTOR: 230}
    for (x, y), level in zip(labelled[:, :2].astype(int), levels.values(), strict=True):
        pixels[y - 4 : y + 4, x - 4 : x + 4] = level
    names = np.array(["bus", "small-vehicle", ""], object)
    example = Example(
        "four", pixels, labelled[:3], np.zeros(3, bool), classes=names, distractors=labelled[3:]
    )
    source = PatchSource([example], classes=("car", "large"))
    batch, seen = source.draw_batch(12, np.random.default_rng(0)), set()
    for patch, blobs in zip(batch, targets_of(batch, RANGES, CPU).blobs, strict=True):
        for (x, y), index in zip(patch.objects[:, :2].astype(int), patch.classes, strict=True):
            if min(x, y) > 0 and max(x, y) < 127:
                assert 255 * patch.pixels[y, x, 0] == pytest.approx(levels[index], abs=3)
                assert blobs[y, x] < 0.01 if index == DISTRACTOR else blobs[y, x] > 0.7
                seen.add(index)
    assert seen == set(levels)


def test_the_sensor_model_keeps_nodata_and_makes_no_more():
    pixels, rng = car_park(0, 48).pixels.clip(min=1), np.random.default_rng(0)
    pixels[:, :9] = 0

    def degrade(image):
        return sensor.degrade(image, sensor.draw_effects(rng), rng)

    copies = np.array([sensor.keeping_nodata(pixels, degrade) for _ in range(150)])
    assert not copies[:, :, :9].any() and copies[:, :, 9:].all()
    contrast = copies[:, :, 9:].std(axis=(1, 2, 3)) / pixels[:, 9:].std()
    assert contrast.min() < 0.35 and contrast.max() > 1.3


@pytest.mark.parametrize("angle", [0, 0.6, np.pi / 2, 2.5])
def test_motion_blur_spreads_a_point_along_a_line_and_does_not_move_it(angle):
    point = np.zeros((21, 21, 1), np.float32)
    point[10, 10] = 1
    spread = sensor.motion_blur(point, 9, angle)[..., 0]
    y, x = np.indices(spread.shape) - 10
    place = (x + 1j * y) * np.exp(-1j * angle)
    assert spread.sum() == pytest.approx(1) and abs((spread * place).sum()) < 1e-6
    assert (spread * place.real**2).sum() == pytest.approx(9**2 / 12, rel=0.1)
    assert (spread * place.imag**2).sum() < 0.15


def test_in_one_band_the_loss_asks_for_higher_logits():
    park = car_park(0, 160)
    batch = PatchSource([park]).draw_batch(40, np.random.default_rng(0))
    grey = [patch for patch in batch if not np.ptp(patch.pixels, axis=2).any()][:1]
    assert grey[0].logit_adjustment > 0 and min(p.logit_adjustment for p in batch) == 0
    network, pixels = UNet((4, 4, 4)), image_of(grey)
    plain = targets_of([grey[0]._replace(logit_adjustment=0)], RANGES, CPU)
    before = network_loss(network, pixels, plain, RANGES)[1]
    network.position_head.bias.data += grey[0].logit_adjustment
    after = network_loss(network, pixels, targets_of(grey, RANGES, CPU), RANGES)[1]
    assert torch.allclose(before, after, atol=1e-6)


@pytest.mark.parametrize("name", CONDITIONS)
def test_a_condition_changes_the_image_and_moves_nothing(name):
    park = car_park(0, 96)
    park = replace(park, pixels=park.pixels.clip(min=1))
    copy = degraded_copy(park, CONDITIONS[name], np.random.default_rng(0))
    assert (copy.pixels != park.pixels).mean() > 0.3
    before, after = (np.diff(np.diff(e.pixels.mean(axis=2), axis=0)) for e in (park, copy))
    shifts = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]
    assert np.argmax([(np.roll(before, by, (0, 1)) * after).sum() for by in shifts]) == 0


def test_a_long_object_is_pasted_over_a_lone_one_and_the_label_fits_it():
    def outline(box):
        y, x = np.indices((128, 128)) + 0.5
        return shapely.contains_xy(shapely.polygons(corners(box[None]))[0], x, y)

    row = np.array([[20 + 6 * n, 20, 4, 9, np.pi / 2] for n in range(5)])
    yard = np.vstack([row, [[70, 80, 6, 36, 0.5]]])
    source = np.where(outline(yard[-1])[..., None], 200, 60).astype(np.uint8).repeat(3, axis=2)
    long = LongObjects([Example("yard", source, yard, np.zeros(6, bool))])
    pixels, objects = np.full((128, 128, 3), 60, np.uint8), np.vstack([row, [[60, 90, 4, 9, 2]]])
    rng = np.random.default_rng(0)
    assert long.paste(pixels, objects, np.arange(6) < 5, rng) is None and (pixels == 60).all()
    assert long.paste(pixels, objects, np.ones(6, bool), rng) == (5, 0, 5)
    light, labelled = pixels[..., 0] > 120, outline(objects[5])
    assert objects[5, 3] > 28 and (light & labelled).sum() > 0.85 * (light | labelled).sum()


@pytest.mark.parametrize("share", [0.25, 1])
def test_an_example_is_degraded_in_its_share_of_the_patches(share):
    pixels, nothing = np.full((400, 400, 3), 100, np.uint8), np.zeros(1, bool)
    grey = Example("grey", pixels, np.array([[200.0, 200, 4, 9, 0]]), nothing, degraded_share=share)
    batch = PatchSource([grey], shape="disc").draw_batch(100, np.random.default_rng(0))
    changed = [(np.round(255 * patch.pixels[60:68, 60:68]) != 100).any() for patch in batch]
    assert np.mean(changed) == pytest.approx(share, abs=0.15)
