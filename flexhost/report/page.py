"""Text, tables and plotly figures as one HTML page that makes no network request.

Every string is text and is escaped here, except inside a figure: pass users' names through `figure_text`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias

from rich.table import Table as TerminalTable

from flexhost.calibration.destination import require_writable
from flexhost.controller.errors import InputError
from flexhost.controller.files import replacing

if TYPE_CHECKING:
    import plotly.graph_objects as go

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b4c9a", "#8c6d31")
INK, RED = "#1f2933", "#c62828"
FREQUENCY_AXIS = {"type": "log", "tickvals": [n * 10.0**power for power in range(-3, 4) for n in (1, 3)]}

# plotly's WebGL plots compile their shaders' glue with eval.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; "
    "img-src data: blob:"
)
_PLAIN = {"exponentformat": "power"}  # plotly would write 0.0005° as "500µ"
_AXIS = {
    **_PLAIN,
    "title": {"font": {"size": 12}},
    "gridcolor": "#e8ecf0",
    "zerolinecolor": "#c9d1d9",
    "automargin": True,
}
_WALL = {
    **_PLAIN,
    "gridcolor": "#d9dfe5",
    "backgroundcolor": "#f7f9fb",
    "showbackground": True,
    "zeroline": False,
}
THEME = {
    "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
    "colorway": COLOURS,
    "hoverlabel": {"namelength": -1},
    "xaxis": _AXIS,
    "yaxis": _AXIS,
    "scene": {"xaxis": _WALL, "yaxis": _WALL, "zaxis": _WALL},
}


@dataclass(frozen=True)
class Table:
    """The first `names` columns hold words, and the others numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    names: int = 1


@dataclass(frozen=True)
class Verdict:
    tone: Literal["good", "warning", "bad"]
    headline: str
    lines: Sequence[str] = ()


@dataclass(frozen=True)
class Tiles:
    """Headline figures, each a label, a value and a remark."""

    tiles: Sequence[tuple[str, str, str]]


@dataclass(frozen=True)
class Folded:
    """Preformatted text that opens on a click."""

    title: str
    text: str


@dataclass(frozen=True)
class Beside:
    """Figures by their captions, side by side where the window is wide enough. None is left out."""

    figures: Mapping[str, "go.Figure | None"]


@dataclass(frozen=True)
class Section:
    """It is left out if it has no parts."""

    title: str
    parts: Sequence["Part"]


Part: TypeAlias = (
    "str | Table | TerminalTable | Verdict | Tiles | Folded | Beside | Section | go.Figure | None"
)


def figure_text(text: str) -> str:
    """`text` for a title, a legend or a hover label, in which plotly would act on tags and links."""
    return escape(text, quote=False).replace("%{", "%&#123;")


def check_page_path(path: Path | None) -> None:
    """Call it before any long work. It keeps a slip of the hand from replacing a log or a rig file."""
    if path is None:
        return
    require_writable(path)
    if path.exists() and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} exists and is not a web page, so it is left as it is. Choose another name.")


def write_page(path: Path, title: str, parts: Iterable[Part], subtitle: str = "", badge: str = "") -> None:
    """`badge` is a word beside the title, such as "Simulated"."""
    from plotly.offline import get_plotlyjs

    check_page_path(path)
    parts = list(parts)
    sections = [part.title for part in parts if isinstance(part, Section) and _filled(part)]
    links = "".join(f'<a href="#{_anchor(name)}">{escape(name)}</a>' for name in sections)
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{asset('page.css')}</style></head><body>"
        f"<header><h1>{escape(title)} {_tag('span', badge, 'badge')}</h1>{_tag('p', subtitle)}"
        f"{f'<nav>{links}</nav>' if len(sections) > 2 else ''}</header><main>{_joined(parts)}</main>"
        f"<script>{get_plotlyjs()}</script><script>{asset('page.js')}</script></body></html>"
    )
    with replacing(path) as draft:
        draft.write(page.encode(errors="replace"))  # a file's name need not be valid Unicode


def asset(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def _joined(parts: Iterable[Part]) -> str:
    return "".join(_markup(part) for part in parts if part is not None)


def _markup(part: Part) -> str:
    match part:
        case str():
            return _tag("p", part)
        case Section(title, parts):
            inside = f"{_tag('h2', title)}{_joined(parts)}"
            return f'<section id="{_anchor(title)}">{inside}</section>' if _filled(part) else ""
        case Table():
            return _table(part)
        case TerminalTable():
            headings = [str(column.header) for column in part.columns] if part.show_header else []
            rows = list(zip(*(map(str, column.cells) for column in part.columns), strict=True))
            return _table(Table(headings, rows, str(part.title or ""))) + _tag("p", str(part.caption or ""))
        case Verdict(tone, headline, lines):
            return f'<div class="verdict {tone}">{_tag("strong", headline)}{_joined(lines)}</div>'
        case Tiles(tiles):
            cells = (_tag("small", a) + _tag("strong", b) + _tag("small", c) for a, b, c in tiles)
            return f'<div class="tiles">{"".join(f"<div>{cell}</div>" for cell in cells)}</div>'
        case Beside(figures):
            drawn = (_tag("h3", name) + _figure(each) for name, each in figures.items() if each is not None)
            return f'<div class="beside">{"".join(f"<div>{cell}</div>" for cell in drawn)}</div>'
        case Folded(title, text):
            return f"<details>{_tag('summary', title)}{_tag('pre', text)}</details>"
    return _figure(part)


def _table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        kinds = ["name" if index < table.names else "number" for index in range(len(cells))]
        inside = (f'<{tag} class="{k}">{escape(cell)}</{tag}>' for k, cell in zip(kinds, cells, strict=True))
        return f"<tr>{''.join(inside)}</tr>"

    rows = row(table.headings, "th") + "".join(row(cells, "td") for cells in table.rows)
    return f'{_tag("h3", table.caption)}<div class="scrolls"><table>{rows}</table></div>'


def _figure(figure: "go.Figure") -> str:
    from plotly.io.json import to_json_plotly

    drawn = figure.to_dict()
    drawn["layout"]["template"] = {"layout": THEME}
    data = to_json_plotly(drawn).replace("<", "\\u003c")  # so that no string can close the script
    return (
        f'<div class="plotly-graph-div" style="height:{figure.layout.height or 480}px"></div>'
        f'<script type="application/json">{data}</script>'
    )


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(text)}</{name}>" if text else ""


def _filled(section: Section) -> bool:
    return any(part is not None for part in section.parts)


def _anchor(title: str) -> str:
    return "".join(letter if letter.isalnum() else "-" for letter in title.lower())
