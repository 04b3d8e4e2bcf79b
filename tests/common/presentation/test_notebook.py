import re
from html import unescape

import pandas as pd
import pytest

import subspan
from tests.support.planted import planted

MARKUP = "<script>alert('$1 & $2')</script>"


@pytest.fixture(scope="module")
def shown():
    study = planted(0, sites=3, seen=0.6)
    study.target[0, :2] = 1.234567, float("nan")
    columns = [MARKUP, *(f"c{k}" for k in range(19))]
    summaries = [subspan.summarize(pd.DataFrame(site, columns=columns)) for site in study.sites]
    representation = subspan.integrate(dict(zip([MARKUP, "b", "c"], summaries, strict=True)))
    result = subspan.complete(pd.DataFrame(study.target, columns=columns), representation)
    report = result.report.model_copy(update={"warnings": [MARKUP]})
    return {"result": result, "report": report, "summary": summaries[0], "representation": representation}


@pytest.mark.parametrize("name", ["result", "report", "summary", "representation"])
def test_users_text_stays_text(shown, name):
    html = shown[name]._repr_html_()
    assert "<script" not in html
    assert MARKUP in unescape(html)


def test_a_result_shows_its_first_cells_with_the_fills_marked_and_its_verdict(shown):
    result = shown["result"]
    html = result._repr_html_()
    first, second = re.findall("<td>(.*?)</td>", html)[:2]
    assert first == "1.234567"
    assert re.fullmatch(f'<span style=".*">{result.filled.iloc[0, 1]:.4g}</span>', second)
    assert result.report.verdict in unescape(html)
