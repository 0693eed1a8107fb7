import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.console.browsing import WIDE, Person
from tests.harness import live_server

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with live_server(tmp_path_factory.mktemp("console") / "vault") as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not installed")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield chromium
        chromium.close()


@pytest.fixture
def visit(browser, server):
    """Gives a person with a browser of their own, and fails the test if any of their pages had a fault."""
    people = []

    def arrive(token=None, **options):
        people.append(person := Person(browser.new_context(viewport=WIDE, **options), server.url))
        if token:
            person.sign_in(token)
        return person

    yield arrive
    for person in people:
        person.page.context.close()
    assert [fault for person in people for fault in person.faults] == []
