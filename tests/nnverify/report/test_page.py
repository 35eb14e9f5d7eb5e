"""The report's files, and the page in a real browser."""

import base64
import dataclasses
import io

import matplotlib
import numpy as np
import pytest
from PIL import Image

import nnverify as nv
from nnverify.model.wording import verdict_sentence
from nnverify.report import write_report
from tests.support.browser import chromium
from tests.support.painted import painted

NAME = "<script>document.title='x'</script></title><img src=//:0> $name $\\frac$ & é"
DECODED = "Promise.all([...document.images].map(image => image.decode()))"


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    result = painted(3, name=NAME, sources={"<b>p.toml": "ab" * 32})
    result = dataclasses.replace(result, stopped="</dd><i>", settings={"time_limit": 7.5})
    return result, write_report(result, tmp_path_factory.mktemp("report") / "new folder")


def set_control(tab, name, change, event):
    control = f"document.getElementById('{name}')"
    tab.evaluate(f"{control}.{change}; {control}.dispatchEvent(new Event('{event}'))")


def colour_on_screen(tab, x, y):
    """The colour shown at a point of the upper bound's map, which spans [-4, 4] on both axes."""
    tab.evaluate(f"document.getElementById('map').scrollIntoView(); {DECODED}")
    box = tab.evaluate("document.querySelector('.frame').getBoundingClientRect().toJSON()")
    screen = Image.open(io.BytesIO(base64.b64decode(tab.call("Page.captureScreenshot")["data"])))
    place = box["x"] + box["width"] * (x + 4) / 8, box["y"] + box["height"] * (4 - y) / 8
    red, _, blue = screen.convert("RGB").getpixel(place)
    return "orange" if red > blue + 30 else "blue" if blue > red + 15 else "neither"


def test_the_page_is_quiet_offline_and_shows_text_as_text(tab, report, tmp_path):
    result, page = report
    alone = tmp_path / "index.html"
    alone.write_bytes(page.read_bytes())
    tab.open(alone)
    tab.evaluate(DECODED)
    assert tab.evaluate("document.querySelector('h1').textContent") == NAME
    assert tab.evaluate("document.title") == f"{NAME}: {result.verdict}"
    text = tab.evaluate("document.body.innerText")
    for expected in (verdict_sentence(result), "<b>p.toml", "ab" * 32, "</dd><i>", "7.5"):
        assert expected in text
    assert tab.complaints() == []
    assert tab.requests() == [alone.as_uri()]


def test_the_browser_would_notice_an_error_and_a_request(tab, tmp_path):
    (tmp_path / "bad.html").write_text("<img src='absent.png'><script>undefined()</script>")
    tab.open(tmp_path / "bad.html")
    assert tab.seen("Runtime.exceptionThrown") and len(tab.requests()) == 2


def test_the_slider_and_the_slices_change_the_map(tab, report):
    tab.open(report[1])
    # With x2 = 0.5 the bound is k 10^(x0 / 2 - 2.5): at x0 = 1.9 it passes 0.05 from k = 2 on.
    assert [colour_on_screen(tab, x, 0) for x in (1.0, 1.9)] == ["blue", "orange"]
    set_control(tab, "horizon", "value = 1", "input")
    assert [colour_on_screen(tab, x, 0) for x in (1.9, 2.8)] == ["blue", "orange"]
    assert tab.evaluate("document.getElementById('steps').textContent") == "1 step"
    assert tab.evaluate("document.getElementById('upper').textContent") == "0.00563"  # 0.005623
    set_control(tab, "slice", "selectedIndex = 1", "change")
    assert [colour_on_screen(tab, 0, y) for y in (-3, 3)] == ["blue", "orange"]
    assert tab.complaints() == []


def test_the_figures_are_files_too(report):
    folder = report[1].parent
    pictures = {path.name for path in folder.iterdir()} - {"index.html", "failure.csv"}
    assert {"bounds.png", "regions.png", "horizon.png", "trajectories.png", "states.png"} < pictures
    assert "bounds-x0-x2.png" in pictures
    for name in pictures:
        assert np.asarray(Image.open(folder / name).convert("L")).std() > 10


UNUSUAL = {
    "a line": lambda: painted(1),
    "eight dimensions": lambda: painted(8, horizon=1),
    "no initial set": lambda: painted(initial=None, kind="reach-avoid", threshold=1e-30),
    "no bounds yet": lambda: painted(bounds=(), threshold=0),
    "no steps": lambda: painted(horizon=0, threshold=1, initial=nv.Shape.box([[0, 0], [1, 1]])),
    "no safe state": lambda: painted(obstacles=[nv.Shape.box([[-5, 5]] * 2)], initial=None),
    "a start outside": lambda: painted(initial=nv.Shape.halfspaces([[-1, 0]], [-9])),
    "a long horizon": lambda: painted(1, horizon=100_000),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", UNUSUAL)
def test_unusual_results(case, tmp_path):
    result = UNUSUAL[case]()
    with matplotlib.rc_context({"text.usetex": True, "image.origin": "lower"}):
        text = write_report(result, tmp_path, case != "a long horizon").read_text("utf-8")
        assert matplotlib.rcParams["text.usetex"]
    assert verdict_sentence(result) in text and "unfinished" in text
    assert len(text) < 3e6


def test_an_unwritable_folder_gives_a_clear_error(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(nv.InputError, match=r"taken.*cannot be written"):
        write_report(painted(1, horizon=1), tmp_path / "taken")
    assert (tmp_path / "taken").read_text() == "mine"


def test_a_new_report_leaves_no_slice_of_an_earlier_one(tmp_path):
    for name in ("bounds-x2-x3.png", "regions-x2-x3.png", "bounds-mine.png"):
        (tmp_path / name).touch()
    write_report(painted(horizon=1), tmp_path)
    assert [path.name for path in tmp_path.glob("*-*")] == ["bounds-mine.png"]
