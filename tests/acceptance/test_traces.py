"""What OTLP receivers get from the real binary."""

import json
import re
import shutil
import socket
import subprocess
import tomllib
from collections import Counter

import pytest
from collectors import grpc_sink, http_sink, rotel, wait_for
from conftest import ROOT, script

CALLER = {"TRACEPARENT": f"00-{'ab' * 16}-{'cd' * 8}-01"}


def summary(suite):
    return tomllib.loads((suite.latest / "run_summary.toml").read_text())


def assert_one_tree(spans, above=""):
    """Returns the root. No span is an orphan, or lies outside its parent."""
    by_id = {span.id: span for span in spans}
    [root] = [span for span in spans if span.parent == above]
    assert len(by_id) == len(spans) and len({span.trace for span in spans}) == 1
    for span in spans:
        parent = root if span is root else by_id[span.parent]
        assert parent.start <= span.start <= span.end <= parent.end, (parent, span)
    return root


def run_through_rotel(suite, protocol, *args):
    with rotel() as sink, http_sink() as direct:
        endpoint = f"http://127.0.0.1:{sink.ports[protocol]}"
        suite.relux(
            "run", *args, env={"OTEL_EXPORTER_OTLP_ENDPOINT": endpoint, "OTEL_EXPORTER_OTLP_PROTOCOL": protocol}
        )
        assert "warning" not in suite.said and f"Trace: {summary(suite)['run']['trace']['id']}" in suite.said
        # A later export gives the same spans, and so tells how many to wait for.
        suite.relux("trace", "--otlp", f"127.0.0.1:{direct.port}")
        wait_for(lambda: len(sink.spans) >= len(direct.spans))
    assert {it.id: it for it in sink.spans} == {it.id: it for it in direct.spans}
    return sink


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_a_real_receiver_takes_the_example_on_three_agents(make_suite, protocol):
    suite = make_suite({})
    shutil.copytree(ROOT / "examples/library", suite.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    sink = run_through_rotel(suite, protocol, "--launch", "local:3", "-j", "1", "-m", "10")

    root, tests, attempts = assert_one_tree(sink.spans), summary(suite)["tests"], sink.named("test ")
    assert (root.attributes["test.suite.run.status"], root.resource["service.name"]) == ("success", "relux")
    assert Counter((it.attributes["test.case.name"], it.resource["service.instance.id"]) for it in attempts) == Counter(
        {(test["name"], test["agent"]): test["attempts"] for test in tests}
    )
    assert {(it.resource["service.name"], it.resource["host.name"]) for it in attempts} == {
        ("relux-agent", socket.gethostname())
    }
    assert {span.resource["service.name"] for span in sink.named("queue")} == {"relux-coordinator"}
    kinds = {span.name.split()[0] for span in sink.spans}
    assert kinds >= {"run", "plan", "ship", "queue", "test", "effect", "shell", "collect"}


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_no_span_of_5000_tests_is_dropped(make_suite, protocol):
    files = {f"relux/tests/{n}.relux": "".join(script(f"t{m}", "> true") for m in range(100)) for n in range(50)}
    sink = run_through_rotel(make_suite(files), protocol, "-j", "2")
    assert_one_tree(sink.spans)
    assert [len(sink.named(kind)) for kind in ("test ", "queue", "shell ")] == [5000] * 3


@pytest.fixture(scope="module")
def moody(make_suite):
    """`retried` passes at its second try. Each try notes its TRACEPARENT."""
    note = '> echo $TRACEPARENT > "${__RELUX_TEST_ARTIFACTS}/parent"'
    retried = script("retried", note, "match_ok()", '> ls "${__RELUX_TEST_ARTIFACTS}/.."', "<~2s? attempt-1")
    slow = script("slow", "> sleep 0.7; echo wo''ke ${KEY}", "<? woke", "<~10ms? never ${KEY}")
    slow = slow.removesuffix("}\n") + "cleanup {\n> true\n}\n}\n"
    manifest = '[timeout]\nmatch = "100s"\n[flaky]\nmax_retries = 1\n[fleet]\nsecrets = ["KEY"]\n'
    return make_suite({"relux/tests/a.relux": "# flaky\n" + retried + slow, "Relux.toml": manifest})


def test_each_try_is_the_parent_of_its_programs_whatever_the_agents_clock_says(moody, fleet):
    library = subprocess.check_output(["faketime", "-m", "-f", "+0", "printenv", "LD_PRELOAD"], text=True).strip()
    env = CALLER | fleet(LD_PRELOAD=library, FAKETIME="+1h", DONT_FAKE_MONOTONIC="1")
    with http_sink() as sink:
        env |= {"KEY": "tangerine", "OTEL_SERVICE_NAME": "shop"}
        moody.relux("run", "--remote", "--otlp", f"http://127.0.0.1:{sink.port}", env=env, status=1)

    root = assert_one_tree(sink.spans, above="cd" * 8)
    assert root.trace == "ab" * 16 and root.error == "1 failed" and root.end - root.start < 30 * 60 * 10**9
    first, second = sink.named("test retried")
    assert first.error and not second.error and first.end <= second.start
    assert first.resource["service.name"] == "shop-agent"
    for span, folder in [(first, "attempt-1/artifacts"), (second, "artifacts")]:
        noted = (moody.latest / "logs/relux/tests/a/retried" / folder / "parent").read_text()
        assert noted == f"00-{root.trace}-{span.id}-01\n"
    [slow], matches = sink.named("test slow"), {it.attributes["relux.pattern"]: it for it in sink.named("match")}
    assert slow.attributes["test.case.result.status"] == "fail" and slow.error == matches["never *********"].error
    assert [it.parent for it in sink.named("cleanup")] == [slow.id]
    assert matches["woke"].error is None and "tangerine" not in repr(sink.spans)


def test_shards_form_one_trace_live_or_merged_later(moody, tmp_path):
    with http_sink() as live, http_sink() as later, http_sink() as alone:
        for number, status in [(1, 0), (2, 1)]:
            env = CALLER | {"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": f"http://127.0.0.1:{live.port}/v1/traces"}
            moody.relux("run", "--shard", f"{number}/2", env=env, status=status)
            shutil.move(moody.latest.resolve(), tmp_path / f"traced/{number}")
            moody.relux("run", "--shard", f"{number}/2", status=status)
            shutil.move(moody.latest.resolve(), tmp_path / f"untraced/{number}")
        for name, sink in [("traced", later), ("untraced", alone)]:
            moody.relux("merge", tmp_path / f"{name}-all", tmp_path / name, status=1)
            moody.relux("trace", tmp_path / f"{name}-all", "--otlp", f"127.0.0.1:{sink.port}")
    assert {(it.trace, it.parent) for it in live.named("run ")} == {("ab" * 16, "cd" * 8)}
    assert {it.id: it for it in later.spans} == {it.id: it for it in live.spans}
    root = assert_one_tree(alone.spans)
    assert [it.attributes["relux.shard"] for it in alone.spans if it.parent == root.id] == ["1/2", "2/2"]

    moody.relux("trace", "-o", tmp_path / "trace.json")
    slices = [it for it in json.loads((tmp_path / "trace.json").read_text())["traceEvents"] if it["ph"] == "X"]
    assert len(slices) == len(alone.spans) - len(alone.named("queue"))
    for a in slices:
        assert not any(
            a["tid"] == b["tid"] and a["ts"] < b["ts"] < a["ts"] + a["dur"] < b["ts"] + b["dur"] for b in slices
        )


@pytest.fixture(scope="module")
def quick(make_suite):
    return make_suite({"relux/tests/a.relux": script("quick", "> echo parent=$TRACEPARENT.", r"<? ^parent=.*\.$")})


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    folder, new = tmp_path_factory.mktemp("tls"), "openssl req -x509 -newkey rsa:2048 -nodes -days 2"
    leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    for name, more in [("ca", ""), ("leaf", leaf)]:
        command = f"{new} -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize(("protocol", "receiver"), [("http/protobuf", http_sink), ("grpc", grpc_sink)])
def test_tls_and_headers(quick, tls, protocol, receiver):
    with receiver(tls) as sink:
        settings = {"ENDPOINT": f"https://127.0.0.1:{sink.port}", "PROTOCOL": protocol, "COMPRESSION": "gzip"}
        settings |= {"HEADERS": "authorization=Bearer%20abc", "CLIENT_CERTIFICATE": tls / "leaf.pem"}
        env = {f"OTEL_EXPORTER_OTLP_{key}": it for key, it in (settings | {"CLIENT_KEY": tls / "leaf.key"}).items()}
        assert "cannot send the trace" in quick.relux("run", env=env).said and sink.spans == []
        quick.relux("run", env=env | {"OTEL_EXPORTER_OTLP_CERTIFICATE": tls / "ca.pem"})
    assert_one_tree(sink.spans)
    assert {headers["authorization"] for headers in sink.headers} == {"Bearer abc"}


def test_nothing_is_sent_unless_it_is_wanted(quick):
    assert "Trace" not in quick.relux("run").said
    assert "parent=." in (quick.latest / "logs/relux/tests/a/quick/shell-1-s.log").read_text()
    assert "nowhere to send it" in quick.relux("trace", status=1).said
    unsampled = {"TRACEPARENT": CALLER["TRACEPARENT"][:-1] + "0"}
    with http_sink() as sink:
        for off in [
            {"OTEL_SDK_DISABLED": "true"},
            {"OTEL_TRACES_EXPORTER": "none"},
            {"OTEL_TRACES_SAMPLER": "always_off"},
            unsampled,
        ]:
            quick.relux("run", env=off | {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{sink.port}"})
    assert sink.headers == []


@pytest.mark.parametrize("scheme", ["http", "grpc"])
@pytest.mark.parametrize("is_listening", [False, True])
def test_a_dead_or_silent_collector_costs_one_warning(quick, scheme, is_listening):
    with socket.socket() as collector:
        collector.bind(("127.0.0.1", 0))
        if is_listening:
            collector.listen()
        endpoint = f"{scheme}://127.0.0.1:{collector.getsockname()[1]}"
        quick.relux("run", "--otlp", endpoint, env={"OTEL_EXPORTER_OTLP_TIMEOUT": "500"})
    assert len(re.findall("warning: cannot send the trace .* `relux trace .*` tries again", quick.said)) == 1
    assert quick.said.count("warning") == 1
