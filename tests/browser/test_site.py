"""Every page of the site, in a real browser."""

import re
import subprocess
import sys
from functools import cache
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from places import CHAPTERS
from playwright.sync_api import Error

PAGES = sorted(path.stem for path in CHAPTERS.iterdir() if path.suffix in (".ipynb", ".md"))
WITH_SLIDERS = {p.stem for p in CHAPTERS.glob("*.ipynb") if "interact(" in p.read_text("utf-8")}

PROSE = """() => {
    const article = document.querySelector('article').cloneNode(true);
    article.querySelectorAll('pre, code, mjx-container, figure, script').forEach(e => e.remove());
    return article.textContent;
}"""
FRAME = """figure => [...figure.querySelectorAll('[data-frame]')].filter(f => f.offsetHeight)
    .map(f => [...f.querySelectorAll('img')].map(i => i.src).join() + f.textContent)"""
MYST = r"\{(?:eq|numref|ref|cite[:\w]*)\}+`|\$\$ *\(eq-|[:`]{3}\{"
LAYOUT = """() => {
    const seen = query => [...document.querySelectorAll(query)].filter(e => e.offsetHeight);
    const box = e => e.getBoundingClientRect(), wide = e => e.scrollWidth > e.clientWidth + 1;
    return {
        page: wide(document.documentElement),
        code: seen('article pre, article .highlight').filter(wide).map(e => e.textContent),
        stacked: seen('figure.catlib img:first-child + img')
            .filter(e => box(e).top !== box(e.previousElementSibling).top).map(e => e.alt),
    };
}"""


@pytest.fixture(scope="module")
def tab(context):
    """One tab for all pages, since opening a tab takes half as long as testing a page in it."""
    return context.new_page()


@cache
def anchors(file):
    return set(re.findall(r'id="([^"]*)"', file.read_text(encoding="utf-8")))


def visit(page, site, name):
    page.goto(f"{site[0]}/chapters/{name}.html")
    page.evaluate(
        "() => window.MathJax?.startup?.promise.then(() => document.fonts.ready).then(() => 0)"
    )


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_whole_offline_and_fits_every_screen(page, site, name):
    visit(page, site, name)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("mjx-merror, article .math:not(:has(mjx-container))").count() == 0
    assert not {"$", "\\", "{"} & set(page.evaluate(PROSE))
    for image in page.eval_on_selector_all(
        "article img", "all => all.map(i => [i.naturalWidth, i.alt])"
    ):
        assert image[0] > 0 and len(image[1]) > 20

    for link in set(page.eval_on_selector_all("a[href]", "all => all.map(a => a.href)")):
        if link.startswith(site[0]):
            parts = urlsplit(link)
            target = site[1].parent / unquote(parts.path[1:])
            assert target.is_file(), link
            if parts.fragment:
                assert unquote(parts.fragment) in anchors(target), link
    if (CHAPTERS / f"{name}.ipynb").exists():
        assert page.locator(f'a[href$="_sources/chapters/{name}.ipynb"]').count() == 1
        assert page.locator(f'a[href$="lite/lab/index.html?path={name}.ipynb"]').is_visible()
        for copy in site[1] / "lite" / "files", site[1] / "_sources" / "chapters":
            assert not re.findall(MYST, (copy / f"{name}.ipynb").read_text(encoding="utf-8"))

    sliders = page.locator("article input[type=range]").all()
    assert sliders or name not in WITH_SLIDERS
    for slider in sliders:
        figure, frames = slider.locator("xpath=ancestor::figure"), []
        for key in ["Home", *["ArrowRight"] * int(slider.get_attribute("max"))]:
            slider.press(key)
            (frame,) = figure.evaluate(FRAME)
            frames.append(frame)
        assert len(set(frames)) == len(frames) > 1
    assert page.faults == []

    page.evaluate("document.querySelectorAll('article details').forEach(d => d.open = true)")
    for width in 390, 1280, 1920:
        page.set_viewport_size({"width": width, "height": 800})
        faults = page.evaluate(LAYOUT)
        assert not faults["page"] and faults["code"] == [], width
        assert faults["stacked"] == [] or width == 390


@pytest.mark.parametrize("width", [390, 1280])
def test_the_explorers_sliders_are_in_view_with_its_last_panel(page, site, width):
    page.set_viewport_size({"width": width, "height": 720})
    visit(page, site, "explorer")
    figure = page.locator("figure:has(.sliders)").first
    last = figure.locator("img:visible").last
    last.evaluate("panel => panel.scrollIntoView({block: 'end', behavior: 'instant'})")
    sliders = figure.locator(".sliders").bounding_box()
    assert 0 <= sliders["y"] < sliders["y"] + sliders["height"] <= last.bounding_box()["y"]


def test_a_download_that_reads_stored_results_runs_outside_the_checkout(site, tmp_path):
    download = site[1] / "_sources" / "chapters" / "benchmarks.ipynb"
    cells = nbformat.read(download, as_version=4).cells
    wheel = re.search(r'pip install "(\S+)\[notebooks\]"', cells[0].source)[1]
    lines = [f"import sys; sys.path.insert(0, {str(site[1] / 'lite' / 'wheels' / wheel)!r})"]
    lines += [cell.source for cell in cells if cell.cell_type == "code"]
    lines += ["assert '.whl' in catlib.__file__"]
    (tmp_path / "chapter.py").write_text("\n".join(lines), encoding="utf-8")
    subprocess.run([sys.executable, "chapter.py"], cwd=tmp_path, check=True)


def test_search_works_offline(page, site):
    page.goto(f"{site[0]}/search.html?q=viscosity")
    page.locator('#search-results a[href*="theory"]').first.wait_for()
    assert page.faults == []


def test_the_sidebar_opens_on_a_phone(page, site):
    visit(page, site, "intro")
    page.locator(".primary-toggle:visible").first.click()
    page.locator(".bd-sidebar-primary").get_by_role("link", name="Exact OU sampling").click()
    page.wait_for_url("**/ou.html")


def test_a_folded_table_opens_and_downloads(page, site):
    visit(page, site, "tail")
    table = page.locator("figure.catlib details").first
    table.get_by_text("Show the table").click()
    with page.expect_download() as caught:
        table.get_by_text("Download as CSV").click()
    assert caught.value.suggested_filename.endswith(".csv")
    lines = caught.value.path().read_text(encoding="utf-8-sig").splitlines()
    assert len(lines) == table.locator("tr").count() > 1


def test_a_request_to_another_host_is_stopped_and_noted(page, site):
    """Under another name our own server is such a host. Every page's test relies on this."""
    address = site[0].replace("127.0.0.1", "localhost") + "/search.html"
    with pytest.raises(Error, match="ERR_NAME_NOT_RESOLVED"):
        page.goto(address)
    assert f"outside request: {address}" in page.faults
