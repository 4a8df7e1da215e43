"""What the container set-ups promise. benchmarks/clusters.py runs their dask commands."""

import re
from pathlib import Path

import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"
ENCRYPTION = "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"


def test_compose_publishes_only_prefect_on_loopback_and_holds_no_password():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    ports = {name: service["ports"] for name, service in services.items() if "ports" in service}
    assert ports == {"prefect": ["127.0.0.1:4200:4200"]}
    assert ":?" in services["prefect"]["environment"]["PREFECT_SERVER_API_AUTH_STRING"]
    for service in services.values():
        for name, value in service.get("environment", {}).items():
            assert "${" in value or not re.search("PASSWORD|AUTH|CONNECTION", name)
        if "dask" in service.get("networks", []):
            assert service["environment"][ENCRYPTION] == "True"
    assert services["worker"]["volumes"] == services["flows"]["volumes"]
    assert "--resources GPU=1" in services["gpu-worker"]["command"]


def test_pods_are_not_root_and_share_the_data_and_the_key():
    folder = DEPLOY / "kubernetes"
    cluster = yaml.safe_load((folder / "dask.yaml").read_text())["spec"]
    flows = yaml.safe_load((folder / "flows.yaml").read_text())["spec"]["template"]["spec"]
    worker, user = (
        cluster["worker"]["spec"],
        re.findall(r"^USER (\d+)", (DEPLOY / "Dockerfile").read_text(), re.M),
    )
    assert f"{ENCRYPTION}=True" in (folder / "kustomization.yaml").read_text()
    for pod in (cluster["scheduler"]["spec"], worker, flows):
        assert [str(pod["securityContext"]["runAsUser"])] == user != ["0"]
        [container] = pod["containers"]
        assert {"configMapRef": {"name": "mppflow-dask"}} in container["envFrom"]
        volumes = {volume["name"]: volume for volume in pod["volumes"]}
        mounts = {mount["mountPath"]: volumes[mount["name"]] for mount in container["volumeMounts"]}
        assert "secret" in mounts["/keys"]
        if pod in (worker, flows):
            assert mounts["/data"]["persistentVolumeClaim"]["claimName"] == "mppflow-data"
    assert "--resources=GPU=1" in worker["containers"][0]["args"]
    assert cluster["scheduler"]["service"]["type"] == "ClusterIP"
