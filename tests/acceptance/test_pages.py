"""The report pages in a real browser. Set RELUX_SCREENSHOTS to a folder to keep a picture of each test's last page."""

import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urlparse

import pytest
from conftest import HOSTILE_NAME, ROOT, script
from playwright.sync_api import expect


def open_log(page, suite, name):
    page.goto((suite.latest / "index.html").as_uri())
    page.locator(".row a", has_text=name).first.click()
    expect(page.locator("#tree")).to_be_visible()


def assert_links_lead_to_files(page):
    links = page.eval_on_selector_all("a[href]", "links => links.map(link => link.href)")
    assert links
    assert [link for link in links if not Path(unquote(urlparse(link).path)).exists()] == []


@pytest.fixture(scope="module")
def library(make_suite):
    """The example, run once as it is, and once on a fleet with a typo in a service and another in a test."""
    suite = make_suite({})
    shutil.copytree(ROOT / "examples/library", suite.root, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    suite.relux("run", "-m", "10", "--revision", "4f2a91c")
    edits = [
        ("services/loans.py", "return 201, loan", "return 200, loan"),
        ("relux/tests/store/records.relux", "<? ^wrote notes/first$", "<~300ms? ^wrote note/first$"),
    ]
    for name, old, new in edits:
        suite.write({name: (suite.root / name).read_text().replace(old, new)})
    return suite.relux("run", "--launch", "local:3", "-j", "1", "-m", "3", "--revision", "b07e3d5", "--junit", status=1)


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_index_puts_failures_first_by_cause(page, library, scheme):
    page.emulate_media(color_scheme=scheme)
    page.goto((library.latest / "index.html").as_uri())
    expect(page.locator(".cause h2")).to_have_text(
        [re.compile("5 failed.*pattern 201"), re.compile("1 failed.*note/first")]
    )
    expect(page.locator("[data-row]").first).to_have_attribute("data-outcome", "fail")
    expect(page.locator(".lane")).to_have_count(3)
    expect(page.locator(".bar")).to_have_count(18)
    expect(page.locator(".bar.critical").first).to_be_visible()
    red = int(page.evaluate("getComputedStyle(document.body).backgroundColor").split("(")[1].split(",")[0])
    assert (red < 60) == (scheme == "dark")
    assert_links_lead_to_files(page)


def test_index_filters_by_text_outcome_and_host(page, library):
    page.set_viewport_size({"width": 420, "height": 800})
    page.goto((library.latest / "index.html").as_uri())
    rows = page.locator("[data-row]:visible")
    page.keyboard.press("/")
    page.keyboard.type("store/ RECORD")
    expect(rows).to_have_count(5)
    page.get_by_label("12 passed").uncheck()
    expect(rows).to_have_count(1)
    page.get_by_label("12 passed").check()
    page.fill("#search", "")
    page.select_option("#agent", "local-2")
    expect(rows).to_have_count(page.locator("[data-row][data-agent=local-2]").count())
    assert page.evaluate("document.documentElement.scrollWidth") <= 420


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_a_log_opens_on_the_failing_step(page, library, scheme):
    page.emulate_media(color_scheme=scheme)
    open_log(page, library, "a record can be read back")
    expect(page.locator(".step.selected")).to_contain_text("match timeout in shell 'Store.service'")
    expect(page.locator("#source")).to_contain_text("records.relux:11")
    expect(page.locator("#failure code")).to_have_text("wrote notes/first")
    expect(page.locator("mark.differs")).to_have_text("s")
    expect(page.locator("pre .matched")).to_contain_text("store listening on")
    expect(page.locator("pre .pending")).to_contain_text("wrote notes/first")
    expect(page.locator("header .facts")).to_contain_text("agent local-")


def test_a_log_shows_the_state_at_any_step(page, library):
    open_log(page, library, "a reader borrows a book")
    panel = page.locator("#panel")
    page.get_by_role("tab", name="Variables").click()
    for text in ['status"201"', '$1"200"', 'call(port="', "shell client"]:
        expect(panel).to_contain_text(text)
    page.get_by_role("tab", name="Environment").click()
    expect(panel).to_contain_text("From relux")
    page.get_by_role("tab", name="Artifacts").click()
    expect(panel.get_by_role("link", name="replies.txt")).to_be_visible()
    assert_links_lead_to_files(page)

    page.get_by_role("tab", name="All shells").click()
    expect(panel.locator("pre")).to_have_count(5)
    page.keyboard.press("Home")
    expect(page.locator(".step.selected")).to_contain_text("effect Loans")
    expect(panel.locator("pre")).to_have_count(0)
    steps = page.locator(".step").count()
    page.keyboard.press("ArrowLeft")
    assert page.locator(".step").count() < steps
    page.locator("#strip").click(position={"x": 600, "y": 5})
    expect(page.locator(".step.selected")).not_to_contain_text("effect Loans")
    page.keyboard.press("f")
    expect(page.locator(".step.selected.failure")).to_be_visible()
    expect(page.locator(".step.send").first).to_be_visible()
    page.get_by_label("sends").uncheck()
    expect(page.locator(".step.send")).to_have_count(0)
    page.fill("#search", "LISTENING")
    expect(page.locator("#hits")).to_have_text("3 found")


def test_history_is_a_grid_with_a_link_from_each_cell(page, library):
    library.relux("history", "--html")
    page.goto((library.root / "relux/out/history.html").as_uri())
    expect(page.locator("thead code")).to_have_text(["b07e3d5", "4f2a91c"])
    expect(page.locator(".cell")).to_have_count(36)
    expect(page.locator(".cell").first).to_have_class(re.compile("fail"))
    assert_links_lead_to_files(page)
    page.select_option("#agent", "local-1")
    expect(page.locator(".cell:visible")).to_have_count(page.locator(".cell[data-agent=local-1]").count())
    page.select_option("#agent", "")


def test_hostile_names_and_output_stay_text(page, hostile):
    hostile.relux("history", "--html")
    for path in ["latest/index.html", "history.html"]:
        page.goto((hostile.root / "relux/out" / path).as_uri())
        expect(page.locator("[data-row]", has_text=HOSTILE_NAME)).to_have_count(1)
        expect(page.locator("img, b, i")).to_have_count(0)
        assert_links_lead_to_files(page)
    open_log(page, hostile, "onerror")
    assert page.title() == HOSTILE_NAME
    page.get_by_role("tab", name="Artifacts").click()
    assert_links_lead_to_files(page)
    page.get_by_role("tab", name="Output").click()
    expect(page.locator("pre .pending")).to_contain_text("</script><script>alert(2)</script>")
    expect(page.locator("img, b, i")).to_have_count(0)
    expect(page.locator("pre .pending").get_by_text("red", exact=True)).to_have_css("color", "rgb(255, 123, 114)")


@pytest.mark.parametrize("name", ["passes", "skipped", "overruns"])
def test_every_outcome_has_a_page(page, hostile, name):
    open_log(page, hostile, name)
    expect(page.locator("h1 .badge")).to_have_text(
        {"passes": "Passed", "skipped": "Skipped", "overruns": "Cancelled"}[name]
    )
    for tab in page.get_by_role("tab").all():
        tab.click()


def test_each_attempt_has_its_page(page, make_suite):
    second_time = ["> test -e tried; echo status-$?; touch tried", r"<? ^status-(\d)$", "match_prompt()", "$1 = 0"]
    suite = make_suite({"relux/tests/a.relux": "# flaky\n" + script("retried", *second_time)})
    open_log(page, suite.relux("run", "--flaky-retries", "1"), "retried")
    expect(page.locator("h1 .badge")).to_have_text("Passed")
    page.get_by_role("link", name="Attempt 1").click()
    expect(page.locator("h1 .badge")).to_have_text("Failed")
    assert_links_lead_to_files(page)


def test_an_index_of_five_thousand_tests(page, make_suite):
    def body(number):
        return ['"a" = b'] if number % 500 == 7 else ["> true"]

    files = {
        f"relux/tests/t{file:02}.relux": "".join(
            script(f"case {n}", *body(n)) for n in range(file * 100, file * 100 + 100)
        )
        for file in range(50)
    }
    suite = make_suite(files).relux("run", "-j", "4", status=1)
    page.goto((suite.latest / "index.html").as_uri())
    expect(page.locator("[data-row]")).to_have_count(5000)
    page.fill("#search", "case 4321")
    expect(page.locator("#shown")).to_have_text("1 of 5000 shown")
    page.fill("#search", "")
    assert len(list(suite.latest.rglob("*.js"))) == len(list((suite.latest / "assets").glob("*.js")))


def test_a_forty_megabyte_log(page, make_suite):
    flood = "> seq -f 'INFO request %09.0f served in 12 ms by worker 7' 1 800000; echo done-$((1+1)); exit"
    suite = make_suite({"relux/tests/a.relux": script("flood", flood, "<= request 000400000 served", "<? ^done-3$")})
    open_log(page, suite.relux("run", status=1), "flood")
    folder = suite.latest / "logs/relux/tests/a/flood"
    assert (folder / "shell-1-s.log").stat().st_size > 40_000_000
    assert (folder / "event.html").stat().st_size < 4_000_000
    expect(page.locator("pre .matched")).to_have_text("request 000400000 served")
    expect(page.locator("pre .pending")).to_contain_text("done-2")
    page.fill("#search", "000799990")
    expect(page.locator("#hits")).to_have_text("1 found")
    expect(page.locator(".gap a").first).to_have_attribute("href", "shell-1-s.log")
