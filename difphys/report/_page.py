"""The parts of a report, and their way into HTML."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2

from difphys.settings import Named

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DISCLAIMER = "This is research software, not for clinical decisions."
UNFINISHED = "These are the best values so far, not final estimates. "
DOTS_PER_INCH = 150
_CSS_PIXELS_PER_INCH = 110
_LEAST_SCALE = 0.8  # to which a figure shrinks to stand beside another
_QUICKLY = {"compress_level": 2}
_FIRST_PAUSE = 1500  # milliseconds


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text. `muted` holds the numbers, from 0, of the rows that are not to be relied on."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    muted: Collection[int] = ()


@dataclasses.dataclass(frozen=True)
class Animation:
    """A figure that `show(frame)` redraws for each of so many frames. It plays in a loop, and
    rests on frame 0, which is also the one that is printed."""

    figure: "Figure"
    show: Callable[[int], object]
    frames: int
    seconds: float = 3.0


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
    figures: Mapping[str, "Figure | Animation"] = dataclasses.field(default_factory=dict)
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
    settings: Mapping[str, object] = dataclasses.field(default_factory=dict)
    versions: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def render(self) -> str:
        """HTML that loads nothing from elsewhere."""
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters.update(image=_image, setting=_setting)
        source = resources.files("difphys.report").joinpath("page.html").read_text("utf-8")
        return environment.from_string(source).render(page=self)


def _image(picture: "Figure | Animation") -> Named:
    """The attributes of an `img` element."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        if isinstance(picture, Animation):
            figure, kind = picture.figure, "gif"
            _save_animation(picture, content)
        else:
            figure, kind = picture, "png"
            options: Named = {"metadata": {"Software": None}, "pil_kwargs": _QUICKLY}
            figure.savefig(content, format=kind, dpi=DOTS_PER_INCH, **options)
    width, height = (round(inches * _CSS_PIXELS_PER_INCH) for inches in figure.get_size_inches())
    source = f"data:image/{kind};base64," + base64.b64encode(content.getvalue()).decode()
    style = f"max-width: {width}px; flex-basis: {_LEAST_SCALE * width:.0f}px"
    return {"src": source, "width": width, "height": height, "style": style}


def _save_animation(animation: Animation, stream: io.BytesIO) -> None:
    import PIL.Image
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure, frames = animation.figure, []
    figure.set_dpi(_CSS_PIXELS_PER_INCH)
    canvas = FigureCanvasAgg(figure)
    for number in range(animation.frames):
        animation.show(number)
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would jump as their labels change
        image = PIL.Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
        frames.append(image.convert("RGB"))
    pauses = [_FIRST_PAUSE] + [1000 * animation.seconds / animation.frames] * (animation.frames - 1)
    frames[0].save(stream, "GIF", save_all=True, append_images=frames[1:], duration=pauses, loop=0)


def _setting(value: Any, nested: bool = False) -> str:
    if isinstance(value, Mapping):
        value = [f"{key}: {_setting(item, True)}" for key, item in value.items()]
    if isinstance(value, list | tuple):
        items = ", ".join(_setting(item, True) for item in value) or "none"
        return f"({items})" if nested else items
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "not given" if value is None else str(value)
