"""The pages that complete a file and keep stored targets, in headless Chromium."""

import re
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from tests.support.browser import fits_its_window

MARKUP = "<img src=x onerror=alert(1)>\"'&amp;"
ROWS = (MARKUP, "$\\frac{$", *(f"day {day}" for day in range(28)))
COLUMNS = tuple(f"hour {hour}" for hour in range(20))


@pytest.fixture(scope="module")
def study(coordinator, case):
    summaries = [replace(summary, row_labels=ROWS, column_labels=COLUMNS) for summary in case.summaries]
    return coordinator.study(summaries, name="<b>soil & water?")


@pytest.fixture
def frame(case):
    return pd.DataFrame(case.target, ROWS, COLUMNS).round(3)


def visit(page, study, path):
    page.goto(study.coordinator.url)
    page.get_by_label("Token").fill(study.token("reader", "analyst"))
    page.get_by_role("button", name="Sign in").click()
    page.locator(f"a[href$='/{path}']").first.click()


def upload(page, button, text, name="target.csv"):
    page.locator("[name=file]").set_input_files(
        {"name": name, "mimeType": "text/csv", "buffer": text.encode()}
    )
    page.get_by_role("button", name=button, exact=True).click()


def downloaded(page, link):
    with page.expect_download() as download:
        page.get_by_role("link", name=link).click()
    return download.value


def test_an_error_shows_the_field_that_cures_it_and_the_file_comes_back(page, study, frame):
    visit(page, study, "complete")
    broken = frame.astype(object)
    broken.iloc[0, 5], frame.iloc[0, 5] = "oops", np.nan
    upload(page, "Complete", broken.to_csv())
    expect(page.get_by_role("alert")).to_contain_text(re.compile("oops.*<img src=x.*hour 5.*“Missing”"))
    assert "--" not in page.get_by_role("alert").inner_text()
    expect(page.get_by_label("Delimiter")).to_be_hidden()

    page.locator("#cure [name=missing]").fill("oops")
    page.get_by_label("A file of intervals").select_option("90%")
    page.get_by_label("Imputations").select_option("5")
    page.get_by_label("A report with diagnostics").select_option("true")
    upload(page, "Complete", broken.to_csv(), '"><b>.csv')
    expect(page.get_by_role("status")).to_contain_text("The sites helped")
    page.set_viewport_size({"width": 340, "height": 700})
    assert fits_its_window(page)
    expect(page.locator("img.picture")).not_to_have_js_property("naturalWidth", 0)
    assert page.locator("img, b").count() == 1
    result = downloaded(page, "Download the result")
    assert result.suggested_filename.endswith(".completed.csv")
    filled = pd.read_csv(result.path(), index_col=0)
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    assert np.isfinite(filled.to_numpy()).all()
    expect(page.get_by_role("link", name="Download the intervals")).to_be_visible()
    with zipfile.ZipFile(downloaded(page, "Download the imputations").path()) as copies:
        assert len(copies.namelist()) == 5
    assert "drawn from the model was 5" in downloaded(page, "Download the report").path().read_text()


def test_a_target_is_stored_corrected_completed_and_deleted(page, study, frame):
    visit(page, study, "targets")
    frame.iloc[0, :2] = 1200, 3400
    page.get_by_label("Target").first.fill("<b>mine?")
    upload(page, "Store", frame.to_csv())
    expect(page.get_by_role("status")).to_contain_text(f"Stored {frame.count().sum()} values")
    upload(page, "Store", frame[-1:].to_csv())
    expect(page.locator(".notice.warn")).to_contain_text("“Replace” set to “Yes”")

    first = page.locator("#values tbody tr").first
    first.get_by_role("textbox").fill("1,2")
    first.get_by_role("button", name="Correct").click()
    expect(page.get_by_role("alert")).to_contain_text("'1,2'")
    first.get_by_role("textbox").fill("1.2")
    first.get_by_role("button", name="Correct").click()
    expect(page.get_by_role("status")).to_contain_text("Stored 1 value in the place of 1")
    expect(first.get_by_role("textbox")).to_have_value("3400")
    first.get_by_role("button", name="Remove").click()
    page.get_by_role("button", name="Remove the value").click()
    expect(page.get_by_role("status")).to_contain_text("Removed 1 value")
    for column, outcome in ((COLUMNS[0], "already has a value"), (COLUMNS[1], "Stored 1 value")):
        page.get_by_label("In column").fill(column)
        page.get_by_label("New value").fill("0.5")
        page.get_by_role("button", name="Enter").click()
        expect(page.locator("main")).to_contain_text(outcome)
    page.set_viewport_size({"width": 340, "height": 700})
    assert fits_its_window(page)
    assert page.locator("img, b").count() == 0

    page.get_by_role("button", name="Complete").click()
    filled = pd.read_csv(downloaded(page, "Download the result").path(), index_col=0)
    assert filled.iloc[0, 0] == 1.2
    assert filled.iloc[0, 1] == 0.5
    page.get_by_role("link", name="Delete").click()
    page.get_by_role("button", name="Delete the target").click()
    page.get_by_role("heading", name="Stored targets").wait_for()
    assert study.client("reader").targets(study.name) == []
