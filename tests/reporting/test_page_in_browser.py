"""The page in headless Chromium, opened from its file."""

import dataclasses
import os
import shutil

import numpy as np
import pytest

import sarl
from cases import dense_arrays
from sarl.reporting.html import render

webdriver = pytest.importorskip("selenium.webdriver")

LABELS = ["<b>bold</b>", "room 10", "room 9", "</td></script><i>", "a & b", "x" * 300]
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in (*FLAGS.split(), *as_root, f"--user-data-dir={tmp_path_factory.mktemp('user')}"):
        options.add_argument(flag)
    # Given both paths, Selenium looks for nothing to download.
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    model = sarl.MDP.from_arrays(*dense_arrays(6, 2))
    model = dataclasses.replace(model, state_labels=LABELS, name="<u>maze</u>")
    run = sarl.train(model, sarl.QLearning(gamma=0.5, step_size=0.5), steps=20_000, checkpoints=3)
    path = tmp_path_factory.mktemp("page") / "report.html"
    sarl.report(run, path)
    return run, path


@pytest.fixture
def run(browser, written):
    if browser.current_url != (page := written[1].as_uri()):
        browser.get(page)
    return written[0]


def sorted_column(browser, heading):
    """Choose a heading, and return the texts under it."""
    button = browser.find_element("xpath", f"(//th/button[text()='{heading}'])[last()]")
    button.send_keys("\n")
    return browser.execute_script(
        "const th = arguments[0].parentElement;"
        "return [...th.closest('table').tBodies[0].rows]"
        ".map(row => row.cells[th.cellIndex].textContent)",
        button,
    )


def test_it_loads_nothing_and_logs_no_error(browser, run):
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 7
    assert min(widths) > 0
    assert browser.get_log("browser") == []


def test_names_and_labels_stay_text(browser, run):
    assert browser.title == "q-learning on <u>maze</u>"
    assert browser.find_elements("css selector", "b, i, u") == []
    labels = sorted_column(browser, "observation")
    assert set(labels) == set(LABELS)
    assert labels.index("room 9") < labels.index("room 10")


@pytest.mark.parametrize("name", ["visits", "value"])
def test_a_column_sorts_as_numbers_in_both_directions(browser, run, name):
    expected = np.sort(run.cells[name])
    for order in (expected, expected[::-1]):
        shown = [float(text.replace(",", "")) for text in sorted_column(browser, name)]
        np.testing.assert_allclose(shown, order, rtol=1e-4)


def test_empty_cells_sort_last_and_a_hidden_value_counts(browser, tmp_path):
    texts = ["–", "1e-05", "−3", "inf", "1,200", "-inf", "30"]
    rows = "".join(f"<tr><td>{text}</td></tr>" for text in texts)
    rows += '<tr><td data-value="2">two</td></tr>'
    table = f'<table class="sortable"><thead><tr><th>x</th></tr></thead>{rows}</table>'
    page = tmp_path / "table.html"
    page.write_text(render("base.html").replace("<main>", f"<main>{table}"), encoding="utf-8")
    browser.get(page.as_uri())
    rising = ["-inf", "−3", "1e-05", "two", "30", "1,200", "inf"]
    assert sorted_column(browser, "x") == [*rising, "–"]
    assert sorted_column(browser, "x") == [*rising[::-1], "–"]


def test_it_fits_the_screen(browser, run):
    for width, columns in (360, 1), (1400, 3):
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        lefts = browser.execute_script("return [...document.images].map(image => image.offsetLeft)")
        assert len(set(lefts)) == columns
