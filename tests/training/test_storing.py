from mppflow import load_model
from mppflow.training.storing import store


def test_a_replaced_model_is_kept_through_a_rerun(tmp_path, caplog):
    store(load_model("boats"), str(tmp_path))
    assert not caplog.text
    for _ in range(2):
        store(load_model("vehicles"), str(tmp_path))
    assert load_model(tmp_path) == load_model("vehicles")
    assert load_model(tmp_path / "previous") == load_model("boats")
    assert caplog.text.count("previous") == 1
