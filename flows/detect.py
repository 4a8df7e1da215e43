"""One scene as a flow."""

from typing import Any

from prefect import flow

from mppflow.detection.options import DetectOptions
from mppflow.detection.request import DetectRequest, DetectSummary, wanted_exports
from mppflow.execution.run import Driver
from mppflow.flows.tasks import as_command, run_tasks
from mppflow.models.model import DEFAULT_MODEL
from mppflow.utils.failures import redact_url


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
    format: str | None = None,
    water: str | None = None,
) -> DetectSummary:
    """Find the objects in a scene and write their table.

    The parameters are the command's. `options` holds the other keywords of `mppflow.detect`.

    Example:
        >>> detect_flow("scene.tif", "cars.parquet", options={"min_score": 0.5})
    """
    checked = DetectOptions.checked(options or {})
    exports = {"footprints": footprints, "segments": segments, "cityjson": cityjson}
    exports |= {"terrain": terrain, "surface": surface}
    request = DetectRequest(
        scene,
        output,
        model,
        checked,
        aoi,
        exports,
        format,
        water,
        work=work,
        workers=workers,
        scheduler=scheduler,
    )
    return run_tasks(request, "detect", _timings)


def run_request(request: DetectRequest, driver: Driver) -> DetectSummary:
    """Run the command's request as a flow, whose recorded parameters hold no token."""
    options = request.options.model_dump(mode="json", exclude_defaults=True)
    if request.options.cloud_mask:
        options["cloud_mask"] = redact_url(request.options.cloud_mask)
    with as_command(request, driver):
        return detect_flow(
            redact_url(request.scene),
            redact_url(request.output),
            redact_url(request.model),
            options,
            request.aoi and redact_url(request.aoi),
            request.work and redact_url(request.work),
            request.workers,
            request.scheduler,
            format=request.format,
            water=request.water and redact_url(request.water),
            **{name: redact_url(place) for name, place in wanted_exports(request.exports).items()},
        )


def _timings(summary: DetectSummary) -> str:
    rows = "".join(f"| {name} | {took:.1f} |\n" for name, took in summary.core_seconds.items())
    return f"| step | core-seconds |\n|---|---:|\n{rows}"
