import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from mppflow.catalog.catalog import Catalog
from mppflow.errors import CatalogError
from mppflow.models.model import load_model


def variant(version, threshold=0.5):
    return load_model().with_settings(name="cars", version=str(version), threshold=threshold)


@pytest.fixture
def registry(tmp_path):
    registry = Catalog(tmp_path, create=True).models
    for version in (1, 2, 3):
        registry.start_with(registry.add(variant(version)).name)
    return registry


def test_a_version_never_changes(registry):
    assert registry.add(variant(1)).name == "cars@1"
    assert registry.add(variant(1, threshold=0.9)).name == "cars@1.2"
    assert [registry.load(name).settings.threshold for name in ("cars@1", "cars@1.2")] == [0.5, 0.9]
    assert len(registry.versions()) == 4


def test_a_version_that_was_edited_is_refused(registry):
    variant(2, threshold=0.1).save(registry.location("cars@2"))
    with pytest.raises(CatalogError, match="damaged"):
        registry.load("cars@2")


def test_of_two_promotions_against_one_model_only_one_succeeds(registry, tmp_path):
    def promote(name):
        return Catalog(tmp_path).models.promote(name, instead_of="cars@1").name

    with ThreadPoolExecutor(2) as writers:
        attempts = [writers.submit(promote, name) for name in ("cars@2", "cars@3")]
    won, lost = sorted(attempts, key=lambda attempt: bool(attempt.exception()))
    assert registry.current().name == won.result()
    assert f"is now {won.result()}" in str(lost.exception())


def test_rollbacks_retrace_the_promotions(registry, tmp_path, run):
    for name in ("cars@3", "cars@3", "cars@2"):
        assert run("models", "promote", tmp_path, name).exit_code == 0
    assert "* cars@2" in run("models", "list", tmp_path).stdout
    for name in ("cars@3", "cars@1"):
        assert f"{name} is now current" in run("models", "rollback", tmp_path).stdout
    for words, message in [(["rollback"], "no earlier"), (["promote", "cars@4"], "did you mean")]:
        result = run("models", words[0], tmp_path, *words[1:])
        assert result.exit_code == 1 and message in result.stderr
    report = json.loads(run("models", "list", tmp_path, "--json").stdout)
    assert report["current"] == "cars@1" and len(report["history"]) == 5
    assert load_model(report["versions"][1]["folder"]).key == variant(2).key


def test_adding_promotes_only_the_first_or_on_request(tmp_path, run):
    for version, words, current in [(1, [], 1), (2, [], 1), (3, ["--promote"], 3)]:
        variant(version).save(tmp_path / "model")
        result = run("models", "add", tmp_path / "catalog", tmp_path / "model", *words)
        assert result.stdout == f"cars@{version}\n"
        assert Catalog(tmp_path / "catalog").models.current().name == f"cars@{current}"
