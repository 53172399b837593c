"""One plotting function, two fronts: live widgets in a notebook, and stored frames on a page."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

from IPython.display import HTML, display

from .figures import Drawing, figure_html, markup, row_html
from .front import is_live

# Frames vary one setting at a time, so moving a slider returns the others to their defaults.
_ON_INPUT = (
    "const figure = this.closest('figure');"
    "for (const s of figure.querySelectorAll('input')) {"
    " if (s !== this) s.value = s.defaultValue;"
    " const text = s.dataset.labels.split('|')[s.value];"
    " s.nextElementSibling.textContent = text; s.setAttribute('aria-valuetext', text); }"
    "const key = this.value === this.defaultValue ? 'default' : this.name + '=' + this.value;"
    "for (const f of figure.querySelectorAll('[data-frame]')) f.hidden = f.dataset.frame !== key;"
)


@dataclasses.dataclass(frozen=True)
class Slider:
    """A control over ``values``. The static page offers only ``stored``, if that is given."""

    label: str
    values: Sequence[Any]
    stored: Sequence[Any] | None = None


def interact(
    draw: Callable[..., Drawing], caption: str, label: str = "", **sliders: Slider
) -> None:
    """Display ``draw`` with a slider for each named argument, starting at its default.

    A headless run makes no widget, so it cannot hang, and it draws every stored frame, so an
    exception in any of them fails the cell.
    """
    if is_live():
        display(live_widget(draw, caption, sliders, label))
    else:
        display(HTML(figure_html(stored_frames(draw, sliders), caption, label)))


def stored_frames(draw: Callable[..., Drawing], sliders: dict[str, Slider]) -> str:
    """Range inputs that choose among frames drawn in advance."""
    controls = ""
    frames = f'\n<div data-frame="default">{row_html(draw())}</div>'
    for name, slider in sliders.items():
        values = list(slider.stored or slider.values)
        start = _start(draw, name, values)
        labels = [escape(_text(value)) for value in values]
        controls += (
            f'\n<label class="slider"><span>{markup(slider.label)}</span> <input type="range" '
            f'name="{name}" min="0" max="{len(values) - 1}" value="{start}" autocomplete="off" '
            f'aria-valuetext="{labels[start]}" data-labels="{"|".join(labels)}" '
            f'oninput="{_ON_INPUT}"> <output style="min-width:{max(map(len, labels))}ch">'
            f"{labels[start]}</output></label>"
        )
        for n, value in enumerate(values):
            if n != start:
                drawing = draw(**{name: value})
                frames += f'\n<div data-frame="{name}={n}" hidden>{row_html(drawing)}</div>'
    return f'<div class="sliders">{controls}</div>{frames}'


def live_widget(
    draw: Callable[..., Drawing], caption: str, sliders: dict[str, Slider], label: str = ""
) -> Any:
    """Widgets that call ``draw`` again whenever a slider is released."""
    import ipywidgets

    picture = ipywidgets.HTML()
    controls = {}
    for name, slider in sliders.items():
        controls[name] = ipywidgets.SelectionSlider(
            options=[(_text(value), value) for value in slider.values],
            index=_start(draw, name, list(slider.values)),
            description=slider.label,
            continuous_update=False,
            style={"description_width": "12em"},
            layout={"width": "28em", "max_width": "100%"},
        )

    def redraw(_: object = None) -> None:
        try:
            drawing = draw(**{name: control.value for name, control in controls.items()})
            picture.value = figure_html(row_html(drawing), caption, label)
        except Exception as error:  # never leave the old figure beside the new settings
            picture.value = row_html([f"{type(error).__name__}: {error}"])
            raise

    redraw()
    for control in controls.values():
        control.observe(redraw, "value")
    rows = ipywidgets.Box(list(controls.values()), layout={"flex_flow": "row wrap"})
    return ipywidgets.VBox([rows, picture])


def _start(draw: Callable[..., Drawing], name: str, values: list[Any]) -> int:
    default = inspect.signature(draw).parameters[name].default
    if default not in values:
        raise ValueError(f"the default of {name}, {default!r}, must be among its values {values}")
    return values.index(default)


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"
