"""Matplotlib charts for our pages, in one style. Text is never read as mathtext."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

from markupsafe import Markup
from matplotlib import rcsetup, style, ticker
from matplotlib.figure import Figure
from matplotlib.text import Text

INK, MUTED, RULE = "#1c2430", "#5d6878", "#e3e7ed"
# Okabe and Ito's colours first: they stay apart for colour-blind readers.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#6a4c93", "#8c6d31", "#5d6878", "#9aa300", "#a3243b", "#17807e"),
)

_STYLE: dict[str, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "neurodec",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "text.color": INK,
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.edgecolor": "#b9c1cc",
    "axes.labelcolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "grid.color": RULE,
    "xtick.color": "#b9c1cc",
    "ytick.color": "#b9c1cc",
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")
# The browser draws the text, with the page's fonts. They are no wider than the one laid out with.
_LAYOUT_FONT = re.compile(r"""(?<=[ :])'DejaVu Sans'(?=, sans-serif[;"])""")
_PAGE_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial"


def chart(
    draw: Callable[[Figure], object], description: str, size: tuple[float, float] = (10, 3.4)
) -> Markup:
    """An `<img>` of what `draw` puts on a new figure of `size` inches; the page is 10 wide.

    It is vector graphics, so draw thousands of marks with `rasterized=True`.
    """
    svg = io.StringIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        _plain_text(figure)
        figure.savefig(svg, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
    text = _LAYOUT_FONT.sub(_PAGE_FONTS, _NOT_IN_XML.sub("\ufffd", svg.getvalue()))
    encoded = base64.b64encode(text.encode()).decode()
    tag = Markup('<img class="chart" alt="{}" src="data:image/svg+xml;base64,{}">')
    return tag.format(description, encoded)


def _plain_text(figure: Figure) -> None:
    """Replace matplotlib's labels of log axes, which are mathtext, and what no font can draw."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_formatter(), ticker.LogFormatter):
                axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            if isinstance(axis.get_minor_formatter(), ticker.LogFormatter):
                axis.set_minor_formatter(ticker.NullFormatter())
    for label in figure.findobj(Text):
        label.set_text(drawable(label.get_text()))


def drawable(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)
