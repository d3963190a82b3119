"""Commands that write files to start from."""

from pathlib import Path
from typing import Annotated

import typer

from feedermarket.commands import Overrides
from feedermarket_core.base.counting import counted
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.files import whole_file, write_text

_PACKAGE = Path(__file__).parents[1]


def init(
    path: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("scenario.toml"), overrides: Overrides = None
) -> None:
    """Write a scenario file with every setting, its unit and its default."""
    from feedermarket_core.scenario.file import parse_overrides
    from feedermarket_core.scenario.writing import write_template

    if path.exists():
        raise InputError(f"{path}: already exists. Choose another name, or remove it.")
    write_text(path, write_template(parse_overrides(overrides or [])))
    print(f"Wrote {path}. Edit it, then: feedermarket run {path}")


def examples(folder: Annotated[Path, typer.Argument(metavar="[FOLDER]")] = Path("examples")) -> None:
    """Copy the example feeders, meters and scenarios that the manual uses. Files that are there already are kept."""
    source = _examples_folder()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Name a folder.")
    names = [
        file.relative_to(source)
        for file in sorted(source.rglob("*"))
        if file.is_file() and "__pycache__" not in file.relative_to(source).parts
    ]
    missing = [name for name in names if not (folder / name).exists()]
    for name in missing:
        with whole_file(folder / name) as file:
            file.write((source / name).read_bytes())
    kept = f", and kept the {len(names) - len(missing)} that were there" if len(missing) < len(names) else ""
    print(f"Wrote {counted(len(missing), 'file')} to {folder}{kept}. The tutorial's are in {folder / 'tutorial'}.")


def _examples_folder() -> Path:
    """The folder of the examples: inside the package if it was installed from a wheel, or else in the checkout."""
    installed = _PACKAGE / "examples"
    return installed if installed.is_dir() else _PACKAGE.parents[1] / "examples"
