"""The files that are made from the code. `python -m tests.generated` writes them, and a test compares them."""

import dataclasses
import inspect
import json
from pathlib import Path

import typer.main
from pydantic import BaseModel

import feedermarket
from feedermarket import participants
from feedermarket.cli import app
from feedermarket_core.protocol.schemas import schemas
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.writing import as_toml

ROOT = Path(__file__).parents[1]


def sections():
    scenario = Scenario()
    return {"": scenario} | {name: value for name, value in scenario if isinstance(value, BaseModel)}


def settings_of(model):
    values = model.model_dump()
    return {
        name: (values[name], type(model).model_fields[name].description)
        for name, value in model
        if not isinstance(value, BaseModel)
    }


def settings_page():
    lines = ["# Settings", "", "Made from the code. `feedermarket init` writes the same as a scenario file."]
    for section, model in sections().items():
        lines += ["", f"## [{section}]", "", " ".join(type(model).__doc__.split())] if section else []
        lines += ["", "| Setting | Default | Meaning |", "|---|---|---|"]
        for name, (value, text) in settings_of(model).items():
            lines.append(
                f"| `{name}` | {'unset' if value is None else f'`{as_toml(value)}`'} | {' '.join(text.split())} |"
            )
    return "\n".join(lines) + "\n"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def described(thing):
    if not inspect.isclass(thing):
        return signature(thing)
    members = {
        name: signature(member) if inspect.isfunction(member) else "attribute"
        for name, member in vars(thing).items()
        if name[0] != "_"
    }
    return members | ({"()": signature(thing)} if dataclasses.is_dataclass(thing) else {})


def surface():
    commands = typer.main.get_command(app).commands
    return {
        "python": {
            f"{module.__name__}.{name}": described(getattr(module, name))
            for module in (feedermarket, participants)
            for name in module.__all__
        },
        "commands": {name: [" ".join(param.opts) for param in command.params] for name, command in commands.items()},
        "settings": {section: list(settings_of(model)) for section, model in sections().items()},
        "messages": {kind: list(schema["properties"]) for kind, schema in schemas().items()},
    }


def files():
    made = {f"docs/schemas/{kind}.json": schema for kind, schema in schemas().items()} | {
        "tests/surface.json": surface()
    }
    texts = {path: json.dumps(content, indent=1, ensure_ascii=False) + "\n" for path, content in made.items()}
    return texts | {"docs/settings.md": settings_page()}


if __name__ == "__main__":
    for path, text in files().items():
        (ROOT / path).write_text(text, encoding="utf-8")
