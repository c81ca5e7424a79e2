import csv
import os
import re
import shutil
from contextlib import suppress
from html import unescape

import pytest
import torch
from playwright.sync_api import sync_playwright
from scipy import stats

from botorch_levelset import Categorical, Program, Range, Study
from botorch_levelset.integration import Sample
from botorch_levelset.level_set.sensitivity import correlation_ratios
from botorch_levelset.report import maps, sections, slices, write_report
from botorch_levelset.report.chart import Axis
from botorch_levelset.report.slices import Slices, planes
from botorch_levelset.space import Space
from botorch_levelset.utils.tensors import sobol
from tests.helpers import rand

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium")
NASTY = "</script><img src=x onerror=alert(1)>\"'\x1b"


@pytest.fixture(autouse=True)
def _little_work(monkeypatch):
    monkeypatch.setattr(sections, "STEPS", 2)
    monkeypatch.setattr(maps, "WORK", 0)


def told(bounds, function, count, **options):
    study = Study(bounds, model="KrigingGP", initial_runs=count, seed=0, **options)
    return study.run(function, count, keywords=True, progress=False)


def page_of(study, folder, **options):
    write_report(study, folder / "page.html", **options)
    page = (folder / "page.html").read_text()
    assert "cannot be shown" not in page
    assert not re.search(r"\b(nan|inf)\b", re.sub(r'base64,[^"]*|(?s:<script.*)', "", page))
    return page


def text_of(page):
    return " ".join(unescape(re.sub("(?s)<script.*|<[^>]*>", " ", page)).split())


@pytest.mark.skipif(CHROMIUM is None, reason="It needs chromium on the PATH, or in CHROMIUM.")
def test_the_page_in_a_browser(tmp_path, monkeypatch):
    def wait(a, n, c, d, **kind):
        if a < 0.03:
            raise ValueError(NASTY)
        return 8 * a + n + 2 * (kind[NASTY] != "plain") + c + d / 2

    bounds = {"c": (0, 1), "a": (0, 1), NASTY: Categorical(["plain", NASTY]), "d": (0, 1)}
    monkeypatch.setattr(maps, "WORK", 1e12)
    monkeypatch.setattr(slices, "MOST_SLICES", 9)
    study = told(bounds | {"n": Range(1, 5, integer=True)}, wait, 40, target="wait <= 8")
    page_of(study, tmp_path, details=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page, events = browser.new_context(offline=True).new_page(), []
        for kind in ("request", "console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.goto((tmp_path / "page.html").as_uri())

        def edge_at(n):
            """Return where the blue ends in the row of that value, as a share of the width."""
            return (
                page.evaluate(
                    """([x, y]) => {
                    const set = document.querySelector("#set g[data-setting]:not(.off) .set");
                    return x.filter((each) => set.isPointInFill(new DOMPoint(each, y))).length;
                }""",
                    [[76 + 560 * (k + 0.5) / 200 for k in range(200)], 372 - 360 * (n - 0.5) / 5],
                )
                / 200
            )

        assert re.findall(r"[\d.]+%", page.inner_text(".answer")) == re.findall(
            r"[\d.]+%", str(study).splitlines()[0]
        )
        assert "1 run(s) have failed" in page.inner_text(".warning")
        assert page.locator("#inputs tr > th:first-child").all_inner_texts()[1:3] == ["a", "n"]
        assert [edge_at(1), edge_at(4)] == pytest.approx([6.25 / 8, 3.25 / 8], abs=0.01)
        assert re.search(r"4\s+Up to 0.406", page.inner_text("#crossings"))

        first = page.locator(".map").first
        kind, (c, d) = first.locator(".sliders select"), first.get_by_role("slider").all()
        marked = first.locator(".dots > :not(.off)").all_text_contents()
        assert marked
        assert all("= plain" in each for each in marked)
        kind.press("End")
        c.press("End")
        assert kind.locator(":checked").text_content() == NASTY[:-1] + r"\x1b"
        assert first.locator("output").all_inner_texts() == ["1", "0.5"]
        assert edge_at(1) == pytest.approx(3.75 / 8, abs=0.01)
        assert not any(
            "= plain" in each for each in first.locator(".dots > :not(.off)").all_text_contents()
        )
        d.press("Home")  # The page has no slice for that combination.
        assert [kind.input_value(), *first.locator("output").all_inner_texts()] == ["0", "0.5", "0"]
        assert edge_at(1) == pytest.approx(6.5 / 8, abs=0.01)

        page.click("#failures summary")
        assert "ValueError: </script><img" in page.inner_text("#failures pre")
        assert page.locator("#runs .scroll tr").count() == 41
        assert page.locator("img").count() == 0
        page.set_viewport_size({"width": 380, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == 380
        assert [each.url for each in events] == [page.url]


@pytest.fixture
def browser():
    if CHROMIUM is None:
        pytest.skip("It needs chromium on the PATH, or in CHROMIUM.")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert not errors


def test_the_reader_asks_about_a_point_of_their_own(browser, tmp_path):
    def beam(a, b, c):
        return {"stress": 10 * a * a + b + c, "mass": 3 * b + a, "note": "=1+1"}

    bounds = dict.fromkeys("abc", (0, 1))
    study = told(bounds, beam, 30, target="stress <= 5 and mass <= 2", maximize="a + b")
    page_of(study, tmp_path, at={"c": 0.37}, title=NASTY, units={"stress": "<MPa>"}, details=True)
    page = browser
    page.goto((tmp_path / "page.html").as_uri())
    assert page.inner_text("h1").startswith("</script><img")
    assert page.inner_text(".answer") == str(study.best())
    shown = page.locator(".map:visible")
    assert shown.locator(".dots .best").count() == 1

    def asked(*values):
        for field, value in zip(shown.locator(".point input").all(), values, strict=True):
            field.fill(str(value))
        return shown.locator(".reading").inner_text()

    assert shown.locator(".reading").inner_text().startswith(("Inside", "Outside"))  # It is exact.
    for a, b, side, limit in [
        (0.11, 0.21, "Inside", ""),
        (0.83, 0.13, "Outside", "stress <= 5"),
        (0.2, 0.9, "Outside", "mass <= 2"),
    ]:
        text = asked(a, b)
        assert text.startswith(side)
        assert f"binds: {limit}" in text
        lower, upper = re.search(
            r"stress: \S+ <MPa> \(95% interval: (\S+) to (\S+)\)", text
        ).groups()
        assert float(lower) <= beam(a, b, 0.37)["stress"] <= float(upper) < float(lower) + 0.1
    assert asked(0.2, 0.601).startswith("Too near the edge")
    assert asked(1.2, 0.5) == "Give a one of its values from 0 to 1."

    page.get_by_label("Axes").press("End")
    assert shown.locator(".point span").all_inner_texts() == ["b", "c"]
    page.set_viewport_size({"width": 380, "height": 800})
    mark = shown.locator(".dots > :is(.met, .missed):not(.off)").first
    mark.click(force=True)
    id = page.locator("#runs .chosen td").first.inner_text()
    assert f"Run {id}: " in shown.locator(".reading").inner_text()
    assert shown.locator("svg text").first.bounding_box()["height"] >= 11

    page.get_by_role("button", name="mass").press("Enter")
    column = page.locator("#runs thead th").all_inner_texts().index("mass") + 1
    masses = [*map(float, page.locator(f"#runs .scroll td:nth-child({column})").all_inner_texts())]
    assert masses == sorted(masses)
    with page.expect_download() as download:
        page.get_by_text("Download them all").press("Enter")
    rows = [*csv.DictReader(download.value.path().read_text().splitlines())]
    assert [float(row["mass"]) for row in rows] == study.history()["mass"]
    assert rows[0]["note"] == "'=1+1"
    page.emulate_media(media="print")
    assert shown.count() == 3


def test_a_band_between_two_grid_lines_is_not_called_outside(browser, tmp_path):
    study = told(dict.fromkeys("ab", (0, 1)), lambda a, b: a, 12, target="0.51 <= y <= 0.52")
    page_of(study, tmp_path)
    browser.goto((tmp_path / "page.html").as_uri())
    for a, start in (("0.515", "Too near"), ("0.8", "Outside"), ("0.2", "Outside")):
        browser.locator(".point input").first.fill(a)
        assert browser.inner_text(".reading").startswith(start)


def test_bad_options_are_refused(tmp_path):
    study = told({"x": (0, 1), "n": Range(1, 4, integer=True)}, lambda x, n: x, 6, threshold=0.5)
    for options, message in [
        ({"at": {"z": 1}}, "no input 'z'"),
        ({"at": {"x": 2}}, "from 0 to 1"),
        ({"at": {"n": 1.5}}, "cannot be 1.5"),
        ({"units": {"z": "m"}}, "unit for 'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_report(study, tmp_path / "page.html", **options)


def test_a_study_with_no_answer(tmp_path):
    study = Study({"x": (0, 1)}, 0.5, path=tmp_path / "beam.db")
    study.fail(study.ask(), "No licence.")
    text = text_of(page_of(study, tmp_path))
    assert all(each in text for each in ("beam", "no answer yet", "No licence."))
    with pytest.raises(ValueError, match="own file"):
        write_report(study, tmp_path / "beam.db")


@pytest.mark.parametrize("works", [True, False])
def test_the_page_holds_no_path_and_no_output_of_a_run_unless_asked(works, tmp_path):
    script = """echo TOKEN >&2; case {id} in 1) exit 3;; 2) echo TOKEN;; 3) kill -SEGV $$;;
        *) echo '{"y": {x}, "log": "TOKEN", "list": ["TOKEN"], "cost": 77.125}';; esac"""
    meshes = Categorical([str(tmp_path / "a.msh"), r"C:\Users\Jo Doe\b.msh"])
    study = Study({"x": (0, 1), "mesh": meshes}, 0.5, model="KrigingGP", path=tmp_path / "s.db")
    program = Program(["sh", "-c", script, "{mesh}"], folder=tmp_path)
    with suppress(RuntimeError):
        study.run(program, 12 if works else 1, progress=False)
    with suppress(RuntimeError):
        study.run(lambda x: {}["TOKEN"], 13 if works else 2, progress=False)
    study.fail(study.ask(), f"No licence in {tmp_path}/key.\nTOKEN")
    page = page_of(study, tmp_path)
    assert not re.search(f"TOKEN|{tmp_path.parent.name}|Users|Doe|Traceback", page)
    causes = ["exit code 3", "KeyError", "No licence in …/key", "…/a.msh"]
    assert all(each in page for each in causes + ["Segmentation fault", "77.125"] * works)
    write_report(study, tmp_path / "all.html", details=True)
    assert all(each in (tmp_path / "all.html").read_text() for each in ("TOKEN", str(tmp_path)))


def test_a_surface_over_decades(tmp_path):
    study = told({"a": (0, 1), "b": (0, 1)}, lambda a, b: 1 + 999 * a**4 + b, 20)
    text = text_of(page_of(study, tmp_path))
    assert "10 to 20" in text or "10 to 100" in text
    assert "Crossings" not in text


def test_a_line(tmp_path):
    study = told({"x": Range(2000, 2001, log=True)}, lambda x: x, 8, threshold=2000.25)
    (found,) = re.findall(r"From ([\d.]+) ", text_of(page_of(study, tmp_path)))
    assert float(found) == pytest.approx(2000.25, abs=0.002)


def test_labels_with_a_threshold_of_zero_are_marked_by_their_side(tmp_path):
    study = Study({"x": (0, 1)}, 0, model="ProbitGP", seed=0)
    page = page_of(study.run(lambda x: x > 0.5, 10, progress=False), tmp_path)
    marks = re.findall(r'class="(met|missed)".*y = (\d)<', page)
    assert sorted(marks) == [("met", "1")] * 5 + [("missed", "0")] * 5


def test_the_share_that_a_skewed_input_explains():
    """``Var a / Var (a + b)``, with a lognormal and a uniform."""
    U, space = sobol(2**14, rand(2), 0), Space.of({"a": (0, 1), "b": (0, 1)})
    X = torch.stack([torch.special.ndtri(U[:, 0]).exp(), U[:, 1]], dim=-1)
    ratios = correlation_ratios(X @ X.new_tensor([1, 5]), Sample(X, 1 + 0 * U[:, 0]), space)
    parts = X.var(0) * X.new_tensor([1, 25])
    assert ratios.tolist() == pytest.approx((parts / parts.sum()).tolist(), abs=0.005)


def test_a_rare_event_is_shown_where_it_is_likeliest(tmp_path):
    laws = {name: stats.norm() for name in "abc"}
    study = told(None, lambda a, b, c: 3 * a + 2 * b + c, 16, threshold=14, distribution=laws)
    text = text_of(page_of(study, tmp_path))
    assert re.search(r"Here c = (1|0\.9\d|1\.0\d)\. ", text)
    assert re.search(r"The chance that the mean output is at least 14 is \S+ \(95%", text)
    assert re.search(r"The design point: .* a (3|2\.99|3\.00)\d* b ", text)
    assert re.search(r"a 6[45]% b 2[89]% c 7%", text)


def test_tied_inputs_and_two_outputs(tmp_path):
    """In a mixture of three, one fraction explains a quarter of another's variance."""
    options = {"target": "u <= 0.5 and v >= 0.2", "constraints": ["a + b + c == 1"]}
    study = told(dict.fromkeys("abc", (0, 1)), lambda a, b, c: {"u": a, "v": b}, 12, **options)
    text = text_of(page_of(study, tmp_path))
    first = text[text.index("For the mean u") : text.index("For the mean v")]
    shares = {name: int(share) for name, share in re.findall(r"\b([abc]) (\d+)%", first)}
    assert shares == pytest.approx({"a": 99, "b": 25, "c": 25}, abs=2)
    assert "Ruled out by the constraints" in text


def test_choices_alone_that_were_never_run_twice(tmp_path):
    bounds = {"p": Categorical(["x", "y", "z"]), "q": Categorical([1, 5])}
    text = text_of(page_of(told(bounds, lambda p, q: q + (p == "x"), 6, threshold=3), tmp_path))
    assert "No input has an order" in text
    assert "No input has been run twice" in text


def test_a_part_that_fails_says_why(tmp_path):
    write_report(told({"x": (0, 1)}, lambda x: 2.0, 4), tmp_path / "page.html")
    text = text_of((tmp_path / "page.html").read_text())
    assert "This cannot be shown. 'y' is the same in every run" in text
    assert text.count("cannot be shown") == 1


def test_every_slider_has_slices_however_many_inputs():
    base, *others = planes(Space.of(dict.fromkeys(range(40), (0, 1))), range(40), 33, among=4)
    found = Slices.of(base, range(40), (), 1e5, most=24)
    assert (len(others), len(found.sliders), found.joint) == (5, 24, 3)
    assert len({*found.settings}) == 27 + 2 * 21


@pytest.mark.parametrize("power", [-200, -7, 0, 3, 200])
def test_an_axis_holds_its_values_and_has_distinct_ticks(power):
    for values in (
        rand(9) - 0.5,
        1e3 + rand(9),
        10 ** (9 * rand(9)),
        torch.ones(2),
        torch.zeros(2),
    ):
        values = (values.double() * 10.0**power).tolist()
        axis = Axis.over("", values)
        assert 2 <= len({text for _, text in axis.ticks}) == len(axis.ticks) <= 12
        shares = axis.shares(values + [value for value, _ in axis.ticks])
        assert -1e-6 < shares.min() <= shares.max() < 1 + 1e-6


@pytest.mark.parametrize("bounds", [{"a": (0, 1)}, {"a": (0, 1), "b": (0, 1)}])
def test_unknown_places_and_infinite_results_are_shown(bounds, tmp_path):
    def simulate(a, b=0.0):
        return None if a > 0.7 else float("inf") if a < 0.1 else 1 - a

    write_report(told(bounds, simulate, 30, threshold=0.6), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "cannot be shown" not in page
    assert re.search(r'<path class="unknown" d="M\d', page)
    assert not re.search(r'(d|transform)="[^"]*(nan|inf)', page)
    assert page.count('<path class="met" transform') == 12  # a < 0.4, infinite ones included
    assert "y = inf" in page
