"""The check that each command's test applies to its report."""

import select
import socket

import pytest

from difphys.plot import new_figure
from difphys.report._page import Page, Section, Table

_FAULTY = """<!DOCTYPE html><meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="stylesheet" href="beside.css"><img alt="remote" src="http://127.0.0.1:{port}/a.png">
<img alt="cut" src="data:image/png;base64,iVBORw0KGgo="><p style="width: 500px">{name}</p>
<script>console.error("logged"); throw new Error("thrown")</script>"""


def test_every_fault_of_a_page_is_found_and_nothing_is_fetched(check_report, hostile, tmp_path):
    (tmp_path / "beside.css").touch()
    with socket.create_server(("127.0.0.1", 0)) as server:
        page = _FAULTY.format(port=server.getsockname()[1], name=hostile)
        (tmp_path / "report.html").write_text(page)
        with pytest.raises(AssertionError) as caught:
            check_report(".", hostile)
        assert select.select([server], [], [], 0)[0] == []
    for screen in ("desktop", "phone"):
        for fault in (
            *("outside request for file:", "outside request for http:", "broken image: cut"),
            *("console error: logged", "console error: thrown", "text became", "missing text"),
        ):
            assert f"{screen}: {fault}" in str(caught.value)
        assert (f"{screen}: sideways" in str(caught.value)) == (screen == "phone")


def test_long_words_and_wide_parts_stay_within_a_phone(check_report, hostile, tmp_path):
    word = hostile + 90 * "m"
    table = Table([word] * 6, [[word] * 6], word)
    sections = [Section(word, word, {word: new_figure(9, 1)}, table)]
    page = Page(word, True, word, table, [word], sections, {word: word}, {word: word})
    (tmp_path / "report.html").write_text(page.render(), "utf-8")
    check_report(".", word)
