"""The dashboard in Chromium, against a real fleet in mid-run."""

import os
import ssl
import subprocess
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import pytest
from conftest import HOSTILE_NAME, HOSTILE_OUTPUT, RELUX, script, sh
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

expect.set_options(timeout=100_000)


@pytest.fixture
def site(tmp_path):
    """A coordinator that serves TLS, and a way to add agents to it."""
    processes = []

    def start(*args, env=None):
        processes.append(
            subprocess.Popen([RELUX, *args], env=os.environ | (env or {}), stdout=subprocess.PIPE, text=True)
        )
        return processes[-1].stdout.readline().split()[-1]

    def token(role):
        return (tmp_path / f"state/{role}.token").read_text().strip()

    def agent(name, *args):
        place = ["--coordinator", address, "--state", tmp_path / name]
        start("agent", *place, "--name", name, *args, env={"RELUX_TOKEN": token("agent")})
        return processes[-1]

    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    name = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    sh("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", cert, *name)
    http = ["--http", "0", "--http-cert", cert, "--http-key", key]
    address = start("coordinator", "--listen", "127.0.0.1:0", "--state", tmp_path / "state", *http)
    url = processes[0].stdout.readline().split()[-1]
    client = {"RELUX_REMOTE": address, "RELUX_TOKEN": token("client"), "MEET": str(tmp_path)}
    yield SimpleNamespace(url=url, token=token, agent=agent, client=client, cert=cert, meet=tmp_path, own=processes)
    for process in processes:
        process.kill()
        process.communicate()


@pytest.fixture
def tab(browser):
    """Fails the test if a page throws or opens an alert. It agrees to whatever a button asks."""
    context = browser.new_context(viewport={"width": 1280, "height": 860}, ignore_https_errors=True)
    tab, faults = context.new_page(), []
    tab.on("pageerror", faults.append)
    tab.on("dialog", lambda dialog: (dialog.type == "confirm" or faults.append(dialog.message), dialog.accept()))
    yield tab
    context.close()
    assert faults == []


def sign_in(tab, site, role, path="/"):
    assert tab.goto(site.url + path).status == 401
    tab.fill("#token", site.token(role))
    tab.get_by_role("button", name="Sign in").click()
    expect(tab.locator("nav.site")).to_contain_text(role)


def look(tab, name):
    """Checks that the page fits, wide and narrow, and keeps pictures if asked to."""
    for width in [390, 1280]:
        tab.set_viewport_size({"width": width, "height": 860})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        if folder := os.environ.get("RELUX_SCREENSHOTS"):
            tab.screenshot(path=Path(folder) / f"{name}-{width}.png", full_page=True)


def until(note):
    return f"until test -e ${{MEET}}/{note}; do sleep 0.05; done"


def test_a_hostile_run_is_watched_from_the_queue_to_its_artifacts(site, tab, make_suite):
    keep = "> echo '<h1>kept</h1><script>alert(4)</script>' > '${__RELUX_TEST_ARTIFACTS}/page.html'"
    noise = f"> sh noise.sh; {until('more')}; echo sec''ond; {until('end')}; echo th''ird"
    tests = script(HOSTILE_NAME, keep, "match_ok()", noise, "<= third", '"a" = <b>') + script("<i>waits", "> true")
    manifest = 'name = "<img src=x onerror=alert(5)>"\n[timeout]\nmatch = "100s"\n'
    noise = b"printf '" + HOSTILE_OUTPUT + b"'\n"
    suite = make_suite({"Relux.toml": manifest, "relux/tests/<u>.relux": tests, "noise.sh": noise})
    sign_in(tab, site, "admin")
    tab.evaluate("window.neverReloaded = true")
    site.own.append(run := suite.start("run", "--remote", "--order", "source", env=site.client))
    expect(tab.locator("#queue")).to_contain_text("no agents are connected")
    site.agent("far", "--slots", "1", "--label", "<script>alert(6)</script>=<b>")
    expect(tab.locator("#queue")).to_contain_text("every slot that could run it is busy")
    expect(tab.locator("#agents")).to_contain_text("<script>alert(6)</script>=<b>")
    expect(tab.locator("#live")).to_contain_text("<img src=x onerror=alert(5)>")
    assert tab.evaluate("window.neverReloaded") and tab.locator("img, b, i, u").count() == 0
    look(tab, "hostile-fleet")

    tab.locator("#live a").click()
    expect(tab.locator("#timeline .bar")).to_have_count(1)
    run_page = tab.url
    tab.locator("#running a").click()
    expect(tab.locator("h1")).to_contain_text(HOSTILE_NAME)
    expect(tab.locator("#terminal")).to_contain_text("<img src=x onerror=alert(3)> END")
    (site.meet / "more").touch()
    expect(tab.locator("#terminal")).to_contain_text("second")
    assert tab.locator("#terminal").inner_text().count("BEGIN") == 1 and tab.locator("img, b, i, u").count() == 0
    look(tab, "hostile-terminal")
    (site.meet / "end").touch()
    assert run.wait(120) == 1

    tab.get_by_role("link", name="Its whole log").click()
    expect(tab.locator("#viewer")).to_contain_text("pure match")
    tab.goto(tab.url.replace("event.html", "artifacts/page.html"))
    expect(tab.locator("h1")).to_have_text("kept")
    assert tab.evaluate("window.origin") == "null"
    tab.goto(run_page)
    expect(tab.locator("h1")).to_contain_text("Failed")
    tab.get_by_role("link", name="Tests and hosts").click()
    expect(tab.locator("#hosts")).to_contain_text("far")
    look(tab, "insights")


def test_a_run_is_cancelled_and_an_agent_drained_by_their_buttons(site, tab, library):
    agents = [site.agent(name, "--slots", "2", "--label", f"rack={name[-1]}") for name in ["build-1", "build-2"]]
    library.relux("run", "--remote", "-f", "relux/tests/store", "-m", "10", env=site.client)
    slow = "".join(script(f"soak {number}", f"> {until('stop')}", "~10m", "<= never") for number in range(1, 7))
    library.write({"relux/tests/soak.relux": slow, "relux/tests/train.relux": script("on a gpu", "> true")})
    library.configure('[[rule]]\ntests = "**/train.relux"\nlabels.gpu = true\n')
    files = [f"-frelux/tests/{name}" for name in ["catalog", "soak", "train"]]
    site.own.append(
        run := library.start("run", "--remote", *files, "--order=source", "--agent-wait=10m", env=site.client)
    )
    sign_in(tab, site, "admin")
    expect(tab.locator("#figures")).to_contain_text("3tests waiting")
    look(tab, "fleet")
    tab.locator("#live a").click()
    expect(tab.locator("#running tbody tr")).to_have_count(4)
    look(tab, "run")

    tab.get_by_role("button", name="Cancel").click()
    expect(tab.locator("#heading")).to_contain_text("stopped by cancel")
    assert run.wait(120) == 1
    tab.fill("#search", "gpu")
    expect(tab.locator("[data-row]:visible")).to_have_count(1)
    tab.get_by_role("link", name="Fleet").click()
    tab.get_by_role("button", name="Drain").first.click()
    assert agents[0].wait(120) == 0
    expect(tab.locator("#agents tbody tr")).to_have_count(1)
    tab.get_by_role("button", name="Sign out").click()
    assert tab.goto(site.url).status == 401
    look(tab, "signin")


def test_another_origin_cannot_act_with_the_cookie(site, tab):
    agent, other = site.agent("far"), "https://127.0.0.1:1234/"
    sign_in(tab, site, "admin", "/insights")
    assert tab.url.endswith("/insights")
    form = f'<form method="post" action="{site.url}/api/v1/agents/far/drain"><button>go</button></form>'
    tab.route(other, lambda route: route.fulfill(body=form, content_type="text/html"))
    tab.goto(other)
    with tab.expect_response("**/drain") as answer:
        tab.click("button")
    assert answer.value.status == 403 and agent.poll() is None


def test_prometheus_reads_the_metrics_over_tls(site):
    site.agent("far", "--slots", "3")
    request = urllib.request.Request(site.url + "/metrics", headers={"Authorization": "Bearer " + site.token("client")})
    tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=site.cert))
    text = urllib.request.build_opener(tls, urllib.request.ProxyHandler({})).open(request).read().decode()
    families = {family.name: family for family in text_string_to_metric_families(text)}
    assert families["relux_slots"].samples[0].value == 3 and families["relux_wait_seconds"].type == "histogram"
