"""Headless Chromium, from the PATH, through Playwright."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.processes import DEADLINE, missing

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost, EXCLUDE *.localhost",
    # The first three halve the cost of a new profile. The rest are Playwright's own, which this replaces.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,SpareRendererForSitePerProcess,"
    "DestroyProfileOnBrowserClose,HttpsUpgrades,MediaRouter,NetworkTimeServiceQuerying,OptimizationHints,"
    "PaintHolding,PreconnectToSearch",
]


@contextmanager
def running_browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or missing("Chromium")
    expect.set_options(timeout=DEADLINE * 1000 / 3)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS, timeout=DEADLINE * 1000)
        yield browser
        browser.close()


@contextmanager
def watched_page(browser, **options):
    """A page in a fresh profile. It must open no dialog, break no policy and load nothing from elsewhere."""
    faults = []
    local = ("http://127.0.0.1:", "https://127.0.0.1:", "http://localhost:", "data:", "blob:")
    with browser.new_context(**options) as context:
        context.set_default_timeout(DEADLINE * 1000)
        page = context.new_page()
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(local) or faults.append(request.url))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        yield page
    assert not faults


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= document.documentElement.clientWidth")


def tab_to(page, control):
    """Press Tab until a control has the focus, as someone without a mouse would."""
    element = control.element_handle()
    for _ in range(200):
        if element.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"The keyboard cannot reach {control}.")


def press_by_keyboard(page, *names):
    """Follow the links or press the buttons that have these names, each on the page that the last loaded."""
    for name in names:
        tab_to(
            page,
            page.get_by_role("link", name=name, exact=True).or_(
                page.get_by_role("button", name=name, exact=True)
            ),
        )
        with page.expect_navigation():
            page.keyboard.press("Enter")
