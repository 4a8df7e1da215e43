import pytest

import mppflow


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("detect scene.tif -o out.gpkg --min-score 2", "--min-score"),
        ("detect scene.tif -o out.gpkg --bands 1,0", "--bands"),
        ("ingest . --catalog catalog --min-score 2", "--min-score"),
        ("train . -o model --sizes 3", "--sizes"),
    ],
)
def test_a_command_names_the_flag_that_was_typed(run, tmp_path, monkeypatch, words, flag):
    monkeypatch.chdir(tmp_path)
    result = run(*words.split())
    assert result.exit_code == 1
    assert result.stderr.startswith(f"Error: {flag}: ")


def test_python_names_the_argument():
    with pytest.raises(mppflow.MppflowError, match=r"^min_score: "):
        mppflow.detect("scene.tif", min_score=2)
