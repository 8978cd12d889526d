"""axe-core over every page, in light mode on a desktop and in dark mode on a phone."""

from urllib.parse import urlsplit

from axe_playwright_python.sync_playwright import Axe

from icat_admin.web.routes.pages import routes
from tests.icat_admin.web.sample import DESKTOP, PHONE, Sample, chromium, served, tour
from tests.icat_admin.web.test_browser import FIND_FLAWS

DOWNLOADS = {"/export", "/package/evidence", "/peers/card"}


def serious_violations(page):
    found = Axe().run(page).response["violations"]
    return [
        f"{one['id']}: {node['html'][:120]}"
        for one in found
        if one["impact"] in ("serious", "critical")
        for node in one["nodes"]
    ]


def test_no_page_has_a_serious_violation_or_scrolls_sideways(tmp_path):
    sample, flaws, visited = Sample(tmp_path), [], set()
    with chromium() as browser, served(sample.home) as url:
        for name, page in tour(browser, sample, url):
            visited.add(urlsplit(page.url).path)
            for scheme, size in (("light", DESKTOP), ("dark", PHONE)):
                page.set_viewport_size(size)
                page.emulate_media(color_scheme=scheme)
                found = [*serious_violations(page), *page.evaluate(FIND_FLAWS)]
                flaws += [f"{name}, {scheme}: {one}" for one in found]
        page = browser.new_page()
        page.set_content("<p style='color: #eee'>Too pale to read.</p>")
        assert any(one.startswith("color-contrast") for one in serious_violations(page))
    assert not flaws, "\n".join(flaws)
    assert {one.path for one in routes(sample.home) if "GET" in one.methods} - visited == DOWNLOADS
