"""What is in ops/: the image and the Compose fleet, the Kubernetes manifests, the units and the packages."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import RELUX, ROOT, free_port, need, sh, wait_for

OPS = ROOT / "ops"


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    """The archive and the Debian package."""
    need("dpkg-deb", "objdump")
    return [Path(line) for line in sh(OPS / "release", tmp_path_factory.mktemp("dist"), RELUX).splitlines()]


@pytest.fixture(scope="module")
def installed(packages, tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    sh("dpkg-deb", "--extract", packages[1], root)
    return root


@pytest.fixture(scope="module")
def image(installed, tmp_path_factory):
    """Built on a stand-in for Debian's image, since there may be no registry to pull from."""
    debootstrap, _ = need("debootstrap", "docker")
    if os.geteuid() != 0 or subprocess.run(["docker", "info"], capture_output=True, check=False).returncode != 0:
        pytest.skip("CANNOT RUN: this check needs root and a running Docker engine")
    source = sh(
        "apt-get", "indextargets", "--format", "$(CODENAME) $(REPO_URI)", "Label: Debian", "Identifier: Packages"
    )
    if not source:
        pytest.skip("CANNOT RUN: this check needs a Debian host, for its mirror")
    release, mirror = source.split()[:2]
    folder, name = tmp_path_factory.mktemp("image"), f"relux-test-{os.urandom(4).hex()}"
    # Its second stage takes minutes. Unpacking the packages, and the first users, is all of it that is needed.
    sh(debootstrap, "--foreign", "--variant=minbase", "--include=python3", release, folder / "base", mirror)
    finish = f"""
        for it in var/cache/apt/archives/*.deb; do dpkg-deb --fsys-tarfile $it | tar -x --keep-directory-symlink; rm $it; done
        for it in passwd group; do cp usr/share/base-passwd/$it.master etc/$it; done
        chroot . python3 -m compileall -q -x /test/ usr/lib/python3*
        tar -c . | docker import - {name}-base"""
    sh("sh", "-ec", finish, cwd=folder / "base")
    shutil.rmtree(folder / "base")
    (folder / "target/release").mkdir(parents=True)
    shutil.copy(installed / "usr/bin/relux", folder / "target/release")
    for file in [OPS / "Dockerfile", ROOT / ".dockerignore"]:
        shutil.copy(file, folder)
    try:
        sh("docker", "build", "--build-arg", f"BASE={name}-base", "--tag", name, folder)
        yield name
    finally:
        subprocess.run(["docker", "rmi", name, f"{name}-base"], capture_output=True, check=False)


def test_the_compose_fleet_runs_the_example_while_an_agent_is_killed(image, library):
    address = f"127.0.0.1:{free_port()}"
    env = os.environ | {
        "RELUX_IMAGE": image,
        "RELUX_PUBLISH": address,
        "RELUX_PUBLISH_HTTP": f"127.0.0.1:{free_port()}",
    }
    tool = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]

    def compose(*args):
        return sh(*tool, "--project-name", image, "--file", OPS / "compose.yaml", *args, env=env)

    def agents():
        return json.loads(sh(RELUX, "fleet", "status", "--format", "json", env=os.environ | client))["agents"]

    def health(container):
        return sh("docker", "inspect", "--format", "{{.State.Health.Status}}", container).strip()

    try:
        compose("up", "--detach", "--scale", "agent=3", "agent")
        token = compose("exec", "-T", "coordinator", "cat", "/var/lib/relux/state/client.token").strip()
        client, containers = {"RELUX_REMOTE": address, "RELUX_TOKEN": token}, compose("ps", "-q", "agent").split()
        wait_for("three healthy agents", lambda: [health(it) for it in containers] == ["healthy"] * 3)
        assert sh("docker", "exec", containers[0], "id", "-u") == "7440\n"

        run = library.start("run", "--remote", "-m", "10", env=client)
        victim = wait_for("a busy agent", lambda: next((it["name"] for it in agents() if it["busy"]), None))
        sh("docker", "kill", next(it for it in containers if it.startswith(victim)))
        assert run.wait(600) == 0
    finally:
        compose("down", "--volumes", "--timeout", "5")
    tests = library.summary()["tests"]
    assert [test["outcome"] for test in tests] == ["pass"] * 18
    assert any(test["attempts"] > 1 and test["agent"] != victim for test in tests)


def test_the_kubernetes_manifests_are_valid(tmp_path):
    validate = [Path(sys.executable).parent / "kubernetes-validate", "--strict"]
    secret = shutil.copy(OPS / "kubernetes/secret.yaml.in", tmp_path / "secret.yaml")
    assert sh(*validate, secret, *OPS.glob("kubernetes/*.yaml")).count("passed for resource") == 5
    (tmp_path / "wrong.yaml").write_text(
        (OPS / "kubernetes/agents.yaml").read_text().replace("livenessProbe", "liveProbe")
    )
    assert subprocess.run([*validate, tmp_path / "wrong.yaml"], capture_output=True, check=False).returncode != 0


@pytest.mark.parametrize("unit", ["relux-coordinator.service", "relux-agent.service"])
def test_a_unit_passes_systemds_check(installed, tmp_path, unit):
    (analyze,) = need("systemd-analyze")
    text = (installed / "usr/lib/systemd/system" / unit).read_text()
    (tmp_path / unit).write_text(text.replace("=/usr/bin/relux", f"={installed}/usr/bin/relux"))
    # It only warns of a key that it does not know.
    assert sh("sh", "-c", f'{analyze} verify "$0" 2>&1', tmp_path / unit) == ""


def test_the_archive_runs_the_example_and_has_the_manual(packages, library, tmp_path):
    sh("tar", "-xf", packages[0], "--strip-components=1", "-C", tmp_path)
    sh(tmp_path / "bin/relux", "run", "-f", "relux/tests/store", "-m", "10", cwd=library.root)
    assert "RELUX_MAX_STORE" in sh(*need("man"), "-l", tmp_path / "share/man/man1/relux-coordinator.1.gz")
    complete = f"source {tmp_path}/share/bash-completion/completions/relux; complete -p relux"
    assert "relux" in sh("bash", "-c", complete, env={"PATH": f"{tmp_path}/bin:/usr/bin:/bin"})


def test_the_repository_has_one_binary_so_that_cargo_install_git_needs_no_name():
    packages = json.loads(sh("cargo", "metadata", "--no-deps", "--format-version=1", cwd=ROOT))["packages"]
    assert [target["name"] for it in packages for target in it["targets"] if target["kind"] == ["bin"]] == ["relux"]
