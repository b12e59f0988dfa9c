"""The parts of a report, and their way into HTML."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Collection, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 150
_CSS_PIXELS_PER_INCH = 110
_QUICKLY = {"compress_level": 2}


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text. `muted` holds the numbers, from 0, of the rows that are not to be relied on."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    muted: Collection[int] = ()


@dataclasses.dataclass(frozen=True)
class Section:
    """A heading with a paragraph, figures and a table, in that order.

    Args:
        figures: each under the text that describes it to those who cannot see it. They stand side
            by side as far as there is room, so several narrow ones suit a phone better than one
            wide one.
    """

    title: str
    text: str = ""
    figures: Mapping[str, "Figure"] = dataclasses.field(default_factory=dict)
    table: Table | None = None


@dataclasses.dataclass(frozen=True)
class Page:
    """A report. All its strings are plain text, whoever wrote them."""

    title: str
    converged: bool
    message: str
    summary: Table
    notes: Sequence[str] = ()
    sections: Sequence[Section] = ()
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    versions: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def render(self) -> str:
        """HTML that loads nothing from elsewhere."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters.update(image=_image, setting=_setting)
        source = resources.files("difphys.report").joinpath("page.html").read_text("utf-8")
        return environment.from_string(source).render(page=self)


def _image(figure: "Figure") -> dict[str, Any]:
    """The attributes of an `img` element."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        options: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": _QUICKLY}
        figure.savefig(content, format="png", dpi=DOTS_PER_INCH, **options)
    width, height = (round(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches())
    source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
    return {"src": source, "width": width, "height": height, "style": f"max-width: {width}px"}


def _setting(value: Any, nested: bool = False) -> str:
    if isinstance(value, Mapping):
        value = [f"{key}: {_setting(item, True)}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        items = ", ".join(_setting(item, True) for item in value) or "none"
        return f"({items})" if nested else items
    if isinstance(value, float):
        return f"{value:.10g}"
    return "not given" if value is None else str(value)
