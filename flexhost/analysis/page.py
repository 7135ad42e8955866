"""Tables and plots as one HTML page that needs no network."""

import io
from collections.abc import Sequence
from html import escape

import plotly.graph_objects as go
from rich.console import Console
from rich.table import Table

_STYLE = "body{font-family:sans-serif;max-width:1100px;margin:2em auto;padding:0 1em}pre{overflow:auto}"


def page(title: str, figures: Sequence[go.Figure], tables: Sequence[Table]) -> str:
    console = Console(file=io.StringIO(), record=True, width=130, markup=False, emoji=False, highlight=False)
    console.print(*tables)
    plots = [
        figure.to_html(
            full_html=False, include_plotlyjs=index == 0, default_height=480, config={"displaylogo": False}
        )
        for index, figure in enumerate(figures)
    ]
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>{''.join(plots)}"
        f"{console.export_html(inline_styles=True, code_format='<pre>{code}</pre>')}</html>"
    )
