from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial import KDTree
from training.scenes import car_park, speckle, write_dota

from mppflow.cli.options import METHODS
from mppflow.errors import SettingsError
from mppflow.evaluation.detections import summarise
from mppflow.models.cnn.unet import UNet, weights_of
from mppflow.models.inference import predictor_of
from mppflow.models.model import load_model
from mppflow.training import fit as fitting
from mppflow.training.calibration import assess
from mppflow.training.cases import Cases, cases_of, envelopes_of
from mppflow.training.dataset import Example, digest_of
from mppflow.training.energy import rescoring as surroundings
from mppflow.training.initial import starting_model
from mppflow.training.network import patches
from mppflow.training.network import trainer as network

PARKS = [car_park(seed, 96) for seed in range(4)]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(network, "BATCH", 2)


@pytest.fixture
def data(tmp_path):
    for park, folder in zip(PARKS, ("train", "train", "val", "test"), strict=True):
        write_dota(tmp_path / "data" / folder, park, more="5 5 45 5 45 15 5 15 ship 0\n")
    return tmp_path / "data"


def tiny_model(examples, channels=(8, 8, 8), **options):
    torch.manual_seed(0)
    model = starting_model(examples, 0.5, **options).with_settings(channels=channels)
    return replace(model, weights=weights_of(UNet(*model.settings.architecture)))


def dots(seed):
    rng = np.random.default_rng(seed)
    centres = np.mgrid[8:128:16, 8:128:16].reshape(2, -1).T + rng.uniform(-4, 4, (64, 2))
    y, x = np.mgrid[:128, :128, :1][:2] + 0.5
    light = np.exp(-((x - centres[:, 0]) ** 2 + (y - centres[:, 1]) ** 2) / 6).sum(2, keepdims=True)
    pixels = (50 + 170 * light + rng.normal(0, 5, (128, 128, 3))).clip(0, 255).astype(np.uint8)
    objects = np.column_stack([centres, np.full((64, 3), np.nan)])
    return Example(f"dots{seed}", pixels, objects, np.zeros(64, bool))


def test_learn_writes_a_model_whose_card_is_true(run, data, tmp_path):
    base = load_model().with_settings(learned_from=("0123",))
    base.save(tmp_path / "base")
    (tmp_path / "terms.md").write_text("Towns by Ada.\n\nCC BY 4.0.\n")
    common = ("learn", data, "--gsd", 0.5, "--method", "margin", "--credit", tmp_path / "terms.md")
    result = run(*common, "--model", tmp_path / "base", "-o", tmp_path / "mine")
    assert result.exit_code == 0, result.output
    model = load_model(tmp_path / "mine")
    assert (model.title, model.weights) == ("mine@1", base.weights)
    assert set(model.settings.learned_from) == {"0123", *map(digest_of, PARKS[:3])}
    measured = summarise(assess(model, PARKS[2:3]))
    assert measured.ap > 0.8 and f"| clean | mpp | {measured.ap:.3f} |" in model.card

    run(*common, "--model", tmp_path / "mine", "-o", tmp_path / "mine")
    again = load_model(tmp_path / "mine")
    assert again.title == "mine@2" and "chosen on 1 of them" in again.card
    for words in ("Towns by Ada.", "CC BY 4.0.", "| clean | mpp |", "# mine\n"):
        assert again.card.count(words) == 1
    assert "academic use only" in again.card.lower()


def test_a_fit_is_taken_only_if_it_is_no_worse_on_validation(monkeypatch):
    good = load_model()
    terms = [replace(t, weight=-0.2) if t.name == "position" else t for t in good.energy.terms]
    bad = good.with_energy(replace(good.energy, constant=-3.0, terms=tuple(terms)))
    for start, offered in ((good, bad), (bad, good)):
        monkeypatch.setattr(fitting, "learner_of", lambda _, e=offered.energy: lambda *_, **__: e)
        model = fitting.refit(start, PARKS[:1], PARKS[2:3])
        assert model.energy.terms == good.energy.terms
        assert ("starting energy was kept" in model.card) == (start is good)


def test_a_new_network_learns_bare_points():
    training, unseen = [dots(0), dots(1)], [dots(3)]
    model = tiny_model(training)
    assert summarise(assess(model, unseen)).ap < 0.1
    model = fitting.refit(model, training, [dots(2)], network_steps=200)
    assert summarise(assess(model, unseen), model.settings.threshold).f1 > 0.9


def bars(seed):
    """Light and dark bars at any heading, labelled with upright boxes; and their true marks."""
    rng = np.random.default_rng(seed)
    centres = np.mgrid[11:128:21, 11:128:21].reshape(2, -1).T + rng.uniform(-2, 2, (36, 2))
    angles, is_light = rng.uniform(0, np.pi, 36), rng.random(36) < 0.5
    y, x = np.mgrid[:128, :128, :1][:2] + 0.5
    own = (x - centres[:, 0] + 1j * (y - centres[:, 1])) * np.exp(-1j * angles)
    cover = (6.5 - abs(own.real)).clip(0, 1) * (2.5 - abs(own.imag)).clip(0, 1)
    grey = 120 + cover @ np.where(is_light, 100, -100)[:, None] + rng.normal(0, 3, (128, 128, 3))
    truth = np.column_stack([centres, np.tile([4, 12], (36, 1)), angles])
    labels = envelopes_of(truth), np.zeros(36, bool)
    classes = np.where(is_light, "light", "dark").astype(object)
    return Example("bars", grey.astype(np.uint8), *labels, classes=classes, is_upright=True), truth


def test_a_new_network_learns_classes_and_headings_from_upright_boxes(monkeypatch):
    monkeypatch.setattr(patches, "degrade", lambda image, *_: image)
    monkeypatch.setattr(patches, "ONE_BAND_SHARE", 0)
    training, (unseen, truth) = [bars(seed)[0] for seed in range(3)], bars(9)
    model = tiny_model(training, (16, 16, 8), keep_classes=True)  # 8 confuse mirror images
    model = network.with_trained_network(model, training, 250)
    sites = predictor_of(model).sites_of_image(unseen.pixels)
    distance, nearest = KDTree(sites.places + 1).query(truth[:, :2])
    assert distance.max() < 2
    said = np.take(model.settings.classes, sites.classes[nearest].argmax(axis=1))
    assert list(said) == list(unseen.classes)
    angles = model.energy.ranges.from_bins(sites.costs[nearest].argmin(axis=2) + 0.5)[:, 2]
    errors = np.degrees(abs((angles - truth[:, 4] + np.pi / 2) % np.pi - np.pi / 2))
    assert np.median(errors) < 11  # an upright box is wrong by 22°

    # Labels without classes take the network's, so that fine-tuning keeps its head trained.
    named = network._with_predicted_classes(replace(unseen, classes=None), model, "cpu")
    assert list(named.classes) == list(unseen.classes)


def test_training_resumes_exactly_and_only_from_its_own_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(network, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    model = tiny_model(PARKS)

    def train(examples=PARKS[:1], stop=None, **options):
        steps = []

        def progress(stage, done, total):
            steps.append(done)
            if done == stop:
                raise KeyboardInterrupt

        options = {"checkpoint": tmp_path, "progress": progress} | options
        return network.with_trained_network(model, examples, 3, **options).weights, steps

    with pytest.raises(KeyboardInterrupt):
        train(stop=2)
    (path,) = tmp_path.iterdir()
    relabelled = [replace(PARKS[0], objects=PARKS[0].objects + 0.1)]
    assert train(seed=1)[1] == train(relabelled)[1] == train(PARKS[1:2])[1] == [1, 2, 3]
    undisturbed = train(checkpoint=None)[0]
    assert undisturbed != model.weights and train() == (undisturbed, [3])
    path.write_bytes(path.read_bytes()[:5000])
    assert train() == (undisturbed, [1, 2, 3])


def test_train_fine_tunes_a_model_that_detect_can_use(run, data, tmp_path):
    output = tmp_path / "tuned"
    options = ("--model", "vehicles", "--steps", 2, "--simulated", 1, "--name", "cars")
    result = run("train", data, "-o", output, "--gsd", 0.5, *options)
    assert result.exit_code == 0 and "network: 2/2" in result.output, result.output
    model = load_model(output)
    assert model.title == "cars@1" and model.weights != load_model().weights
    assert "academic use only" in model.card.lower()
    assert not (tmp_path / "tuned.checkpoint").exists()

    table, test = tmp_path / "park3.csv", data / "test"
    options = ("--model", output, "--gsd", 0.5, "--workers", 0)
    assert run("detect", test / "images/park3.png", "-o", table, *options).exit_code == 0
    assert len(table.read_text().splitlines()) - 1 == pytest.approx(len(PARKS[3].objects), rel=0.3)


def test_train_starts_afresh_and_says_if_that_found_nothing(run, tmp_path, caplog):
    for seed in range(2):
        write_dota(tmp_path / "data", speckle(seed), kind="tent")
    options = ("--gsd", 0.5, "--steps", 1, "--sizes", "2-8x4-20")
    assert run("train", tmp_path / "data", "-o", tmp_path / "new", *options).exit_code == 0
    model = load_model(tmp_path / "new")
    assert (model.settings.label, model.energy.ranges) == ("tent", (2, 8, 4, 20))
    assert "DOTA" not in model.card and "next to nothing" in caplog.text


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (("--classes", "tank"), "no class 'tank'"),
        (("--sizes", "4x9"), "1.5-16x3-48"),
        (("--sizes", "9-4x3-48"), "least size"),
        (("--resolution", "nan"), "resolution"),
        (("--resolution", 1, "--simulated", 2), "--simulated"),
        (("--name", "a/b"), "name"),
        (("--model", "vehicle"), "did you mean 'vehicles'"),
        (("--credit", "absent.md"), "absent.md"),
        (("-o", "data/val/labels/park2.txt"), "names a file"),
        (("-o", "data/val/labels/park2.txt/model"), "must be a folder you can write in"),
        (("-o", "data"), "holds other files, such as README.md"),
    ],
)
def test_bad_requests_are_refused_before_any_training(run, data, monkeypatch, words, complaint):
    monkeypatch.chdir(data.parent)
    (data / "README.md").write_text("mine")
    result = run("train", data, "-o", "model", "--gsd", 0.5, "--steps", 1, *words)
    assert result.exit_code == 1 and complaint in result.output.splitlines()[-1]
    assert "network" not in result.output.replace(str(data.parent), "")
    assert [path.name for path in data.parent.iterdir()] == ["data"]


def test_data_without_objects_is_refused(run, tmp_path):
    Image.fromarray(PARKS[0].pixels).save(tmp_path / "a.png")
    (tmp_path / "a.txt").touch()
    result = run("learn", tmp_path, "-o", tmp_path / "model", "--gsd", 0.5)
    assert result.exit_code == 1 and "no labelled objects" in result.output


def test_the_commands_offer_every_method():
    assert set(METHODS) == {"auto", *fitting.METHODS}
    with pytest.raises(SettingsError, match="did you mean 'margin'"):
        fitting.refit(load_model(), PARKS[:1], PARKS[1:2], method="margins")


@pytest.mark.parametrize("best", ["none", "given", "fitted"])
def test_validation_chooses_the_surroundings(monkeypatch, best):
    given = load_model().with_settings(heavy_noise=False)
    monkeypatch.setattr(surroundings, "LEAST_OBJECTS", 1)
    monkeypatch.setattr(surroundings, "STEPS", 3)
    monkeypatch.setattr(surroundings, "LEAST_LOG_ODDS", -50)

    def origin(model):
        if not model.settings.surroundings:
            return "none"
        return "given" if model.surroundings == given.surroundings else "fitted"

    def merit(model, _):
        return fitting._Merit(0.5 + 0.1 * (origin(model) == best), drift=0)

    monkeypatch.setattr(fitting, "_merit", merit)
    model = fitting.refit(given, PARKS[:2], PARKS[2:3], method="margin")
    assert origin(model) == best and ("Surroundings: none" in model.card) == (best == "none")
    assert summarise(assess(model, PARKS[3:])).ap > 0.8


def test_the_drift_is_the_share_of_the_count_that_degraded_scenes_lose():
    model = load_model()
    half = replace(PARKS[0], pixels=PARKS[0].pixels * (np.arange(96) < 48)[:, None, None])
    clean, hidden = (cases_of(model, [scene]).clean for scene in (PARKS[0], half))
    lost = np.mean(PARKS[0].objects[:, 1] > 48)
    assert fitting._merit(model, Cases(clean, [], clean)).drift == 0
    assert fitting._merit(model, Cases(clean, [], hidden)).drift == pytest.approx(lost, abs=0.15)
