"""Relearning as a flow."""

from typing import Any

from prefect import flow, get_run_logger
from prefect.artifacts import create_markdown_artifact

from mppflow.flows.tasks import artifact_key, step
from mppflow.flows.tokens import read_from_environment
from mppflow.training.relearn.compare import Verdict
from mppflow.training.relearn.settings import RelearnSettings


@flow(name="mppflow-relearn", persist_result=False)
def relearn_flow(data: str | None, catalog: str, options: dict[str, Any] | None = None) -> Verdict:
    """Refit the current model to the reviewed cells and `data`, and promote the result if better.

    `data` may be None. `options` holds the options of the command `relearn`.

    Example:
        >>> relearn_flow(None, "archive", options={"margin": 0.02})
    """
    # `serve` imports this module, and should not hold torch in memory for weeks.
    from mppflow.training.relearn.run import run_stages

    values = {**(options or {}), "data": data, "catalog": catalog}
    settings = RelearnSettings.checked(read_from_environment(values))
    verdict = run_stages(settings, run=step)
    get_run_logger().info("%s", verdict)
    create_markdown_artifact(
        verdict.in_full(),
        artifact_key("relearn"),
        "The current model against the candidate",
    )
    return verdict
