import base64
import io
from html.parser import HTMLParser

import matplotlib.image
import numpy as np
import pytest

from difphys.plot import new_figure, set_labels
from difphys.report._convergence import convergence_section
from difphys.report._numbers import with_error
from difphys.report._page import Page, Section, Table

TEXT = '<b>&"x" $\\nonsense$ {{ 1 }} 核'


class Parsed(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def page():
    figure = new_figure(2, 1)
    set_labels(figure.subplots(), TEXT, TEXT, TEXT)
    table = Table([TEXT], [[TEXT], ["plain"]], TEXT, muted={1})
    section = Section(TEXT, TEXT, {TEXT: figure})
    return Parsed(Page(TEXT, False, TEXT, table, [TEXT], [section], {"file": TEXT}).render())


def test_text_stays_text_everywhere(page):
    assert page.texts.count(TEXT) == 10
    assert [attributes["alt"] for tag, attributes in page.tags if tag == "img"] == [TEXT]


def test_everything_is_embedded(page):
    links = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert all(link.startswith("data:") for link in links)
    picture = matplotlib.image.imread(io.BytesIO(base64.b64decode(links[-1].partition(",")[2])))
    assert picture.shape[1] == 2 * picture.shape[0]


def test_the_verdict_and_doubtful_rows_are_marked(page):
    assert ("p", {"class": "verdict failed"}) in page.tags
    assert [a.get("class") for tag, a in page.tags if tag == "tr"] == [None, None, "muted"]


@pytest.mark.parametrize(
    ("objectives", "scale"), [([9, 1e-3], "log"), ([9, 0], "linear"), ([2, -5], "linear")]
)
def test_convergence_is_logarithmic_only_where_every_point_shows(objectives, scale):
    history = [
        {"step": k, "objective": v, "gradient_norm": np.nan} for k, v in enumerate(objectives)
    ]
    (figure,) = convergence_section(history).figures.values()
    assert figure.axes[0].get_yscale() == scale


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (14.9853, 0.0461, "14.985 ± 0.046"),
        (0.14, 0.000996, "0.1400 ± 0.0010"),
        (12345.6, 234, "12350 ± 230"),
        (5.0000001, 3.2e-9, "5.00000 ± 3.2e-09"),
        (10.3, 1030, "10 ± 1e+03"),
        (3.1416e-9, 2.5e-11, "3.142e-09 ± 2.5e-11"),
        (0, 1.5, "0.0 ± 1.5"),
        (30, 0, "30"),
        (10, np.nan, "10"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert with_error(value, error) == text
