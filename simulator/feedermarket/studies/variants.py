"""From the options of `compare` to a checked list of variants."""

import hashlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from feedermarket.launch.broker import check_broker
from feedermarket.studies import designs
from feedermarket_core.base import limits
from feedermarket_core.base.errors import InputError
from feedermarket_core.base.paths import without_folders
from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario, parse_value, plain
from feedermarket_core.scenario.settings import Scenario
from feedermarket_core.scenario.writing import as_toml


@dataclass(frozen=True)
class Variant:
    """One run of a comparison: the scenario with some settings changed."""

    changes: dict[str, str]  # as the user wrote them
    scenario: Scenario
    path: Path  # its name holds a digest of the inputs, so a run that is there is this variant's
    design: str | None = None  # its name, with --designs

    @property
    def label(self) -> str:
        return label_of(self.changes, self.design)

    @property
    def label_without_seed(self) -> str:
        return label_of({key: text for key, text in self.changes.items() if key != "seed"}, self.design)


def label_of(changes: Mapping[str, str], design: str | None) -> str:
    parts = [f"{key}={text}" for key, text in changes.items()]
    return ", ".join([design, *parts] if design else parts) or "the scenario"


@dataclass(frozen=True)
class Value:
    """A value that a variant gives a setting."""

    text: str  # as the variant's label has it
    value: Any

    @classmethod
    def parse(cls, key: str, text: str) -> "Value":
        return cls(text, parse_value(key, text))

    @classmethod
    def of(cls, key: str, value: Any) -> "Value":
        """From Python, with the text that the command line would take for it."""
        value = plain(value)
        if value is None or isinstance(value, str | os.PathLike):
            return cls("unset" if value is None else os.fspath(value), value)
        try:
            return cls(as_toml(value, on_one_line=True), value)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None


def plan(
    path: Path | None,
    fixed: Mapping[str, Any],
    vary: Sequence[str],
    others: Sequence[str],
    out: Path,
    of_designs: bool = False,
) -> list[Variant]:
    """The variants that the options of the command give."""
    if not (vary or others or of_designs):
        raise InputError(
            "nothing varies. Add --designs, or an option such as --vary market.reactive_trading=true,false."
        )
    pairs = [[_pair("--variant", part) for part in _split(text)] for text in others]
    changes = [{key: Value.parse(key, text) for key, text in each} for each in pairs]
    keys = [_pair("--vary", text) for text in vary]
    values = [(key, [Value.parse(key, text) for text in _split(texts)]) for key, texts in keys]
    return crossed(path, fixed, values, changes, out, of_designs)


def crossed(
    path: Path | None,
    fixed: Mapping[str, Any],
    vary: Sequence[tuple[str, Sequence[Value]]],
    others: Sequence[dict[str, Value]],
    out: Path,
    of_designs: bool,
) -> list[Variant]:
    """Every variant, with the last key varying fastest, or the design. Raises InputError before anything has run."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out: {out} is not a folder.")
    axes = [[{}, *others]]
    for key, values in vary:
        if key in fixed or any(key in changes for axis in axes for changes in axis):
            raise InputError(
                f"{key} is given twice. A setting that varies cannot also be set for all, or for one variant."
            )
        axes.append([{key: value} for value in values])
    names = designs.NAMES if of_designs else (None,)
    for key in designs.OWN_KEYS if of_designs else ():
        if any(key in changes for axis in axes for changes in axis):
            raise InputError(f"--designs sets {key} for each variant, so --vary and --variant cannot.")
    if (count := len(names) * math.prod(map(len, axes))) > limits.VARIANTS:
        raise InputError(f"there are {count:,} variants. The limit is {limits.VARIANTS:,}.")
    variants: dict[Path, Variant] = {}
    for parts, design in product(product(*axes), names):
        variant = _checked(path, fixed, {key: value for part in parts for key, value in part.items()}, design, out)
        if variant.path in variants:
            raise InputError(f"the variant {variant.label} is given twice.")
        variants[variant.path] = variant
    return list(variants.values())


def _checked(
    path: Path | None, fixed: Mapping[str, Any], values: dict[str, Value], design: str | None, out: Path
) -> Variant:
    """One variant, whose inputs have been built once."""
    changes = {key: each.text for key, each in values.items()}
    label = label_of(changes, design)
    try:
        settings = {**fixed, **{key: each.value for key, each in values.items()}}
        scenario = designs.scenario_of(design, path, settings) if design else load_scenario(path, settings)
        scenario = _in_memory_by_default(scenario)
        built = build_scenario(scenario)
        check_broker(scenario.bus)
    except InputError as error:
        raise InputError(*(f"with {label}: {problem}" for problem in error.problems)) from None
    digest = hashlib.sha256(built.setup.encode() + repr((built.input_hashes, changes)).encode()).hexdigest()[:10]
    without_paths = label_of({key: without_folders(text) for key, text in changes.items()}, design)
    name = re.sub(r"[^A-Za-z0-9_.=]+", "-", without_paths)[:80].strip("-.")
    return Variant(changes, scenario, out / "runs" / f"{name}-{digest}", design)


def _in_memory_by_default(scenario: Scenario) -> Scenario:
    """The scenario on the memory transport, unless it names a transport or needs a broker."""
    if scenario.bus.transport or scenario.bus.settings_that_need_a_broker():
        return scenario
    return scenario.model_copy(update={"bus": scenario.bus.model_copy(update={"transport": "memory"})})


def _pair(option: str, text: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not (key and value):
        raise InputError(f"{option} {text}: write KEY={'A,B' if option == '--vary' else 'VALUE'}.")
    return key, value


def _split(text: str) -> list[str]:
    """Split at the commas that stand outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
