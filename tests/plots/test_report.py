"""The page of HTML."""

import base64
import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest

import jaxsurv as js
from jaxsurv._cli import main
from tests import cases
from tests.results.test_presentation import Page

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
