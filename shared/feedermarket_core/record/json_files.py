"""A run's `run.json` and `summary.json`.

Each ends with a `seal`: the SHA-256 of the run's id and of the other keys, whatever their layout. The first release
wrote none.
"""

import hashlib
import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from feedermarket_core.base.errors import InputError
from feedermarket_core.base.files import write_text
from feedermarket_core.formats.versions import check_format
from feedermarket_core.record.damage import REBUILD, RESTORE, DamageError

FORMAT = "feedermarket-run/1"

_STATUSES = ("running", "interrupted", "failed", "complete")
_MANIFEST_TYPES = {"id": str, "input_sha256": dict, "versions": dict}
_PACKAGES = (
    "feedermarket",
    "numpy",
    "scipy",
    "numba",
    "cvxpy",
    "piqp",
    "clarabel",
    "scs",
    "power-grid-model",
    "nats-py",
)


def write_manifest(folder: Path, run_id: str, input_hashes: Mapping[str, str]) -> None:
    versions = {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}}
    manifest = {"format": FORMAT, "id": run_id, "input_sha256": input_hashes, "versions": versions}
    _write(folder / "run.json", manifest, run_id)


def read_manifest(folder: Path) -> tuple[dict[str, Any], bool]:
    """The content of `run.json`, and whether it has a seal."""
    path = folder / "run.json"
    if not folder.exists():
        raise InputError(f"{folder}: no such run.")
    if not path.is_file():
        cure = f" {RESTORE}" if (folder / "log").is_dir() else ""
        raise InputError(f"{folder}: not a run: it has no run.json.{cure}")
    manifest = _read(path, RESTORE)
    if not str(manifest.get("format")).startswith(FORMAT.rstrip("0123456789")):
        raise DamageError(f"{path} is damaged: it does not name a run's format.", RESTORE)
    check_format(manifest["format"], FORMAT, str(path))
    for key, kind in _MANIFEST_TYPES.items():
        if not isinstance(manifest.get(key), kind):
            raise DamageError(f"{path} is damaged: it has no {key}.", RESTORE)
    return manifest, _remove_seal(manifest, manifest["id"], path, RESTORE)


def write_summary(folder: Path, run_id: str, summary: dict[str, Any]) -> None:
    _write(folder / "summary.json", summary, run_id)


def read_summary(folder: Path, run_id: str) -> tuple[dict[str, Any], bool]:
    """The content of `summary.json`, and whether it has a seal."""
    path = folder / "summary.json"
    summary = _read(path, REBUILD)
    is_sealed = _remove_seal(summary, run_id, path, REBUILD)
    if summary.get("status") not in _STATUSES or not isinstance(summary.get("steps", 0), int):
        raise DamageError(f"{path} is damaged: it does not say how far the run has come.", REBUILD)
    return summary, is_sealed


def _write(path: Path, content: dict[str, Any], run_id: str) -> None:
    content = json.loads(json.dumps(content, allow_nan=False))  # as a reader will find it
    write_text(path, json.dumps(content | {"seal": _seal(content, run_id)}, indent=2) + "\n")


def _read(path: Path, cure: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise DamageError(f"{path} is missing.", cure) from None
    except OSError as error:
        raise DamageError(f"{path} cannot be read: {error.strerror}.", cure) from None
    except (ValueError, RecursionError) as error:
        raise DamageError(f"{path} is damaged: {error}.", cure) from None
    if not isinstance(content, dict):
        raise DamageError(f"{path} is damaged: it is not a JSON object.", cure)
    return content


def _remove_seal(content: dict[str, Any], run_id: str, path: Path, cure: str) -> bool:
    """Takes the seal out of `content`, and returns whether there was one. Raises DamageError if it does not match."""
    if "seal" not in content:
        return False
    if content.pop("seal") != _seal(content, run_id):
        raise DamageError(
            f"{path} was changed, or does not belong with the other files: its seal does not match.", cure
        )
    return True


def _seal(content: dict[str, Any], run_id: str) -> str:
    return hashlib.sha256(json.dumps([run_id, content], sort_keys=True).encode()).hexdigest()
