"""One figure style. Each panel is its own image, so that panels stack on a narrow screen."""

import base64
import io
import re
from collections.abc import Iterable
from html import escape

import matplotlib as mpl
from cycler import cycler
from IPython.display import HTML, display
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

#: What a plotting function returns: panels, and messages to show beside them.
Drawing = Iterable[Axes | str]

#: The book's number for each label. A copy of a chapter, which Sphinx does not number, fills it.
NUMBERS: dict[str, str] = {}

_INCHES = 3.7, 2.9
_DPI = 160  # sharp on a dense screen
_PIXELS = 355  # two panels of this width fit side by side in the site's column
_NARROWEST = 280  # pixels: a panel shrinks to this, where it still reads, before its row wraps


def use_style() -> None:
    """Lines differ in their dashes as well as their colour, so that they read in grey scale."""
    colours = ["#0b5394", "#c8500a", "#2a8a68", "#8a4f9e", "#555555"]
    dashes = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))]
    mpl.rcParams.update(
        {
            "axes.prop_cycle": cycler(color=colours) + cycler(linestyle=dashes),
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 9.5,
            "axes.formatter.useoffset": False,
            "font.size": 9,
            "image.cmap": "cividis",
            "legend.fontsize": 8,
            "legend.edgecolor": "none",
            "legend.framealpha": 0.85,
            "legend.handlelength": 2.6,
            "lines.linewidth": 1.6,
            "lines.markersize": 4,
        }
    )


def panels(*labels: tuple[str, str, str]) -> list[Axes]:
    """An empty panel for each (title, x label, y label). Labelled lines get a legend."""
    made = []
    for title, x, y in labels:
        figure = Figure(_INCHES, dpi=_DPI, layout="constrained", facecolor="white")
        made.append(figure.add_subplot(title=title, xlabel=x, ylabel=y))
    return made


def show(drawing: Drawing, caption: str, label: str = "") -> None:
    """Display panels above a caption that states their finding. The text cites it by ``label``."""
    display(HTML(figure_html(row_html(drawing), caption, label)))


def markup(text: str) -> str:
    """``text`` as HTML, with the subscripts of symbols such as P_weak lowered."""
    return re.sub(r"\b(\w)_(\w+)", r"\1<sub>\2</sub>", escape(text))


def figure_html(content: str, caption: str, label: str = "") -> str:
    """``content`` as an HTML figure, which the site numbers: as a table if labelled ``tab-…``."""
    if label in NUMBERS:
        caption = f"{NUMBERS[label]}. {caption}"
    return (
        f'<figure class="catlib" data-label="{escape(label)}" style="margin:0">{content}\n'
        f"<figcaption>{markup(caption)}</figcaption></figure>"
    )


def row_html(drawing: Drawing) -> str:
    """Panels and messages side by side, wrapping where there is no room."""
    parts = (_message(part) if isinstance(part, str) else _image(part) for part in drawing)
    style = "display:flex;flex-wrap:wrap;gap:6px;justify-content:center;align-items:start"
    return f'<div style="{style}">{"".join(parts)}</div>'


def _message(text: str) -> str:
    style = "flex-basis:100%;padding:0.8em;border-left:4px solid #c8500a"
    return f'\n<p role="alert" style="{style}">{escape(text)}</p>'


def _image(panel: Axes) -> str:
    names = panel.get_legend_handles_labels()[1]
    if names and panel.get_legend() is None:
        panel.legend()
    alt = f"{panel.get_title('left')}. Plot of {panel.get_ylabel()} against {panel.get_xlabel()}"
    alt += f", showing: {'; '.join(names)}." if names else "."
    for axis in panel.xaxis, panel.yaxis:
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high > 100 * low:
            axis.minorticks_off()  # they tell little there, and take half the time of drawing
    assert isinstance(panel.figure, Figure)
    pixels, size = FigureCanvasAgg(panel.figure).print_to_buffer()
    picture = Image.frombytes("RGBA", size, pixels).convert("RGB")
    file = io.BytesIO()
    # A palette takes a third of the room, which keeps a notebook with many frames small.
    picture.quantize(48, Image.Quantize.MAXCOVERAGE).save(file, "png")
    style = f"flex:1 1 {_NARROWEST}px;min-width:0;max-width:{_PIXELS}px;border-radius:4px"
    return (
        f'\n<img alt="{escape(alt)}" width="{_PIXELS}" style="{style}" '
        f'src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'
    )
