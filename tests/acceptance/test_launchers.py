"""`--launch` through a real sshd and a real one-node Slurm on loopback, and through a stand-in for kubectl."""

import getpass
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from conftest import RELUX, ROOT, free_port, is_listening, need, script, sh, wait_for

ON_LOOPBACK = ["--advertise", "127.0.0.1"]


@contextmanager
def daemon(*command, **options):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, **options)
    try:
        yield
    finally:
        process.terminate()
        process.wait(60)


def processes_with(text):
    """The command lines of the live processes that have `text` in theirs, or in their environment."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            if text.encode() in (line := (folder / "cmdline").read_bytes()) + (folder / "environ").read_bytes():
                found.append(line)
        except OSError:
            pass
    return found


def hang(suite, *args, env=None):
    """Starts a run whose one test does not end. Returns it, and the label that marks its agents and that test."""
    mark, began = f"mark={suite.root.name[-1]}{os.urandom(8).hex()}", suite.root / "began"
    lines = [f"> touch '{began}'; sh -c 'sleep 600; :' {mark}", "~10m", "<= never"]
    suite.write({"relux/tests/hangs.relux": script("hangs", *lines)})
    run = suite.start("run", "--label", mark, *args, env=env)
    wait_for("the test to begin", began.exists)
    assert not [line for line in processes_with("relux1.") if b"relux1." in line], "a token is on a command line"
    return run, mark


@pytest.fixture(scope="module")
def ssh(tmp_path_factory):
    """The manifest's table for an sshd that is the hosts `one` and `two`, and the cache folder that they have."""
    sshd, keygen, _ = need("sshd", "ssh-keygen", "ssh")
    folder, port = tmp_path_factory.mktemp("ssh"), free_port()
    for key in ["host", "user"]:
        sh(keygen, "-q", "-t", "ed25519", "-N", "", "-f", folder / key)
    (folder / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\nStrictModes no\n"
        f"PidFile none\nUsePAM no\nPasswordAuthentication no\nDisableForwarding yes\n"
        f"SetEnv XDG_CACHE_HOME={folder}/cache PATH={Path(sys.executable).parent}:/usr/bin:/bin\n"
    )
    (folder / "config").write_text(
        f"Host stranger\nUser no-such-user\nHost *\nHostName 127.0.0.1\nPort {port}\nIdentityFile {folder}/user\n"
        f"UserKnownHostsFile {folder}/known\nStrictHostKeyChecking accept-new\n"
    )
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    with daemon(sshd, "-D", "-f", folder / "sshd_config", "-E", folder / "log"):
        wait_for("sshd", lambda: is_listening(port))
        yield f'[launch.ssh]\nargs = ["-F", "{folder}/config"]\n', folder / "cache/relux"


def test_the_example_passes_over_ssh_and_the_binary_is_sent_once(ssh, library):
    table, cache = ssh
    library.configure(table)
    library.relux("run", "--launch", "ssh:one,two", "-m", "10", "--label", "mark=over-ssh")
    assert "18 passed" in library.said
    assert {test["agent"] for test in library.summary()["tests"]} <= {"one", "two"}
    assert processes_with("mark=over-ssh") == []
    (copy,) = cache.glob("bin/*/*")
    inode = copy.stat().st_ino
    library.relux("run", "--launch", "ssh:one", "-f", "relux/tests/store", "-m", "10")
    assert copy.stat().st_ino == inode and copy.read_bytes() == RELUX.read_bytes()


def test_a_refused_login_shows_what_ssh_said(ssh, library):
    library.configure(ssh[0])
    assert "Permission denied" in library.relux("run", "--launch", "ssh:stranger", status=3).said


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_on_an_ssh_host(ssh, make_suite, how):
    suite = make_suite({"Relux.toml": ssh[0]})
    run, mark = hang(suite, "--launch", "ssh:one,two")
    run.send_signal(how)
    assert run.wait(120) == (1 if how == signal.SIGINT else -how)
    wait_for("the agents and their test to go", lambda: not processes_with(mark))


@pytest.fixture(scope="module")
def slurm():
    """The variables for a cluster of one node with two processors."""
    munged, controller, node, *_ = need("munged", "slurmctld", "slurmd", "sbatch")
    user, host = getpass.getuser(), socket.gethostname().split(".")[0]
    with tempfile.TemporaryDirectory(prefix="slurm-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        settings = f"""
            ClusterName=test SlurmctldHost={host}(127.0.0.1) SlurmctldPort={free_port()} SlurmdPort={free_port()}
            SlurmUser={user} SlurmdUser={user} AuthInfo=socket={folder}/munge
            CommunicationParameters=NoCtldInAddrAny,NoInAddrAny SlurmdParameters=config_overrides
            StateSaveLocation={folder}/state SlurmdSpoolDir={folder}/spool SlurmctldPidFile={folder}/controller.pid
            SlurmdPidFile={folder}/node.pid ProctrackType=proctrack/linuxproc TaskPlugin=task/none MpiDefault=none
            SelectType=select/cons_tres SelectTypeParameters=CR_CPU SchedulerParameters=batch_sched_delay=0
            ReturnToService=2 MailProg=/bin/true
        """.split()
        nodes = [f"NodeName={host} NodeAddr=127.0.0.1 CPUs=2", "PartitionName=main Nodes=ALL Default=YES State=UP"]
        (folder / "slurm.conf").write_text("\n".join(settings + nodes) + "\n")
        own = {"SLURM_CONF": str(folder / "slurm.conf")}
        env = os.environ | own
        files = [f"--{name}={folder}/{file}" for name, file in MUNGE_FILES.items()]
        with daemon(munged, "--foreground", "--force", *files):
            wait_for("munge", (folder / "munge").exists)
            with daemon(controller, "-D", env=env), daemon(node, "-D", env=env):
                state = ["sinfo", "--noheader", "--format=%T"]
                wait_for(
                    "Slurm", lambda: b"idle" in subprocess.run(state, env=env, capture_output=True, check=False).stdout
                )
                yield own


MUNGE_FILES = {"socket": "munge", "key-file": "key", "pid-file": "munge.pid", "seed-file": "seed"}


def queue(slurm):
    return sh("squeue", "--noheader", "--array", "--format=%T", env=os.environ | slurm).split()


def test_the_example_passes_on_slurm_while_some_agents_are_still_queued(slurm, library):
    library.relux("run", "--launch", "slurm:4", *ON_LOOPBACK, "-m", "10", "--label", "mark=on-slurm", env=slurm)
    assert "18 passed" in library.said
    assert {test["agent"] for test in library.summary()["tests"]} <= {"slurm-1", "slurm-2"}
    assert queue(slurm) == [] and processes_with("mark=on-slurm") == []


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_running_or_queued_on_slurm(slurm, make_suite, how):
    run, mark = hang(make_suite({}), "--launch", "slurm:4", *ON_LOOPBACK, env=slurm)
    assert "PENDING" in queue(slurm)
    run.send_signal(how)
    run.wait(120)
    assert how == signal.SIGKILL or queue(slurm) == []
    wait_for("the jobs and their test to go", lambda: not queue(slurm) and not processes_with(mark))


@pytest.mark.parametrize(
    ("setting", "said"),
    [('args = ["--partition=none"]', "invalid partition"), ('relux = "/no/relux"', "/no/relux: not found")],
)
def test_what_slurm_or_its_job_said_is_shown(slurm, library, setting, said):
    library.configure(f"[launch.slurm]\n{setting}\n")
    assert said in library.relux("run", "--launch", "slurm:1", *ON_LOOPBACK, env=slurm, status=3).said


def test_the_batch_script_lends_an_agent_that_drains(slurm, make_suite, tmp_path):
    port, state = free_port(), tmp_path / "state"
    env = os.environ | slurm | {"PATH": f"{RELUX.parent}:{os.environ['PATH']}", "RELUX_REMOTE": f"127.0.0.1:{port}"}
    with daemon(RELUX, "coordinator", "--state", state, "--listen", f"127.0.0.1:{port}"):
        wait_for("the coordinator", lambda: is_listening(port))
        batch = [ROOT / "ops/slurm/agent.sbatch", env["RELUX_REMOTE"], state / "agent.token"]
        job = sh("sbatch", "--parsable", "--cpus-per-task=1", *batch, env=env, cwd=tmp_path).strip()
        suite = make_suite({"relux/tests/a.relux": script("fine", "> true", "match_ok()")})
        suite.relux("run", "--remote", "--token-file", state / "client.token", env=env)
        sh("scancel", "--batch", "--signal=TERM", job, env=env)
        wait_for("the job to end", lambda: not queue(slurm))
    assert sh("squeue", "-h", "--states=all", "--jobs", job, "--format=%T", env=env) == "COMPLETED\n"


KUBECTL = """#!{python}
import json, os, subprocess, sys
folder = os.path.dirname(__file__)
print(*sys.argv[1:], file=open(f"{folder}/calls", "a"))
if "create" in sys.argv:
    made = json.load(sys.stdin)
    json.dump(made, open(f"{folder}/{made['kind']}.json", "w"))
    print("0f6b1c2e-0000-4000-8000-000000000001", end="")
    if made["kind"] == "Secret" and not os.path.exists(f"{folder}/listing"):
        (pod,) = json.load(open(f"{folder}/Job.json"))["spec"]["template"]["spec"]["containers"]
        env = {"RELUX_TOKEN": made["stringData"]["token"], "PATH": os.environ["PATH"]}
        subprocess.Popen(pod["command"] + pod["args"], env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
elif "get" in sys.argv:
    print(open(f"{folder}/listing").read())
"""


@pytest.fixture
def cluster(make_suite, tmp_path):
    """A suite, and a kubectl that keeps what it is given and runs the pod's command here."""
    (tmp_path / "kubectl").write_text(KUBECTL.replace("{python}", sys.executable))
    (tmp_path / "kubectl").chmod(0o755)
    suite = make_suite({"relux/tests/a.relux": script("fine", "> true", "match_ok()")})
    suite.configure(f"""
        [launch.kubernetes]
        image = "example/tests:1"
        relux = "{RELUX}"
        args = ["--namespace=ci"]
        pod.nodeSelector.pool = "tests"
        container.resources.limits = {{ cpu = "2", memory = "1Gi" }}
        container.env = [{{ name = "A", value = "b" }}]
    """)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    return lambda status: suite.relux("run", "--launch", "kubernetes:3", *ON_LOOPBACK, env=env, status=status).said


def test_what_goes_to_kubernetes_is_valid_and_is_deleted(cluster, tmp_path):
    cluster(0)
    files = [tmp_path / "Job.json", tmp_path / "Secret.json"]
    sh(Path(sys.executable).parent / "kubernetes-validate", "--strict", *files)
    job, secret = (json.loads(file.read_text()) for file in files)
    name, pod = job["metadata"]["name"], job["spec"]["template"]["spec"]
    assert (job["spec"]["parallelism"], pod["nodeSelector"]) == (3, {"pool": "tests"})
    assert [variable["name"] for variable in pod["containers"][0]["env"]] == ["RELUX_TOKEN", "A"]
    assert secret["metadata"]["ownerReferences"][0]["name"] == name
    calls = (tmp_path / "calls").read_text()
    assert f"--namespace=ci delete job/{name} secret/{name}" in calls
    assert "relux1." not in calls + json.dumps(job)


def test_a_pod_that_fails_is_quoted(cluster, tmp_path):
    ended = {"state": {"terminated": {"reason": "Error", "message": "error: cannot reach the coordinator"}}}
    pod = {"kind": "Pod", "status": {"phase": "Failed", "containerStatuses": [ended]}}
    job = {
        "kind": "Job",
        "status": {"conditions": [{"type": "Failed", "status": "True", "reason": "BackoffLimitExceeded"}]},
    }
    (tmp_path / "listing").write_text(json.dumps({"items": [job, pod]}))
    said = cluster(3)
    assert "cannot reach the coordinator" in said and "BackoffLimitExceeded" in said
