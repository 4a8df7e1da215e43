"""Pasting, simulated lorries and self-training."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from PIL import Image
from scipy.spatial import KDTree
from training.scenes import car_park, write_dota

from mppflow.models.model import load_model
from mppflow.shapes import LENGTH, Scored, corners, no_objects
from mppflow.simulation.bays import with_bays
from mppflow.tables.classes import match_class
from mppflow.training import dataset, self_training
from mppflow.training.cases import envelopes_of
from mppflow.training.dataset import Example
from mppflow.training.network import patches, trainer
from mppflow.training.pasting import cutouts_of, pasted_examples, simulated_cutouts

PARKS = [car_park(seed, 96) for seed in range(4)]


def unlabelled(example):
    return Example(example.name, example.pixels, no_objects(), np.zeros(0, bool))


def red_bar_on_grey():
    """One red object, and nodata on the right."""
    pixels = np.full((100, 120, 3), 100, np.uint8)
    pixels[48:52, 24:36], pixels[:, 100:] = (200, 20, 20), 0
    box, names = np.array([[30.0, 50, 4, 12, 0]]), np.array(["bar"], object)
    return Example("bar", pixels, box, np.zeros(1, bool), classes=names)


def test_pasted_objects_lie_where_their_labels_say_and_on_nothing_else():
    source, count = red_bar_on_grey(), 0
    x, y = np.meshgrid(np.arange(120) + 0.5, np.arange(100) + 0.5)
    for collage in pasted_examples(cutouts_of([source]), [source], 8, seed=0):
        outlines = shapely.polygons(corners(collage.objects))
        whole, redness = shapely.union_all(outlines), collage.pixels.astype(int) @ (1, -1, 0)
        assert redness[shapely.contains_xy(whole.buffer(-1), x, y)].min() > 60
        assert redness[~shapely.contains_xy(whole.buffer(1.5), x, y)].max() < 5
        assert whole.area > 0.97 * shapely.area(outlines).sum()
        assert not collage.pixels[:, 102:].any()
        assert set(collage.classes) == {"bar"}
        count += len(collage.objects) - 1
    assert count > 60
    assert np.array_equal(source.pixels, red_bar_on_grey().pixels)


def test_upright_boxes_are_neither_cut_out_nor_learned_as_background():
    source = red_bar_on_grey()
    upright = replace(source, is_upright=True)
    assert not cutouts_of([upright])
    (collage,) = pasted_examples(cutouts_of([source]), [upright], 1, seed=0)
    assert not collage.is_upright and len(collage.objects) == len(collage.classes) > 0
    assert not collage.labelled[48:52, 24:36].any() and collage.labelled.mean() > 0.99


def test_nothing_is_pasted_into_foliage():
    source = red_bar_on_grey()
    source.pixels[:, 60:] = np.random.default_rng(0).integers(5, 90, (100, 60, 1))
    collages = pasted_examples(cutouts_of([source]), [source], 8, seed=0)
    x = np.concatenate([collage.objects[:, 0] for collage in collages])
    assert len(x) > 30 and x.max() < 62


def test_bays_are_marked_at_their_sides_and_the_rest_of_the_ground_stays():
    grass, x = np.full((80, 100, 3), (40, 120, 30), np.uint8), np.arange(23.5, 70, 6)
    bays = np.array([[one, 40, 6, 11, np.pi / 2] for one in x])
    for seed in range(4):
        got = with_bays(grass, bays, np.random.default_rng(seed))
        assert (got[:20] == grass[:20]).all() and (got[:, 80:] == grass[:, 80:]).all()
        profile = got[37:43, :, 0].mean(axis=0)
        assert profile[x.astype(int) - 3].mean() > profile[x.astype(int)].mean() + 3


def test_painted_lots_spare_the_objects_and_the_nodata_of_their_ground():
    source = red_bar_on_grey()
    source = replace(source, objects=source.objects - (0, 0, 0, 0.5, 0))  # short enough for a bay
    collages = pasted_examples(cutouts_of([source]), [source], 12, seed=0, paints_bays=True)
    assert max(np.mean(one.pixels[:, :100, 1] > 101) for one in collages) > 0.02
    for collage in collages:
        assert (collage.pixels[49:51, 26:34].astype(int) @ (1, -1, 0)).min() > 40
        assert not collage.pixels[:, 102:].any()


def test_simulated_lorries_are_large_and_of_real_sizes():
    lorries = simulated_cutouts(60, seed=0)
    assert {match_class(one.class_name, ("car", "large")) for one in lorries} == {"large"}
    metres = np.array([one.box[LENGTH] for one in lorries]) / 2
    assert 6 < metres.min() < 9 and 17 < metres.max() < 23


def test_patches_come_from_every_kind_of_example_with_its_own_labels():
    real, pseudo, pasted = (
        [replace(p, classes=np.full(len(p.objects), n, object))]
        for p, n in zip(PARKS, "abc", strict=False)
    )
    source = patches.PatchSource(real, classes="abc", pseudo_labelled=pseudo, pasted=pasted)
    drawn = source.draw_batch(40, np.random.default_rng(0))
    assert {patch.centre.example for patch in drawn} == {0, 1, 2}
    assert all((patch.classes == patch.centre.example).all() for patch in drawn)


def test_pseudo_labels_are_the_cars_and_doubt_is_left_open(monkeypatch):
    park, teacher = car_park(5), load_model()
    got = self_training.pseudo_labelled(teacher, unlabelled(park))
    assert len(got.objects) > 0.85 * len(park.objects)
    assert np.mean(KDTree(park.objects[:, :2]).query(got.objects[:, :2])[0] < 2) > 0.95

    monkeypatch.setattr(self_training, "SURE", 1.1)
    column, row = got.objects[:, :2].astype(int).T
    got = self_training.pseudo_labelled(teacher, unlabelled(park))
    assert not len(got.objects) and not got.labelled[row, column].any()
    assert got.labelled.mean() > 0.7  # what the mirror image showed has been put back in place


def test_objects_of_a_class_that_an_image_lacks_become_background():
    park, teacher = car_park(5), load_model()
    lacking = replace(unlabelled(park), lacks="car")
    got = self_training.pseudo_labelled(teacher, lacking, long=5)
    assert not len(got.objects) and len(got.distractors) > 0.85 * len(park.objects)
    column, row = park.objects[:, :2].astype(int).T
    assert got.labelled is None or got.labelled[row, column].mean() > 0.9
    pieces = self_training._round_distractors([unlabelled(park), got], 3, seed=0)
    assert len(pieces) == 3 and all(len(piece.distractors) for piece in pieces)

    got = self_training.pseudo_labelled(teacher, lacking)  # of a usual size: maybe another class
    assert not len(got.objects) and got.labelled[row, column].mean() < 0.15
    got = self_training.pseudo_labelled(teacher, replace(lacking, lacks="lorries"))
    assert len(got.objects) > 0.7 * len(park.objects)


def test_the_shadow_of_a_long_object_is_no_pseudo_label(monkeypatch):
    pixels = np.full((90, 90, 3), 120, np.uint8)
    pixels[10:15, 20:50], pixels[15:20, 20:50], pixels[70:75, 20:50] = 240, 40, 40
    boxes = np.array([[35, y, 5, 30, 0] for y in (12.5, 17.5, 72.5)])
    mirrored = np.array([[y, 35, 5, 30, np.pi / 2] for y in boxes[:, 1]])
    views = (Scored(view, np.ones(3), np.zeros((3, 0)), (), ()) for view in (boxes, mirrored))
    monkeypatch.setattr(self_training, "_detect", lambda *_: (None, next(views)))
    monkeypatch.setattr(self_training, "_class_names", lambda *given: np.full(len(given[2]), "a"))
    image = Example("yard", pixels, no_objects(), np.zeros(0, bool))
    got = self_training.pseudo_labelled(load_model(), image, long=15)
    assert got.objects[:, 1].tolist() == [12.5] and got.distractors[:, 1].tolist() == [17.5]
    assert got.labelled[17, 35] and not got.labelled[72, 35]  # alone, it may be a dark lorry


def test_a_teacher_orients_upright_boxes():
    park = car_park(5)
    upright = replace(park, objects=envelopes_of(park.objects), is_upright=True)
    got = self_training.oriented(load_model(), upright, "cpu").objects
    truth = park.objects[KDTree(park.objects[:, :2]).query(got[:, :2])[1]]
    assert len(got) > len(park.objects) / 2
    assert np.median(abs(np.sin(got[:, 4] - truth[:, 4]))) < 0.1


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "BATCH", 2)
    for park, folder in zip(PARKS, ("train", "val"), strict=False):
        write_dota(tmp_path / "data" / folder, park)
    (tmp_path / "more").mkdir()
    Image.fromarray(PARKS[2].pixels).save(tmp_path / "more/a.png")
    return tmp_path / "data"


def test_train_self_trains_and_resumes_in_any_round(run, data, tmp_path, monkeypatch):
    words = "train", data, "-o", tmp_path / "m", "--model", "vehicles", "--gsd", 0.5, "--steps", 8
    words += "--unlabelled", tmp_path / "more", "--paste", "--no-heavy-noise", "--method", "margin"
    monkeypatch.setattr(self_training, "teacher_of", lambda model, *_: model)
    taken, take_step = [], trainer.NetworkTrainer._take_step

    def counted(self):
        taken.append(len(self.patches.examples))
        if len(taken) == 6:
            raise KeyboardInterrupt
        return take_step(self)

    monkeypatch.setattr(trainer.NetworkTrainer, "_take_step", counted)
    assert run(*words).exit_code
    assert not run(*words).exit_code
    assert taken == [4, 4, 4, 4, 4, 5, 5, 5, 5]  # the labelled, the pseudo-labelled, the pasted
    card = load_model(tmp_path / "m").card
    assert "Self-training: 3 rounds, the last with 1 scene" in card and "model-labelled" in card
    assert not (tmp_path / "m.checkpoint").exists()


@pytest.mark.parametrize("labelled", ["train", "."])
def test_unlabelled_images_may_lie_within_the_data(run, tmp_path, caplog, labelled):
    write_dota(tmp_path / labelled, PARKS[0])
    for folder in "more", "more/without-zebra":
        (tmp_path / folder).mkdir()
        Image.fromarray(PARKS[2].pixels).save(tmp_path / folder / "a.png")
    tiles = dataset.read_unlabelled(tmp_path / "more", 0.5, gsd=0.5)
    assert sorted(tile.lacks for tile in tiles) == ["", "zebra"]
    words = "train", tmp_path, "-o", tmp_path / "m", "--gsd", 0.5, "--unlabelled", tmp_path / "more"
    result = run(*words)
    assert "left out" not in result.output + caplog.text
    assert result.exit_code and "without-zebra names none" in result.output.splitlines()[-1]


def test_a_teacher_is_calibrated_on_the_validation_scenes():
    model = load_model().with_settings(calibration={"slope": 0.01, "intercept": -9})
    teacher = self_training.teacher_of(model, PARKS[:1], PARKS[1:2])
    got = self_training.pseudo_labelled(teacher, unlabelled(PARKS[2]))
    assert len(got.objects) == pytest.approx(len(PARKS[2].objects), rel=0.2)


def test_only_so_much_of_a_large_folder_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "UNLABELLED_TILE", 32)
    monkeypatch.setattr(dataset, "UNLABELLED_MEGAPIXELS", 0.004)
    Image.fromarray(PARKS[0].pixels).save(tmp_path / "a.png")
    tiles = dataset.read_unlabelled(tmp_path, 0.5, gsd=0.5)
    assert [tile.pixels.shape for tile in tiles] == [(32, 32, 3)] * 4


@pytest.mark.parametrize(
    "words, complaint",
    [(("--unlabelled", "nowhere"), "nowhere"), (("--paste", "--shape", "point"), "--paste")],
)
def test_bad_requests_get_one_line(run, data, tmp_path, words, complaint):
    result = run("train", data, "-o", tmp_path / "m", "--gsd", 0.5, *words)
    assert result.exit_code and complaint in result.output.splitlines()[-1]
    assert not (tmp_path / "m").exists()
