"""One scene as a flow. Its tasks are the stages; chunks are plain dask futures."""

import time
from contextvars import ContextVar
from typing import Any

import httpx
from prefect import flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.settings import get_current_settings

from mppflow.errors import MppflowError, RunError
from mppflow.pipeline.options import DetectOptions
from mppflow.pipeline.request import Request, Summary
from mppflow.progress import Progress, silent
from mppflow.scenes.failures import label_of

RETRIES, RETRY_SECONDS = 2, [2.0, 20.0]
# Flow parameters are stored by the server, so neither a callback nor a signed URL may be one.
_caller: ContextVar[tuple[Request, Progress, float] | None] = ContextVar("caller", default=None)


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    """A cluster, a disk or a read may recover. A wrong setting will not."""
    error = state.result(raise_on_failure=False)
    is_passing = isinstance(error, RunError) or str(error).startswith("cannot read")
    return is_passing or not isinstance(error, MppflowError)


def _stage(name: str, work: Any, *arguments: Any) -> Any:
    """Closed over its arguments, which Prefect would otherwise walk."""
    return task(
        lambda: work(*arguments),
        name=name,
        retries=RETRIES,
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=_may_pass,
        cache_policy=NO_CACHE,
        persist_result=False,
    )()


@flow(name="mppflow-detect", persist_result=False)
def detect_flow(
    scene: str,
    output: str,
    model: str = "vehicles",
    options: dict[str, Any] | None = None,
    aoi: str | None = None,
    work: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Summary:
    """Find the objects in a scene and write their table. `options` are those of `detect`."""
    checked = DetectOptions.checked(options or {})
    request = Request(scene, output, model, checked, aoi, work, workers, scheduler)
    request, progress, started = _caller.get() or (request, silent, time.time())
    detection = _stage("open", request.open)
    with request.connect(detection) as pool:
        for stage in (detection.stage, detection.anneal, detection.reconcile, detection.score):
            _stage(stage.__name__, stage, pool, progress)
    summary = _stage("publish", request.publish, detection, started)
    steps = "".join(f"| {step} | {time:.1f} |\n" for step, time in summary.core_seconds.items())
    create_markdown_artifact(
        f"{summary}\n\nModel: `{detection.model.title}`\n\n"
        f"| step | core-seconds |\n|---|---:|\n{steps}",
        key="mppflow-detect",
        description="What was found, and where the time went",
    )
    return summary


def configured_api() -> str | None:
    return get_current_settings().api.url


def run_request(request: Request, progress: Progress, started: float) -> Summary:
    token = _caller.set((request, progress, started))
    try:
        return detect_flow(
            label_of(request.scene),
            label_of(request.output),
            request.model,
            request.options.model_dump(mode="json", exclude_defaults=True),
            request.aoi and label_of(request.aoi),
            request.work,
            request.workers,
            request.scheduler,
        )
    except (RuntimeError, httpx.TransportError) as error:
        if isinstance(error, RuntimeError) and "Failed to reach API" not in str(error):
            raise
        raise RunError(
            f"no Prefect server answers at {label_of(configured_api() or 'its address')}: "
            "start it, or unset PREFECT_API_URL"
        ) from error
    finally:
        _caller.reset(token)
