import pytest

from support.browser import find_chromium, start_browser


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not find_chromium():
        pytest.skip("needs Chromium on the PATH")
    with start_browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser
