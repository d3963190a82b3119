"""Detect a feeder file's format, and read it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.accuracy import checked_against_phases, checked_against_reference
from feedermarket_core.readers.feeders.circuit import circuit_file
from feedermarket_core.readers.feeders.line_columns import is_header
from feedermarket_core.readers.feeders.line_table import read_line_table
from feedermarket_core.readers.feeders.matpower import read_matpower
from feedermarket_core.readers.feeders.network import ParsedNetwork, Phases
from feedermarket_core.readers.feeders.opendss.circuit import read_opendss_circuit
from feedermarket_core.readers.feeders.opendss.equivalent import read_opendss_balanced
from feedermarket_core.readers.feeders.pandapower import read_pandapower
from feedermarket_core.readers.feeders.reduce import reduce_network
from feedermarket_core.readers.feeders.result import FeederFile
from feedermarket_core.readers.table import TableOptions

_HEAD_BYTES = 65_536
_DSS_CLASSES = rb"circuit|vsource|line|linecode|linegeometry|transformer|load|loadshape|pvsystem|generator|capacitor"
_SIGNATURES = {  # by a format's suffix, the pattern that identifies it in a file with another name
    ".json": rb'"pandapowerNet"',
    ".m": rb"(?m)^[ \t]*(function[ \t]+mpc[ \t]*=|mpc\.(bus|baseMVA)[ \t]*=)",
    ".dss": rb"(?im)^[ \t]*((new|edit)[ \t]+(object[ \t]*=[ \t]*)?\"?(" + _DSS_CLASSES + rb")\.\S|"
    rb"(redirect|compile)[ \t]+[^\r\n,;]{1,300}\.(dss|txt)\b)",
}
_UNREADABLE = {
    ".mat": "a MATLAB workspace is not read. Write the case to a .m file with MATPOWER's savecase.",
    ".p": "a pickle is not read, as loading one runs code. Write the network with pandapower.to_json.",
}


def read_feeder(
    path: Path,
    base_kv: float | None = None,
    root: str | None = None,
    table: TableOptions | None = None,
    phases: Phases = "balanced",
) -> FeederFile:
    """Read a feeder file of any format.

    A table of lines needs `base_kv` and `root` unless it implies them. In other formats they must fit the file.
    `phases` chooses the model. "auto" is "each" for OpenDSS, and for other files that have zero-sequence data.
    """
    if base_kv is not None and not 1e-3 <= base_kv <= 1e3:
        raise InputError(f"feeder.base_kv is {base_kv:g}, which is not between 0.001 and 1,000 kV.")
    if _detect_format(path) != ".dss":
        return _read_bus_branch(path, base_kv, root, table or TableOptions(), phases)
    with _refusing_overflow(path):
        if phases == "balanced":
            return read_opendss_balanced(path, base_kv, root)
        return checked_against_reference(read_opendss_circuit(path, base_kv, root))


def is_feeder_file(path: Path, rows: list[list[str]]) -> bool:
    """Whether the file is meant as a feeder, even a faulty one. `rows` are its `first_rows`."""
    return bool(_detect_format(path)) or any(map(is_header, rows))


@contextmanager
def _refusing_overflow(path: Path) -> Iterator[None]:
    """Turn an arithmetic error in the block into an InputError about the file."""
    try:
        yield
    except ArithmeticError:
        raise InputError(f"{path}: holds a number that is too large or too small to compute with.") from None


def _read_bus_branch(
    path: Path, base_kv: float | None, root: str | None, table: TableOptions, phases: Phases
) -> FeederFile:
    """Read any format but OpenDSS. A balanced equivalent of unbalanced loads is compared with the file by phase."""
    with _refusing_overflow(path):
        network = _read_network(path, base_kv, root, table, phases)
        if network.by_phase:
            return circuit_file(network, base_kv, root)
        file = reduce_network(network, base_kv, root)
    if not network.may_be_unbalanced:
        return file
    try:
        with _refusing_overflow(path):
            return checked_against_phases(file, _read_bus_branch(path, base_kv, root, table, "each"))
    except InputError as error:
        cause = str(error).splitlines()[0]
        warning = f"The balanced equivalent's error is not known, as the file cannot be read phase by phase: {cause}"
        return replace(file, warnings=[*file.warnings, warning])


def _read_network(
    path: Path, base_kv: float | None, root: str | None, table: TableOptions, phases: Phases
) -> ParsedNetwork:
    match _detect_format(path):
        case ".m":
            return read_matpower(path, base_kv, by_phase=phases == "each")
        case ".json":
            return read_pandapower(path, phases)
        case suffix if suffix in _UNREADABLE:
            raise InputError(f"{path}: {_UNREADABLE[suffix]}")
    return read_line_table(path, base_kv, root, table, phases)


def _detect_format(path: Path) -> str:
    """The usual suffix of the file's format, by its name or else its content. Empty for a table."""
    if (suffix := path.suffix.lower()) in (*_SIGNATURES, *_UNREADABLE):
        return suffix
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    except OSError:
        return ""
    return next((suffix for suffix, signature in _SIGNATURES.items() if re.search(signature, head)), "")
