"""The page of HTML."""

import base64
import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

import jaxsurv as js
from jaxsurv._cli import main
from tests import cases
from tests.results.summary.test_presentation import Page

TAGS = {"html", "meta", "style", "title", "h1", "h2", "h3", "p", "code", "div", "footer", "img"}
TAGS |= {"strong", "span", "table", "thead", "tbody", "tr", "th", "td"}


def read(path):
    source = path.read_text("utf-8")
    page = Page(source)
    assert page.tags <= TAGS and not re.search(r'href=|url\(|src="(?!data:)', source)
    pictures = [base64.b64decode(x) for x in re.findall(r'base64,([^"]*)', source)]
    assert all(ElementTree.fromstring(x).tag.endswith("svg") for x in pictures)
    return "".join(page.pieces), len(pictures)


def test_a_loaded_fit_has_a_whole_report_in_which_names_stay_text(table, tmp_path):
    name = '</title><script>"$a$--><b>'
    rows = table.assign(**{name: table["site"] + name})
    fit = js.fit(f"Surv(time, died) ~ `{name}` + s(w, df=4)", rows)
    fit.save(tmp_path / "fit", rows=True)
    js.load(tmp_path / "fit").report(tmp_path / "page.html")
    text, pictures = read(tmp_path / "page.html")
    assert pictures == 6 and "Not shown" not in text and not plt.get_fignums()
    for part in (f"north{name}", js.__version__, f"{fit.concordance()['estimate']:.4f}"):
        assert part in text


def test_what_has_no_meaning_is_replaced_by_the_reason(tmp_path):
    fit = js.load(cases.SAMPLES / "fit-v1-response.jaxsurv", response=cases.ImperfectTest())
    fit.report(tmp_path / "page.html")
    text, pictures = read(tmp_path / "page.html")
    assert pictures == 2 and text.count("which your own response does not give") == 4
    with pytest.raises(js.DataError, match="nowhere"):
        fit.report(tmp_path / "page.html", by="nowhere")


def test_the_command_writes_the_report(table, tmp_path):
    table.to_csv(tmp_path / "rows.csv")
    formula, page = "Surv(time, died) ~ strata(arm)", tmp_path / "page.html"
    words = ["fit", tmp_path / "rows.csv", formula, "--baseline", "step", "--report", page]
    assert main(list(map(str, words))) == 0
    text, pictures = read(page)
    p = js.logrank_test("Surv(time, died) ~ arm", table)["p"].item()
    assert pictures == 2 and "Kaplan-Meier estimate" in text and f"{p:.4f}" in text


def data_picture(fit, tmp_path, monkeypatch):
    """The axes of a report's first picture."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda x, *a, **k: (figures.append(x), save(x, *a, **k)))
    fit.report(tmp_path / "page.html")
    return figures[0].axes[0]


@pytest.mark.filterwarnings("ignore::jaxsurv.FitWarning")
def test_a_start_stop_table_is_drawn_with_each_subjects_whole_follow_up(tmp_path, monkeypatch):
    rows = {"id": [1, 1, 2, 3, 3, 4], "start": [0, 2, 0, 1, 3, 0], "stop": [2, 5, 4, 3, 9, 7]}
    rows |= {"event": [0, 1, 1, 0, 0, 1], "dose": [0, 1, 0, 0, 1, 0]}
    formula = "Surv(stop, event, entry=start) ~ dose"
    fit = js.fit(formula, rows, "exponential", subject="id", since="start")
    ax = data_picture(fit, tmp_path, monkeypatch)
    followed = [tuple(segment[:, 0]) for segment in ax.collections[0].get_segments()]
    assert followed == [(0, 4), (0, 5), (0, 7), (1, 9)]
    assert [line.get_xdata().tolist() for line in ax.lines] == [[4, 5, 7], [9]]


def test_counts_are_drawn_by_their_weights(tmp_path, monkeypatch):
    rows = {"left": [0, 1, 2], "right": [1, 2, None], "people": [100, 300, 1600]}
    fit = js.fit("Interval(left, right) ~ 1", rows, "weibull", weights="people")
    ax = data_picture(fit, tmp_path, monkeypatch)
    ends = [segment[1, 0] for segment in ax.collections[0].get_segments()]
    assert ends == [0] * 10 + [1] * 30 + [2] * 160
    assert ax.get_ylabel() == "200 lines for a total weight of 2,000"
