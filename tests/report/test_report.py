import shutil
from importlib.util import find_spec
from itertools import product

import pytest
from markdown_it import MarkdownIt

from netab_spark.demo import flow
from netab_spark.report.page import PageDistributions, render
from tests.support.lab import ASSIGNMENTS, Lab, netab, one
from tests.support.needs import ROOT, need
from tests.support.published import row, summary_of


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    need(chromium and find_spec("playwright"), "Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])


def visit(browser, path):
    """Opens the page offline. It must ask for nothing, draw every chart, and fit a phone and a desktop."""
    page, trouble = browser.new_context(offline=True).new_page(), []
    page.on(
        "request",
        lambda request: request.url.startswith("data:") or request.url == path.as_uri() or trouble.append(request.url),
    )
    page.on("console", lambda message: trouble.append(message.text))
    page.goto(path.as_uri())
    assert trouble == [] and page.locator("script").count() == 0
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    for width, unfolded in product((360, 1280), (True, False)):
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("open => document.querySelectorAll('details').forEach(each => each.open = open)", unfolded)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.screenshot(path=path.with_name(f"{path.stem}-{width}-{unfolded}.png"), full_page=not unfolded)
    return page


@pytest.fixture(scope="module")
def demo(spark, tmp_path_factory):
    """The demo as it runs without torch."""
    folder = tmp_path_factory.mktemp("demo")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flow, "has_extra", lambda _: False)
        return folder, netab("demo", folder, "--units", 4000, "--days", 2).rows


@pytest.mark.slow
def test_the_demo_prints_the_scorecard_beside_the_truth(demo):
    rows = [row for row in demo[1] if row["segment"] == "all"]
    assert {row["status"] for row in rows} == {"ok"}
    for each in rows:
        if each["estimator"] in ("amii", "amii_reg"):
            assert abs(each["effect"] - each["true_effect"]) < 4 * each["std_error"]
    assert one(rows, metric="crashes", estimator="dim")["true_effect"] == 0


def test_the_demo_does_not_overwrite_other_files(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    assert "not empty" in netab("demo", tmp_path).refusal


@pytest.mark.slow
def test_a_healthy_experiment_leads_with_its_decision_and_shows_no_warning(demo, browser):
    page = visit(browser, demo[0] / "report.html")
    primary, plain = (one(demo[1], metric="messages", segment="all", estimator=name) for name in ("amii_reg", "dim"))
    assert page.locator("#decision").bounding_box()["y"] < page.locator("#results").bounding_box()["y"] < 250
    cells = page.locator("#results tbody tr").first.locator("td").all_inner_texts()
    assert cells[1].startswith(f"{primary['rel_effect']:+.1%}") and cells[4] == f"{plain['rel_effect']:+.1%}"
    assert page.locator("#problems").inner_text().startswith("✓ healthy")
    assert "interior_gap" in page.locator("#findings").text_content()
    assert not page.get_by_text("platform=ios").first.is_visible()
    page.locator("#metric-1 summary").click()
    titles = [
        "The lift on each day",
        "Against the share of treated friends",
        "The estimators",
        "How the adjustment moves MII",
    ]
    assert page.locator("#metric-1 h3").all_inner_texts() == [*titles, "Interior and boundary units: messages"]
    assert page.get_by_text("platform=ios").first.is_visible()


@pytest.mark.slow
def test_the_quickstart_reaches_a_verdict(spark, browser, tmp_path):
    shutil.copytree(ROOT / "examples/quickstart", tmp_path / "copy", ignore=shutil.ignore_patterns("warehouse"))
    config = tmp_path / "copy/config.yaml"
    assert one(netab("scorecard", config, "--date", "2026-03-02").rows, is_primary=True)["verdict"] == "better"
    assert netab("report", config).rows
    page = visit(browser, config.with_suffix(".html"))
    assert page.locator("#decision").inner_text().startswith("Launch: treatment improves messages")
    assert page.locator("#results .tag").all_inner_texts() == ["✓ better"]


@pytest.mark.slow
def test_thirty_metrics_by_three_arms_share_one_axis(browser, tmp_path):
    lifts = {
        (f"metric_with_a_long_name_{n}", arm): (n - 15) * (k + 1) / 500
        for n in range(30)
        for k, arm in enumerate("ABC")
    }
    rows = [row(metric, arm, lift, margin=0.02) for (metric, arm), lift in lifts.items()]
    (tmp_path / "many.html").write_text(render(summary_of(rows), PageDistributions()))
    page = visit(browser, tmp_path / "many.html")
    assert page.locator("#results tbody").count() == 30
    assert page.locator(".scale span").all_inner_texts() == ["−15%", "0", "+15%"]
    centres = page.locator(".dot").evaluate_all("dots => dots.map(dot => dot.getBoundingClientRect().x + 5)")
    track = page.locator(".track").first.bounding_box()
    assert centres == pytest.approx(
        [track["x"] + track["width"] * (0.5 + lift / 0.3) for lift in lifts.values()], abs=1
    )
    assert set(page.locator("#results .tag").all_inner_texts()) == {"✓ better", "✗ worse", "? inconclusive"}


@pytest.mark.slow
def test_the_report_marks_a_ramp_and_dilutes_a_triggered_effect(browser, tmp_path):
    rows = [row("y", "A", 0.02, day=day, verdict=None, phase=1 + (day > 2)) for day in (1, 2, 3, 4)]
    rows += [each | {"segment": "triggered", "verdict": "better", "diluted_effect": 0.1} for each in rows]
    summary = summary_of(rows, steps={3: {"control": 0.5, "A": 0.5}})
    (tmp_path / "ramp.html").write_text(render(summary, PageDistributions()))
    page = visit(browser, tmp_path / "ramp.html")
    assert "from 2026-03-03: control 50%, A 50%" in page.locator(".step").inner_text()
    assert "the effect on triggered units is +1.0%" in page.locator("#metric-1").text_content()
    assert "a dashed line marks" in page.locator("#metric-1").text_content()


@pytest.mark.slow
def test_names_stay_text_and_a_withheld_verdict_says_so_on_the_page_and_in_the_index(lab, browser):
    name = "<script>console.log(1)</script>$\\frac$&|[x](y)"
    lab.config |= {"experiment": name, "metrics": {name: {"column": "y"}}, "arms": {"control": 0.5, name: 0.5}}
    lab.table("assignments", [(k, name if arm == "treatment" else arm) for k, arm in ASSIGNMENTS])
    assert "nothing is published" in lab.run("report").refusal
    lab.estimators("mii").score()
    Lab(lab.folder / "other").path.rename(lab.folder / "unscored.yaml")
    (lab.folder / "broken.yaml").write_text("<b>: 1")

    written = [each["report"] for each in netab("report", lab.folder).rows]
    assert written == [str(lab.folder / file) for file in ("index.html", "config.html")]
    page = visit(browser, lab.folder / "config.html")
    assert page.locator("h1").inner_text() == name
    assert (
        page.locator("#decision").inner_text()
        == "Fix the data: clusters and interior_units failed, so no verdict is given."
    )
    assert page.locator("#results .tag").inner_text() == "! withheld"
    index = visit(browser, lab.folder / "index.html")
    assert index.locator("tbody th").all_inner_texts() == ["broken.yaml", name, "tiny"]
    assert index.locator(".tag").all_inner_texts() == ["Cannot be read", "Fix the data", "Not scored"]
    assert index.locator("a").get_attribute("href") == "./config.html" and index.locator("b").count() == 0

    for source in (lab.path, lab.folder):
        html = MarkdownIt("commonmark").enable("table").render(netab("report", source, form="markdown").out)
        page.set_content(html)
        assert name in page.locator("td").all_inner_texts() and page.locator("script, a, b").count() == 0

    (lab.folder / "assignments.csv").unlink()
    assert lab.run("report").rows
    assert "distributions are left out" in visit(browser, lab.folder / "config.html").locator("#graph").text_content()
