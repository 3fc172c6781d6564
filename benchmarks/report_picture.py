"""Draws the first screen of the tutorial's report. It needs Chromium.

python -m tests.pages docs/tutorial.md FOLDER
python benchmarks/report_picture.py FOLDER/report.html docs/report.png
"""

import argparse
import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", type=Path)
    parser.add_argument("picture", type=Path)
    options = parser.parse_args()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        page.goto(options.report.resolve().as_uri())
        page.wait_for_selector(".plot .point")
        page.screenshot(path=options.picture)


if __name__ == "__main__":
    main()
