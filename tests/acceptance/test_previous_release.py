"""Today's binary works with the previous release, in every mix, and reads all that the release stored."""

import json
import os
import re
import shutil
import subprocess
import tomllib

import pytest
from conftest import RELUX, ROOT, Suite, script, wait_for

PASSES = script("passes", '> echo kept > "${__RELUX_TEST_ARTIFACTS}/kept"', "match_ok()")
FAILS = script("fails", "!? ^broken", "> echo broken", "<= never")
SKIPPED = "# skip\n" + script("skipped", "> true")
WAITS = script("waits", "> touch ${MEET}/began; until test -e ${MEET}/go; do sleep 0.1; done", "match_ok()")

RELUX_SUITE = {
    # Settings that an agent of the release obeys must not keep a run from it.
    "Relux.toml": 'name = "mixed"\n[timeout]\nmatch = "100s"\n[flaky]\nmax_retries = 1\n'
    '[[rule]]\ntests = "**"\npriority = 1\n',
    "relux/tests/a.relux": PASSES + FAILS + SKIPPED,
}
TALLY = "1 passed; 1 failed; 1 skipped"

LUX_SUITE = {
    "tests/passes.lux": "[shell s]\n!echo a$((1+1))\n?a2\n",
    "tests/fails.lux": "[shell s]\n-b2\n!echo b$((1+1))\n?never\n",
}

# The second test reads what the first one left, and the third fails.
MEGATEST_AREA = {
    "megatest.config": "[fields]\nSPEED TEXT\n",
    "runconfigs.config": "[default]\n[fast]\n",
    "tests/first/testconfig": "[ezsteps]\nwrite touch note\n",
    "tests/second/testconfig": "[requirements]\nwaiton first\n[ezsteps]\n"
    'read test -e "$MT_LINKTREE/$MT_TARGET/$MT_RUNNAME/first/note"\n',
    "tests/third/testconfig": "[ezsteps]\nfail false\n",
}
MEGATEST_RUN = ["megatest", "-run", "-target", "fast", "-runname", "r", "-testpatt", "%"]

# What an agent of the release would run wrongly: a line under `[fleet]`, and a test.
BEYOND_THE_RELEASE = {
    "setup": ('setup = "true"', PASSES),
    "root": ('root = ".."', PASSES),
    "same_path": ("same_path = true", PASSES),
    "__RELUX_TEST_TMP": ("", script("passes", '> test -d "${__RELUX_TEST_TMP}"', "match_ok()")),
}

# The builds of the coordinator, the client and the agent.
MIXES = [
    ("new", "old", "old"),
    ("new", "old", "new"),
    ("new", "new", "old"),
    ("old", "new", "new"),
]


@pytest.fixture(scope="session")
def binaries():
    # The first call builds the release, which takes minutes.
    built = subprocess.run([ROOT / ".ci/previous-release"], stdout=subprocess.PIPE, text=True, check=True)
    return {"old": built.stdout.strip(), "new": RELUX}


class Site:
    """One home folder, and the processes of either build that use it."""

    def __init__(self, folder, binaries):
        self.folder = folder
        self.binaries = binaries
        self.daemons = []
        self.address = "127.0.0.1:0"
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("RELUX_", "XDG_"))}
        self.env = inherited | {"HOME": str(folder), "MEET": str(folder)}

    def token(self, role):
        return (self.folder / f"coordinator/{role}.token").read_text().strip()

    def start(self, build, *args, **env):
        daemon = subprocess.Popen([self.binaries[build], *args], env=self.env | env, stdout=subprocess.PIPE, text=True)
        self.daemons.append(daemon)
        daemon.greeting = daemon.stdout.readline()
        assert daemon.greeting, f"{args} ended with {daemon.wait()}"
        return daemon

    def coordinator(self, build):
        state = self.folder / "coordinator"
        daemon = self.start(build, "coordinator", "--listen", self.address, "--state", state, "--agent-timeout", "5s")
        self.address = daemon.greeting.split()[-1]
        return daemon

    def agent(self, build, name="a"):
        args = ["--coordinator", self.address, "--state", self.folder / name, "--name", name, "--slots", "2"]
        return self.start(build, "agent", *args, RELUX_TOKEN=self.token("agent"))

    def run(self, build, suite, *args, status=0, stdin="", **env):
        """Runs a command to its end. Its `said` has both kinds of output."""
        command = [self.binaries[build], *args]
        options = {"capture_output": True, "text": True, "timeout": 300, "input": stdin}
        done = subprocess.run(command, cwd=suite.root, env=self.env | env, check=False, **options)
        done.said = done.stdout + done.stderr
        assert done.returncode == status, done.said[-3000:]
        return done

    def client(self, build, suite, *args, status=0, role="client"):
        return self.run(build, suite, *args, status=status, RELUX_REMOTE=self.address, RELUX_TOKEN=self.token(role))

    def detach(self, build, suite, *args):
        return self.client(build, suite, "run", "--remote", "--detach", *args).stdout.split()[0]


def kill(daemon):
    daemon.kill()
    daemon.communicate()


@pytest.fixture
def site(tmp_path, binaries):
    site = Site(tmp_path, binaries)
    yield site
    for daemon in site.daemons:
        if not daemon.stdout.closed:
            kill(daemon)


@pytest.fixture(params=MIXES, ids=lambda mix: "coordinator-{}-client-{}-agent-{}".format(*mix))
def client(request, site):
    """Starts a coordinator and an agent, and returns a function that runs the client."""
    coordinator_build, client_build, agent_build = request.param
    site.coordinator(coordinator_build)
    site.agent(agent_build)
    return lambda *args, **options: site.client(client_build, *args, **options)


def assert_whole(suite):
    outcomes = {test["name"]: test["outcome"] for test in suite.summary()["tests"]}
    assert outcomes == {"passes": "pass", "fails": "fail", "skipped": "skipped"}
    assert (suite.latest / "logs/relux/tests/a/passes/artifacts/kept").read_text() == "kept\n"


def test_a_relux_run_is_followed_detached_and_listed(client, make_suite):
    suite = make_suite(RELUX_SUITE)
    assert TALLY in client(suite, "run", "--remote", status=1).said
    assert_whole(suite)

    run = client(suite, "run", "--remote", "--detach").stdout.split()[0]
    for action in ["watch", "fetch"]:
        elsewhere = make_suite({})
        assert TALLY in client(elsewhere, "fleet", action, run, status=1).said
        assert_whole(elsewhere)

    runs = json.loads(client(suite, "fleet", "runs", "--format", "json").stdout)["runs"]
    assert [(listed["tests"], listed["done"], listed["not_ok"]) for listed in runs] == [(3, 3, 1)] * 2
    assert "1 agent, 0 of 2 slots busy" in client(suite, "fleet", "status").said
    assert "agent" in client(suite, "fleet", "token", "list", role="admin").said
    client(make_suite({"relux/tests/a.relux": PASSES}), "run", "--remote")


def test_lux_scripts_run(client, make_suite):
    suite = make_suite(LUX_SUITE)
    client(suite, "lux", "--remote", "tests/passes.lux")
    client(suite, "lux", "--remote", "tests", status=1)
    result = (suite.root / "lux_logs/latest_run/lux_result.log").read_text()
    assert "successful        : 1" in result
    assert "failed            : 1" in result


def test_a_megatest_area_runs(client, make_suite):
    area = make_suite(MEGATEST_AREA)
    client(area, *MEGATEST_RUN, "--remote", status=1)
    assert sorted(test["outcome"] for test in area.summary()["tests"]) == ["fail", "pass", "pass"]


def test_a_held_test_is_attached_to_and_released(client, make_suite):
    suite = make_suite({"relux/tests/a.relux": FAILS})
    run = client(suite, "run", "--remote", "--detach", "--hold", "10m").stdout.split()[0]

    def release():
        try:
            return client(suite, "attach", "--release")
        except AssertionError as refusal:
            assert "held" in str(refusal)
            return None

    wait_for("the test to be held", release)
    assert "0 passed; 1 failed" in client(suite, "fleet", "watch", run, status=1).said


def test_fleet_status_shows_each_agents_build(site, make_suite):
    suite = make_suite({})
    site.coordinator("new")
    site.agent("old", "of-the-release")
    site.agent("new", "of-today")
    agents = json.loads(site.client("new", suite, "fleet", "status", "--format", "json").stdout)["agents"]
    builds = {agent["name"]: agent["build"] for agent in agents}
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert builds["of-the-release"] is None
    assert builds["of-today"].startswith(f"{version}+")
    assert builds["of-today"] in site.client("new", suite, "fleet", "status").said


def test_an_agent_of_the_release_takes_a_plain_run_with_a_warning(site, make_suite):
    suite = make_suite(RELUX_SUITE)
    site.coordinator("new")
    site.agent("old", "of-the-release")
    said = site.client("new", suite, "run", "--remote", status=1).said
    assert TALLY in said
    assert said.count("agent of-the-release should be upgraded") == 1
    assert_whole(suite)


@pytest.mark.parametrize("feature", BEYOND_THE_RELEASE)
def test_an_agent_of_the_release_is_not_given_a_run_that_needs_more(site, make_suite, feature):
    setting, source = BEYOND_THE_RELEASE[feature]
    suite = Suite(make_suite({}).root / "e2e", {"relux/tests/a.relux": source})
    suite.configure(f"[fleet]\n{setting}\n")
    site.coordinator("new")
    site.agent("old", "of-the-release")
    said = site.client("new", suite, "run", "--remote", "--agent-wait", "2s", status=3).said
    assert re.search(f"agent of-the-release is too old and should be upgraded .*lacks .*{feature}", said), said

    site.agent("new", "of-today")
    said = site.client("new", suite, "run", "--remote").said
    assert [(test["outcome"], test["agent"]) for test in suite.summary()["tests"]] == [("pass", "of-today")]
    assert "agent of-today should be upgraded" not in said


def test_the_state_of_a_fleet_outlasts_its_upgrade(site, make_suite):
    suite = make_suite(RELUX_SUITE)
    coordinator = site.coordinator("old")
    agent = site.agent("old")
    create = ["fleet", "token", "create", "--name", "laptop", "--role", "admin"]
    laptop = site.client("old", suite, *create, role="admin").stdout
    site.run("old", suite, "login", site.address, stdin=laptop)
    finished = site.detach("old", suite)
    site.client("old", suite, "fleet", "watch", finished, status=1)

    # This run's result is in the agent's spool when both are killed.
    waiting = make_suite({"relux/tests/a.relux": WAITS})
    under_way = site.detach("old", waiting, "--env", f"MEET={site.folder}")
    wait_for("the test to begin", (site.folder / "began").exists)
    kill(coordinator)
    (site.folder / "go").touch()
    wait_for("the spool", lambda: any(file.stat().st_size for file in site.folder.glob("a/spool/*.result")))
    kill(agent)
    (site.folder / "began").unlink()

    site.coordinator("new")
    site.agent("new")
    assert "1 passed" in site.client("new", waiting, "fleet", "watch", under_way).said
    assert not (site.folder / "began").exists(), "the test ran again"

    # With no token given, the one in logins.toml is used.
    elsewhere = make_suite({})
    assert TALLY in site.run("new", elsewhere, "fleet", "--remote", site.address, "fetch", finished, status=1).said
    assert_whole(elsewhere)
    assert "laptop" in site.run("new", elsewhere, "fleet", "--remote", site.address, "token", "list").said


def test_run_directories_and_archives_are_read(site, make_suite):
    suite = make_suite(RELUX_SUITE)
    site.run("old", suite, "run", status=1)
    archive = site.folder / "run.tar.gz"
    site.run("old", suite, "runs", "archive", "-o", archive)
    assert "fails" in site.run("new", suite, "history", "--failures").said
    assert "0 passed; 1 failed" in site.run("new", suite, "run", "--rerun", status=1).said

    elsewhere = make_suite({})
    site.run("new", elsewhere, "runs", "restore", archive)
    assert_whole(elsewhere)


def test_shards_of_both_builds_merge(site, make_suite):
    parts = []
    for build, shard in [("old", "1/2"), ("new", "2/2")]:
        suite = make_suite({"Relux.toml": RELUX_SUITE["Relux.toml"], "relux/tests/a.relux": PASSES + SKIPPED})
        site.run(build, suite, "run", "--shard", shard)
        parts.append(shutil.copytree(suite.latest.resolve(), site.folder / "parts" / suite.latest.resolve().name))

    elsewhere = make_suite({})
    assert "1 passed; 0 failed; 1 skipped" in site.run("new", elsewhere, "merge", site.folder / "all", *parts).said
    # Only the release's plan.json can say that a test is missing here.
    site.run("new", elsewhere, "merge", site.folder / "half", parts[0], status=3)


def test_lux_logs_are_read(site, make_suite):
    suite = make_suite(LUX_SUITE)
    site.run("old", suite, "lux", "tests", status=1)
    rerun = site.run("new", suite, "lux", "--rerun=fail", status=1).said
    assert "fails.lux" in rerun
    assert "passes.lux" not in rerun


def test_megatest_records_are_read(site, make_suite):
    area = make_suite(MEGATEST_AREA)
    site.run("old", area, *MEGATEST_RUN, status=1)
    listing = ["megatest", "-list-runs", "%"]
    listed = site.run("new", area, *listing).stdout
    assert listed == site.run("old", area, *listing).stdout
    assert all(word in listed for word in ["first", "second", "third", "PASS", "FAIL"])
