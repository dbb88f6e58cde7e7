"""What the benchmarks are taken with: suites, the floor, a fleet on loopback, and a slow link to it."""

import heapq
import os
import select
import socket
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
DEADLINE_SECONDS = 900

Address = tuple[str, int]


class Cost(NamedTuple):
    seconds: float
    mebibytes: float
    output: str


def measure(command: list[object], folder: Path) -> Cost:
    """The wall time of a whole command, which must pass, and the peak memory of its largest process."""
    # Our own children would report at least this script's size, which they inherit.
    with tempfile.NamedTemporaryFile("r") as peak, tempfile.TemporaryFile("w+") as output:
        words, began = ["time", "--format=%M", f"--output={peak.name}", *map(str, command)], time.monotonic()
        with subprocess.Popen(words, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output) as process:
            # A wait with a timeout polls, which would round the time.
            watchdog = threading.Timer(DEADLINE_SECONDS, process.kill)
            watchdog.start()
            code, seconds = process.wait(), time.monotonic() - began
            watchdog.cancel()
        output.seek(0)
        if code != 0:
            sys.exit(f"{' '.join(words)} exited with {code}:\n{output.read()[-2000:]}")
        return Cost(seconds, int(peak.read()) / 1024, output.read())


class Suite:
    def __init__(self, program: Path, parent: Path, kind: str, *size: int) -> None:
        self.program, self.root = program, Path(tempfile.mkdtemp(dir=parent))
        subprocess.run([HERE / "make-suite", kind, self.root, *map(str, size)], check=True)

    def configure(self, text: str) -> None:
        with (self.root / "Relux.toml").open("a") as manifest:
            manifest.write(text)

    def cost(self, *args: str) -> Cost:
        return measure([self.program, *args], self.root)

    def run(self, *args: str) -> Cost:
        return self.cost("run", *args)

    def passes(self) -> int:
        """Runs the tests one at a time, and counts those that pass."""
        subprocess.run([self.program, "run"], cwd=self.root, capture_output=True, timeout=DEADLINE_SECONDS, check=False)
        summary = tomllib.loads((self.root / "relux/out/latest/run_summary.toml").read_text())
        return sum(test["outcome"] == "pass" for test in summary["tests"])

    def disk_mebibytes(self) -> float:
        """The blocks that its latest run takes."""
        return sum(path.lstat().st_blocks for path in (self.root / "relux/out/latest").rglob("*")) / 2048


class Daemon:
    def __init__(self, command: list[object], log: Path, cleanups: ExitStack) -> None:
        with log.open("w") as output:
            self.log, self.process = log, subprocess.Popen(list(map(str, command)), stdout=output, stderr=output)
        cleanups.callback(self.process.wait, DEADLINE_SECONDS)
        cleanups.callback(self.process.terminate)

    def await_line(self, text: str) -> str:
        """Returns what follows `text` on its line."""
        deadline = time.monotonic() + DEADLINE_SECONDS
        while "\n" not in (rest := self.log.read_text().partition(text)[2]):
            if self.process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{self.process.args!r} never printed {text!r}:\n{self.log.read_text()[-2000:]}")
            time.sleep(0.01)
        return rest.partition("\n")[0]

    def mebibytes(self, key: str) -> float:
        """`VmRSS` for now, `VmHWM` for its peak."""
        return int(Path(f"/proc/{self.process.pid}/status").read_text().partition(f"{key}:")[2].split()[0]) / 1024

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class SlowLink(threading.Thread):
    """Relays UDP on loopback, holding each packet for half the round trip."""

    def __init__(self, far: Address, round_trip: float) -> None:
        super().__init__(daemon=True)
        self.far, self.delay, self.front = far, round_trip / 2, self.new_socket()
        self.start()

    @staticmethod
    def new_socket() -> socket.socket:
        new = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        new.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        new.bind(("127.0.0.1", 0))
        return new

    def run(self) -> None:
        backs: dict[Address, socket.socket] = {}
        peers: dict[socket.socket, Address] = {}
        held: list[tuple[int, bytes, int, Address]] = []
        sockets = {self.front.fileno(): self.front}
        while True:
            wait = max(held[0][0] - time.monotonic_ns(), 0) / 1e9 if held else None
            for ready in select.select(list(sockets.values()), [], [], wait)[0]:
                packet, sender = ready.recvfrom(65536)
                if ready is self.front and sender not in backs:
                    back = backs[sender] = self.new_socket()
                    peers[back], sockets[back.fileno()] = sender, back
                out, to = (backs[sender], self.far) if ready is self.front else (self.front, peers[ready])
                heapq.heappush(held, (time.monotonic_ns() + int(self.delay * 1e9), packet, out.fileno(), to))
            while held and held[0][0] <= time.monotonic_ns():
                _, packet, number, to = heapq.heappop(held)
                sockets[number].sendto(packet, to)


class Fleet(ExitStack):
    """A standing coordinator and its agents. With a `round_trip`, they and the client reach it over a slow link."""

    def __init__(self, relux: Path, parent: Path, agents: int, slots: int, round_trip: float = 0) -> None:
        super().__init__()
        self.state = state = Path(tempfile.mkdtemp(dir=parent))
        with ExitStack() as started:
            listen = ["--listen", "127.0.0.1:0", "--state", state]
            self.coordinator = Daemon([relux, "coordinator", *listen], state / "log", started)
            port = int(self.coordinator.await_line("listening on 127.0.0.1:"))
            port = SlowLink(("127.0.0.1", port), round_trip).front.getsockname()[1] if round_trip else port
            self.address = f"127.0.0.1:{port}"
            join = [relux, "agent", "--coordinator", self.address, "--token-file", state / "agent.token"]
            self.agents = [
                Daemon(
                    [*join, "--slots", slots, "--name", name, "--state", state / name], state / f"{name}.log", started
                )
                for name in map("agent-{}".format, range(agents))
            ]
            for agent in self.agents:
                agent.await_line(" ready")
            self.enter_context(started.pop_all())

    def await_rest(self) -> None:
        """Agents clear up after the client has gone."""
        before, deadline = -1.0, time.monotonic() + DEADLINE_SECONDS
        while before != (before := sum(agent.cpu_seconds() for agent in self.agents)) and time.monotonic() < deadline:
            time.sleep(0.2)

    def flags(self) -> list[str]:
        return ["--remote", self.address, "--token-file", str(self.state / "client.token")]
