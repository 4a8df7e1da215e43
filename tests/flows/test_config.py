import fcntl
import socket
from pathlib import Path

import pytest

from mppflow.errors import SettingsError
from mppflow.flows.config import read_config
from mppflow.flows.ingest import ingest_flow
from mppflow.flows.relearn import relearn_flow
from mppflow.flows.servers import local_server

SOURCE = '[ingest.drop]\nsource = "in"\ncron = "0 * * * *"\n'
GOOD = f'catalog = "cat"\n{SOURCE}'


def test_paths_are_relative_to_the_file_and_options_reach_the_flows(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "site.toml").write_text(
        f"""timezone = "Europe/Paris"
        scheduler = "tls://head:8786"
        {GOOD}
        model = "mine"
        water = "basins.gpkg"
        detect = {{ min_score = 0.2 }}
        [ingest.api]
        source = "https://example.com/stac"
        catalog = "s3://bucket/other"
        cron = "5 4 * * *"
        start = 2024-05-01
        end = "2024-06"
        [relearn]
        data = "/srv/labels"
        cron = "0 3 * * sun"
        network_steps = 50
        area = "checked.gpkg"
        """
    )
    config = read_config(str(tmp_path / "site.toml"))
    drop, api = config.ingestions
    assert (drop.name, drop.schedule.timezone) == ("site-drop", "Europe/Paris")
    assert drop.parameters == {
        "source": str(tmp_path / "in"),
        "catalog": str(tmp_path / "cat"),
        "workers": None,
        "scheduler": "tls://head:8786",
        "options": {
            "model": str(tmp_path / "mine"),
            "water": str(tmp_path / "basins.gpkg"),
            "detect": {"min_score": 0.2},
        },
    }
    assert api.parameters["source"] == "https://example.com/stac"
    assert api.parameters["catalog"] == "s3://bucket/other"
    assert api.parameters["options"]["end"].startswith("2024-06-30T23:59:59")
    assert config.relearning.parameters == {
        "data": "/srv/labels",
        "catalog": str(tmp_path / "cat"),
        "options": {"network_steps": 50, "area": str(tmp_path / "checked.gpkg")},
    }
    ingest_flow.validate_parameters(api.parameters)
    relearn_flow.validate_parameters(config.relearning.parameters)


def test_the_options_for_reading_scenes_reach_the_flow(tmp_path):
    detect = 'detect = { nodata = 0, date_pattern = "%d%m%Y", cloud_mask = "none", skip = false }'
    (tmp_path / "site.toml").write_text(GOOD + detect)
    [section] = read_config(str(tmp_path / "site.toml")).ingestions
    wanted = {"nodata": 0, "date_pattern": "%d%m%Y", "cloud_mask": "none", "skip": False}
    assert section.parameters["options"] == {"detect": wanted}


def test_relearning_needs_no_folder(tmp_path):
    (tmp_path / "site.toml").write_text('catalog = "cat"\n[relearn]\ncron = "0 3 * * *"')
    parameters = read_config(str(tmp_path / "site.toml")).relearning.parameters
    assert parameters == {"data": None, "catalog": str(tmp_path / "cat"), "options": {}}


def test_check_lists_the_schedules_and_a_lone_source_needs_no_name(run, tmp_path):
    (tmp_path / "site.toml").write_text(GOOD.replace("ingest.drop", "ingest"), "utf-16")
    result = run("serve", tmp_path / "site.toml", "--check")
    assert (result.exit_code, result.stdout) == (0, "ingest site-scenes: 0 * * * * (UTC)\n")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "cannot read"),
        ("catalog = ", "not valid TOML"),
        ('catalog = "cat"', "nothing is scheduled"),
        (SOURCE, "catalog: Field required"),
        (f"format = 2\n{GOOD}", "upgrade mppflow"),
        (f'timezone = "Paris"\n{GOOD}', "Europe/Paris"),
        (f'workers = 2\nscheduler = "tcp://head"\n{GOOD}', "keep one"),
        (GOOD.replace("0 * * * *", "hourly"), "[ingest.drop]: 'hourly' is no cron schedule"),
        (GOOD.replace("0 * * * *", "0 0 31 2 *"), "never falls due"),
        (GOOD.replace("cron", "crom"), "did you mean 'cron'"),
        (f"{GOOD}detect.min_score = 7", "detect.min_score"),
        (f"{GOOD}[server]\nkeep_days = 0", "server.keep_days"),
    ],
)
def test_a_bad_file_gets_one_line_before_any_server_starts(run, tmp_path, text, words):
    if text:
        (tmp_path / "site.toml").write_text(text)
    result = run("serve", tmp_path / "site.toml")
    [line] = result.stderr.splitlines()
    assert result.exit_code == 1 and words in line and "site.toml" in line


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(SettingsError, match=f"port {port}"), local_server(tmp_path, port):
            pass


def test_a_second_server_on_one_folder_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("mppflow.flows.servers.SECONDS_TO_STOP", -5)
    with (tmp_path / "lock").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(SettingsError, match="another `mppflow"), local_server(tmp_path, 0):
            pass


@pytest.mark.parametrize("name", ["mppflow.toml", "kubernetes/mppflow.toml"])
def test_the_shipped_files_are_valid_with_relearning_on(tmp_path, name):
    text = (Path(__file__).parents[2] / "deploy" / name).read_text()
    head, mark, tail = text.partition("# [relearn]")
    (tmp_path / "site.toml").write_text(head + (mark + tail).replace("# ", ""))
    config = read_config(str(tmp_path / "site.toml"))
    assert config.ingestions[0].parameters["scheduler"].startswith("tls://")
    assert config.relearning.parameters["catalog"] == "/data/catalog"
