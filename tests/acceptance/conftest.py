"""Suites that the real binary has run, and Debian's Chromium to open their pages from disk."""

import os
import shutil
import socket
import subprocess
import time
import tomllib
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

ROOT = Path(__file__).resolve().parents[2]
RELUX = Path(os.environ.get("RELUX_BINARY", ROOT / "target/debug/relux")).resolve()

HOSTILE_NAME = "</title></script><img src=x onerror=alert(1)> # TODO \\ & 'é'"
HOSTILE_OUTPUT = (
    rb"BEGIN \033[31mred\033[0m \001\000 \377\376 \357\277\276 ]]> <!-- </script><script>alert(2)</script>"
    rb"\nok 9 - forged\nBail out!\n<img src=x onerror=alert(3)> END\n"
)


class Suite:
    def __init__(self, root, files):
        self.root = root
        self.latest = root / "relux/out/latest"
        self.write({"Relux.toml": '[timeout]\nmatch = "100s"\n'} | files)

    def write(self, files):
        for name, content in files.items():
            path = self.root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())

    def relux(self, *args, status=0, env=None):
        env = {name: it for name, it in os.environ.items() if not name.startswith(("OTEL_", "TRACE"))} | (env or {})
        done = subprocess.run([RELUX, *args], cwd=self.root, env=env, capture_output=True, timeout=600, check=False)
        self.said = done.stderr.decode()
        assert done.returncode == status, self.said[-3000:]
        return self

    def start(self, *args, env=None):
        return subprocess.Popen([RELUX, *args], cwd=self.root, env=os.environ | (env or {}), stderr=subprocess.DEVNULL)

    def configure(self, text):
        with open(self.root / "Relux.toml", "a") as manifest:
            manifest.write(text)

    def summary(self):
        return tomllib.loads((self.latest / "run_summary.toml").read_text())


def script(name, *lines, head=""):
    return f'test "{name}" {{\n{head}\n    shell s {{\n' + "".join(f"        {line}\n" for line in lines) + "    }\n}\n"


def wait_for(what, probe):
    deadline = time.monotonic() + 120
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


def need(*tools):
    """Their paths. The test is skipped, by name, if one is missing."""
    found = [shutil.which(tool, path=os.environ["PATH"] + ":/usr/sbin") for tool in tools]
    if not all(found):
        pytest.skip(f"CANNOT RUN: this check needs {', '.join(tools)}")
    return found


def sh(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}{done.stderr[-3000:]}"
    return done.stdout


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def library(make_suite):
    """A copy of the example."""
    suite = make_suite({})
    shutil.copytree(ROOT / "examples/library", suite.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    return suite


@pytest.fixture(scope="session")
def make_suite(tmp_path_factory):
    return lambda files: Suite(tmp_path_factory.mktemp("a suite #1 "), files)


@pytest.fixture(scope="session")
def hostile(make_suite):
    """One test of each outcome that TAP and JUnit tell apart, with the worst that names and output can hold."""
    keep = "> echo '<script>alert(4)</script>' > \"${__RELUX_TEST_ARTIFACTS}/<b>#1.txt\""
    tests = [
        script(HOSTILE_NAME, keep, "match_ok()", "!? (?s)BEGIN.*END", "> sh noise.sh", "<= never"),
        script("passes\t<b>bold</b> \ufffe\x1b[2J", "> true", "match_ok()"),
        "# skip\n" + script("skipped # SKIP", "> true"),
        script("invalid", "no_such_function()"),
        'test "overruns" @100ms {\nshell s {\nsleep("1m")\n}\n}\n',
    ]
    files = {"relux/tests/<i>#?%41.relux": "".join(tests), "noise.sh": b"printf '" + HOSTILE_OUTPUT + b"'\n"}
    return make_suite(files).relux("run", "--tap", "--junit", "--run-name", HOSTILE_NAME, status=1)


@pytest.fixture
def fleet(tmp_path):
    """Starts a coordinator and an agent with these variables, and returns those that a client needs."""
    processes = []

    def start(*args, env):
        processes.append(subprocess.Popen([RELUX, *args], env=os.environ | env, stdout=subprocess.PIPE, text=True))
        return processes[-1].stdout.readline().split()[-1]

    def token(role):
        return {"RELUX_TOKEN": (tmp_path / f"coordinator/{role}.token").read_text().strip()}

    def start_fleet(**env):
        address = start("coordinator", "--listen", "127.0.0.1:0", "--state", tmp_path / "coordinator", env={})
        start("agent", "--coordinator", address, "--state", tmp_path / "agent", env=env | token("agent"))
        return token("client") | {"RELUX_REMOTE": address}

    yield start_fleet
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture(scope="session")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, request):
    """Fails the test if a page throws, opens a dialog, breaks its policy, or asks for anything that is not a file."""
    context = browser.new_context(viewport={"width": 1280, "height": 800}, offline=True)
    page = context.new_page()
    faults = []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith("file:") or faults.append(request.url))
    yield page
    if folder := os.environ.get("RELUX_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{request.node.name}.png")
    context.close()
    assert faults == []
