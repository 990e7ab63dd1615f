"""The StatefulSet's own command, environment and probes, run as a process on loopback."""

import asyncio
import json
import os
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from harmd.simulator.export import site_toml
from harmd.simulator.substation import STADIUM
from tests.daemon.harness import HARMD, METERS, stop
from tests.servers import HOST, fetch, free_port
from tests.waiting import until

DEPLOY = Path(__file__).parents[2] / "deploy"
SERVICE, STATEFUL_SET = (each["spec"] for each in YAML(typ="safe").load_all(DEPLOY / "kubernetes.yaml"))
POD = STATEFUL_SET["template"]["spec"]
(CONTAINER,) = POD["containers"]
VARIABLES = {each["name"]: each.get("value") for each in CONTAINER["env"]}


def test_it_agrees_with_itself_and_with_the_image():
    image = (DEPLOY / "Dockerfile").read_text()
    mounts = {each["name"]: each["mountPath"] for each in CONTAINER["volumeMounts"]}
    (claim,), (port,) = STATEFUL_SET["volumeClaimTemplates"], CONTAINER["ports"]
    assert VARIABLES["HARMD_SHARD"] == f"$(POD_NAME)/{STATEFUL_SET['replicas']}"
    assert list(VARIABLES).index("POD_NAME") < list(VARIABLES).index("HARMD_SHARD")  # or it is not expanded
    assert VARIABLES["HARMD_WEB__PORT"] == str(port["containerPort"])
    assert SERVICE["selector"] == STATEFUL_SET["template"]["metadata"]["labels"]
    assert f"HARMD_STATE_DIR={mounts[claim['metadata']['name']]}\n" in image
    assert "USER {runAsUser}:{runAsGroup}\n".format(**POD["securityContext"]) in image
    assert CONTAINER["args"][-1] == f"{mounts['site']}/site.toml"


@pytest.mark.slow
def test_the_last_pod_starts_and_answers_its_probes_without_the_token(tmp_path):
    replicas, port = STATEFUL_SET["replicas"], free_port()
    meters = [{"name": name, "source": "simulator"} for name in METERS]
    (tmp_path / "site.toml").write_text(site_toml(STADIUM, meters))
    variables = {
        name: value.replace("$(POD_NAME)", f"harmd-{replicas - 1}")
        for name, value in VARIABLES.items()
        if value
    }
    variables |= {"HARMD_WEB__HOST": HOST, "HARMD_WEB__PORT": str(port), "HARMD_WEB__TOKEN": "t" * 16}
    command = [*HARMD, *CONTAINER["args"][:-1], tmp_path / "site.toml"]

    def answers():
        assert process.poll() is None, process.stderr.read()
        paths = [
            CONTAINER[f"{kind}Probe"]["httpGet"]["path"] for kind in ("startup", "readiness", "liveness")
        ]
        with suppress(OSError):
            return [json.loads(fetch(f"http://{HOST}:{port}{path}")) for path in paths]

    with subprocess.Popen(command, env=os.environ | variables, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert asyncio.run(until(answers)) == [{"status": "ok"}] * 3
            stop(process)
        finally:
            process.kill()
    assert (tmp_path / "state" / f"shard-{replicas}" / "harmd.sqlite").exists()
