"""One scene as a flow."""

from typing import Any

from prefect import flow

from mppflow.flows.requests import as_command, run_tasks
from mppflow.models.model import DEFAULT_MODEL
from mppflow.pipeline.options import DetectOptions
from mppflow.pipeline.products.products import Products
from mppflow.pipeline.request import Request, Summary
from mppflow.progress import Progress
from mppflow.scenes.failures import label_of


@flow(name="mppflow-detect", persist_result=False)
def detect_flow(
    scene: str,
    output: str,
    model: str = DEFAULT_MODEL,
    options: dict[str, Any] | None = None,
    aoi: str | None = None,
    work: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    *,
    footprints: str | None = None,
    segments: str | None = None,
    terrain: str | None = None,
    surface: str | None = None,
    cityjson: str | None = None,
) -> Summary:
    """Find the objects in a scene and write their table. `options` are those of `detect`."""
    checked = DetectOptions.checked(options or {})
    products = Products(footprints, segments, terrain, surface, cityjson)
    request = Request(
        scene,
        output,
        model,
        checked,
        aoi,
        products,
        work=work,
        workers=workers,
        scheduler=scheduler,
    )
    return run_tasks(request, "detect", _timings)


def run_request(request: Request, progress: Progress, started: float) -> Summary:
    """The flow as the command runs it."""
    with as_command(request, progress, started):
        return detect_flow(
            label_of(request.scene),
            label_of(request.output),
            label_of(request.model),
            request.options.model_dump(mode="json", exclude_defaults=True),
            request.aoi and label_of(request.aoi),
            request.work and label_of(request.work),
            request.workers,
            request.scheduler,
            **{name: label_of(place) for name, place in request.products.wanted.items()},
        )


def _timings(summary: Summary) -> str:
    rows = "".join(f"| {name} | {took:.1f} |\n" for name, took in summary.core_seconds.items())
    return f"| step | core-seconds |\n|---|---:|\n{rows}"
