"""Blocks as one HTML file that needs nothing else, and runs no script."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from feedermarket.reports.figures import picture
from feedermarket_core.base.files import whole_file, write_text
from feedermarket_core.views.blocks import Block, Chart, Drawing


def write_page(path: Path, title: str, blocks: Sequence[Block]) -> Path:
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(files("feedermarket.reports").joinpath("page.html").read_text("utf-8"))
    style = files("feedermarket_services.dashboard").joinpath("page/style.css").read_text("utf-8")
    typed = [(type(block).__name__, block) for block in blocks]
    write_text(path, template.render(title=title, blocks=typed, style=Markup(style), svg=_svg))
    return path


def _svg(block: Chart | Drawing) -> Markup:
    text = picture(block, "svg").decode()  # Matplotlib escapes the text in it
    return Markup(text[text.index("<svg") :])


def write_figures(folder: Path, blocks: Sequence[Block]) -> None:
    for block in blocks:
        for kind in ("svg", "png"):
            if isinstance(block, Chart | Drawing):
                with whole_file(folder / f"{block.key}.{kind}") as file:
                    file.write(picture(block, kind))
