"""What can be checked of docker/ and the Makefile without an engine or Kubernetes."""

import json
import os
import re
import resource
import subprocess

import pytest
import yaml
from tests.cluster.deployment import DOCKER, PATH, SERVICES


def test_compose_has_health_checks_local_ports_and_no_default_secret():
    for service in SERVICES.values():
        assert service["healthcheck"]["test"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for name, value in service["environment"].items():
            if re.search("PASSWORD|TOKEN", name):
                assert re.fullmatch(r"\$\{\w+:\?.*\}", value)  # ${NAME:?message}: it must be set
    for node in ("head", "worker", "cpu-worker"):
        assert "RAY_AUTH_TOKEN" in SERVICES[node]["environment"]


def test_kuberay_starts_the_same_commands_with_the_pinned_ray():
    spec = yaml.safe_load((DOCKER / "kuberay.yaml").read_text())["spec"]
    assert f"ray=={spec['rayVersion']}" in (DOCKER.parent / "constraints.txt").read_text().split()
    groups = {"head": spec["headGroupSpec"], "worker": spec["workerGroupSpecs"][0]}
    for name, group in groups.items():
        (container,) = group["template"]["spec"]["containers"]
        entry_point = f"ENTRYPOINT {json.dumps(container['command'])}"
        assert entry_point in (DOCKER / "Dockerfile").read_text()
        command = SERVICES[name]["command"]
        assert container["args"][: len(command)] == command
        _, *health_check = SERVICES[name]["healthcheck"]["test"]
        assert container["readinessProbe"]["exec"]["command"] == health_check


def test_kuberays_autoscaler_has_the_token_and_is_the_only_monitor():
    spec = yaml.safe_load((DOCKER / "kuberay.yaml").read_text())["spec"]
    (head,) = spec["headGroupSpec"]["template"]["spec"]["containers"]
    assert spec["enableInTreeAutoscaling"] and "--no-monitor" in head["args"]
    assert "RAY_AUTH_TOKEN" in [each["name"] for each in spec["autoscalerOptions"]["env"]]


def test_a_worker_may_open_many_files_counts_its_own_cores_and_keeps_loopback_from_a_proxy(
    tmp_path,
):
    ray = tmp_path / "ray"
    ray.write_text('#!/bin/sh\necho "$(ulimit -n) $no_proxy $*"\n')
    ray.chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{PATH}", "NO_PROXY": "lab"}
    environment |= {"RAY_AUTH_TOKEN": "token", "RAY_ADDRESS": "head:6379"}
    core = min(os.sched_getaffinity(0))
    command = f"ulimit -S -n 1024; taskset -c {core} {DOCKER / 'entrypoint.sh'} worker"
    files, exempt, *flags = subprocess.check_output(command, shell=True, env=environment).split()
    assert int(files) >= min(65536, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    assert exempt == b"lab,localhost,127.0.0.1" and flags[-2:] == [b"--num-cpus", b"1"]


@pytest.mark.parametrize("role", ["head", "worker"])
def test_no_node_starts_without_a_token(role):
    command = [DOCKER / "entrypoint.sh", role]
    done = subprocess.run(command, env={"PATH": os.defpath}, capture_output=True, text=True)
    assert done.returncode == 2 and "RAY_AUTH_TOKEN is not set" in done.stderr


def test_the_head_gets_a_home_that_keeps_it_from_asking_for_cloud_metadata(tmp_path):
    ray = tmp_path / "ray"
    ray.write_text('#!/bin/sh\ncat ~/ray_bootstrap_config.yaml; echo "$RAY_USAGE_STATS_ENABLED"\n')
    ray.chmod(0o755)
    environment = {
        "HOME": str(tmp_path),
        "TMPDIR": str(tmp_path),
        "PATH": f"{tmp_path}:{os.defpath}",
        "RAY_AUTH_TOKEN": "token",
    }
    seen = subprocess.check_output([DOCKER / "entrypoint.sh", "head"], env=environment, text=True)
    assert seen == "{}\n0\n"
    assert not (tmp_path / "ray_bootstrap_config.yaml").exists()


TORCH = re.search(r"(?m)^torch==.*", (DOCKER.parent / "constraints.txt").read_text())[0]
WHEELS = "https://download.pytorch.org/whl"
MOCK_PIP = """#!/bin/sh
echo "$*" >>"$0.txt"
[ "$1" != freeze ] || printf 'numpy==2\\nnvidia-cudnn-cu13==9\\n'
case "$*" in *cu199*) exit 1 ;; esac
"""


@pytest.fixture
def mock_pip(tmp_path):
    """Runs a command where pip only notes its arguments, and gives those."""
    (tmp_path / "bin").mkdir()
    for name in ("pip", "python"):
        (tmp_path / "bin" / name).write_text(MOCK_PIP)
        (tmp_path / "bin" / name).chmod(0o755)

    def run(*command, fails=False, **variables):
        notes = tmp_path / "bin" / "pip.txt"
        notes.write_text("")
        environment = {"PATH": f"{tmp_path / 'bin'}:{os.defpath}", **variables}
        done = subprocess.run(command, env=environment, cwd=DOCKER.parent, capture_output=True)
        assert bool(done.returncode) == fails, done.stderr
        return notes.read_text().replace(" --quiet", "").splitlines()

    return run


def test_make_install_changes_torch_only_when_another_build_is_chosen(mock_pip, tmp_path):
    make = ["make", "install", f"VENV={tmp_path}"]
    plain = mock_pip(*make, CUDA="/usr/local/cuda")  # as a site's module may set it
    assert plain == [f"install {TORCH}", "install -c constraints.txt -e .[cluster,dev]"]
    for build in ("cu126", "cu130", "cu126"):
        assert mock_pip(*make, f"CUDA={build}")[-4:] == [
            "uninstall --yes torch nvidia-cudnn-cu13",
            f"install --index-url {WHEELS}/{build} {TORCH}+{build}",
            *plain,
        ]
        assert mock_pip(*make, f"CUDA={build}") == mock_pip(*make) == []

    assert mock_pip(*make, "CUDA=12.6", fails=True) == []
    (only,) = mock_pip(*make, "CUDA=cu199", fails=True)
    assert "--dry-run" in only and mock_pip(*make) == []


@pytest.mark.parametrize(
    "arguments, expected",
    [
        ({}, TORCH),
        ({"CUDA": "cu126"}, f"--index-url {WHEELS}/cu126 {TORCH}+cu126"),
        ({"CUDA": "cpu"}, f"--index-url {WHEELS}/cpu {TORCH}+cpu"),
        ({"TORCH_INDEX": "file:///mirror"}, f"--index-url file:///mirror {TORCH}"),
    ],
)
def test_the_image_installs_the_build_that_is_chosen(mock_pip, arguments, expected):
    text = (DOCKER / "Dockerfile").read_text().replace("\\\n", "")
    step = re.search(r"(?m)^RUN (index=.*)", text)[1].replace("/opt/", "")
    assert mock_pip("sh", "-c", step, **arguments) == [f"install {expected}"]
    for name in arguments:
        assert f"ARG {name}=" in text and name in SERVICES["mlflow"]["build"]["args"]
