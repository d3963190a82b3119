"""Blocks as HTML that needs no other file and runs no script: a whole page, or a fragment for a notebook."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from feedermarket.reports.figures import picture
from feedermarket_core.base.files import whole_file, write_text
from feedermarket_core.views.blocks import Block, Chart, Drawing

# It names only its own class and sets no text colour, so it neither changes a notebook nor fights its theme.
_FRAGMENT_STYLE = """
.feedermarket h2 { font-size: 1.1em; margin: 0.8em 0 0.3em; }
.feedermarket table th, .feedermarket table td { text-align: left; }
.feedermarket table .number { text-align: right; }
.feedermarket .warning { border-left: 4px solid #d55e00; padding-left: 0.6em; }
.feedermarket summary { display: list-item; cursor: pointer; font-weight: 600; }
.feedermarket .note { opacity: 0.8; }
"""


def write_page(path: Path, title: str, blocks: Sequence[Block]) -> Path:
    style = files("feedermarket_services.dashboard").joinpath("page/style.css").read_text("utf-8")
    write_text(path, _render("page.html", title=title, style=Markup(style), body=_sections(blocks, anchors=True)))
    return path


def fragment(blocks: Sequence[Block]) -> str:
    """The blocks as HTML for a notebook's cell. Its classes tell MathJax that dollar signs are text."""
    sections = _sections(blocks, anchors=False)
    return f'<div class="feedermarket tex2jax_ignore mathjax_ignore"><style>{_FRAGMENT_STYLE}</style>{sections}</div>'


def _sections(blocks: Sequence[Block], anchors: bool) -> Markup:
    return _render("blocks.html", blocks=[(type(block).__name__, block) for block in blocks], anchors=anchors, svg=_svg)


def _render(name: str, **values: Any) -> Markup:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return Markup(
        environment.from_string(files("feedermarket.reports").joinpath(name).read_text("utf-8")).render(values)
    )


def _svg(block: Chart | Drawing) -> Markup:
    text = picture(block, "svg").decode()  # Matplotlib escapes the text in it
    return Markup(text[text.index("<svg") :])


def write_figures(folder: Path, blocks: Sequence[Block]) -> None:
    for block in blocks:
        for kind in ("svg", "png"):
            if isinstance(block, Chart | Drawing):
                with whole_file(folder / f"{block.key}.{kind}") as file:
                    file.write(picture(block, kind))
