# The flows on a process work pool, whose workers have mppflow installed.
#
#   prefect work-pool create mppflow --type process
#   MPPFLOW_CATALOG=/srv/catalog MPPFLOW_LABELS=/srv/labels \
#     prefect --no-prompt deploy --all --prefect-file deploy/prefect.yaml
#   MPPFLOW_SOURCE=/srv/incoming prefect worker start --pool mppflow
name: mppflow

# The flows are imported from the installed package, so there is nothing to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

definitions:
  pool: &pool
    name: mppflow
    job_variables:
      env:
        DO_NOT_TRACK: "1"
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
  one_at_a_time: &one_at_a_time
    limit: 1
    collision_strategy: CANCEL_NEW

deployments:
  - name: ingest
    entrypoint: mppflow.flows.ingest.ingest_flow
    work_pool: *pool
    concurrency_limit: *one_at_a_time
    schedules:
      - cron: "*/10 * * * *"
        timezone: UTC
    parameters:
      source: env:MPPFLOW_SOURCE # read on the worker, so a token in it never reaches the server
      catalog: "{{ $MPPFLOW_CATALOG }}"

  - name: relearn
    entrypoint: mppflow.flows.relearn.relearn_flow
    work_pool: *pool
    concurrency_limit: *one_at_a_time
    schedules:
      - cron: "0 3 * * sun"
        timezone: UTC
    parameters:
      data: "{{ $MPPFLOW_LABELS }}"
      catalog: "{{ $MPPFLOW_CATALOG }}"

  # prefect deployment run mppflow-detect/detect -p scene=/srv/a.tif -p output=/srv/a.parquet
  - name: detect
    entrypoint: mppflow.flows.detect.detect_flow
    work_pool: *pool

  # prefect deployment run mppflow-track/track -p frames=/srv/frames -p output=/srv/t.parquet
  - name: track
    entrypoint: mppflow.flows.track.track_flow
    work_pool: *pool
