"""Serve files keep their meaning. Never write the samples again: add new ones.

In serve-1, first.toml has only what version 0.4.0 knew, and second.toml what 0.5.0 added.
"""

from pathlib import Path

from mppflow.flows.config import read_config

SAMPLES = Path(__file__).with_name("serve-1")
ARCHIVE = str(SAMPLES / "archive")


def test_a_file_of_the_first_keys_means_what_it_meant():
    config = read_config(str(SAMPLES / "first.toml"))
    (ingestion,) = config.ingestions
    assert (config.port, config.server_folder) == (4300, SAMPLES / "state")
    assert ingestion.name == "first-incoming"
    assert (ingestion.schedule.cron, ingestion.schedule.timezone) == (
        "*/10 * * * *",
        "Europe/Paris",
    )
    assert ingestion.parameters == {
        "source": str(SAMPLES / "incoming"),
        "catalog": ARCHIVE,
        "workers": 2,
        "scheduler": None,
        "options": {"settle": 5, "detect": {"min_score": 0.5, "bands": [3, 2, 1]}},
    }
    relearning = {"data": str(SAMPLES / "labels"), "catalog": ARCHIVE, "options": {"margin": 0.02}}
    assert config.relearning.parameters == relearning


def test_a_file_that_relearns_from_reviews_means_what_it_meant():
    config = read_config(str(SAMPLES / "second.toml"))
    assert config.keep_days == 3
    detect = {"nodata": 0, "date_pattern": "%Y%m%d", "cloud_mask": "test", "skip": False}
    assert config.ingestions[0].parameters["options"] == {"detect": detect}
    relearning = {"data": None, "catalog": ARCHIVE, "options": {"min_retention": 0.8}}
    assert config.relearning.parameters == relearning
