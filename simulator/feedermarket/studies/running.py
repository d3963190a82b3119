"""Running variants, here one after the other or on a Dask cluster."""

import io
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from feedermarket.runs import finish
from feedermarket.studies.variants import Variant
from feedermarket_core.base.errors import InputError, RunError, missing_extra
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.scenario.build import BuiltScenario, build_scenario
from feedermarket_core.scenario.file import store_scenario

VariantResult = tuple[Variant, str | None]  # with the error, if it failed


def run_all(variants: Sequence[Variant], dask: str | None, say: Callable[[str], None]) -> dict[Path, str]:
    """Run the unfinished variants, and return each error by its run's folder. One failure does not stop the others."""
    waiting = [variant for variant in variants if not _is_finished(variant)]
    if done := len(variants) - len(waiting):
        say(f"{done} of {len(variants)} variants are already finished")
    errors = {}
    for number, (variant, error) in enumerate(_on_cluster(waiting, dask) if dask else _here(waiting, say), done + 1):
        say(f"{number} of {len(variants)} {'failed' if error else 'finished'}: {variant.label}")
        if error:
            errors[variant.path] = error
    return errors


def _is_finished(variant: Variant) -> bool:
    return (variant.path / "run.json").exists() and RunFolder(variant.path).is_complete()


def _here(variants: Sequence[Variant], say: Callable[[str], None]) -> Iterator[VariantResult]:
    for variant in variants:
        say(f"running {variant.label}")
        yield variant, _run(build_scenario(variant.scenario), variant.path)


def _run(built: BuiltScenario, path: Path) -> str | None:
    if not (path / "run.json").exists():
        shutil.rmtree(path, ignore_errors=True)  # it was cut off while it was created
    try:
        finish(built, RunFolder(path) if path.exists() else RunFolder.create(path, built), progress=False)
    except RunError as error:
        return str(error)
    return None


def _on_cluster(variants: Sequence[Variant], address: str) -> Iterator[VariantResult]:
    """Inputs travel with the task and the run comes back as a zip, so the machines need share no files."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise missing_extra("--dask", "dask") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as refusal:
        raise InputError(f"--dask: no scheduler answers at {address}: {refusal}") from None
    with client:
        client.wait_for_workers(1)
        tasks = {}
        for variant in variants:
            built = client.scatter(build_scenario(variant.scenario), hash=False)
            tasks[client.submit(_run_and_pack, built, pure=False)] = variant
        for task in as_completed(list(tasks), loop=client.loop):
            variant = tasks.pop(task)
            try:
                packed, error = task.result()
            except Exception as lost:  # whatever the cluster raises, the other variants go on
                yield variant, f"{type(lost).__name__}: {lost}"
                continue
            _unpack(packed, variant.path)
            store_scenario(variant.path, variant.scenario)  # its paths were as seen from the worker's folder
            yield variant, error


def _run_and_pack(built: BuiltScenario) -> tuple[bytes, str | None]:
    with tempfile.TemporaryDirectory() as scratch:
        error = _run(built, Path(scratch, "run"))
        return Path(shutil.make_archive(f"{scratch}/packed", "zip", Path(scratch, "run"))).read_bytes(), error


def _unpack(packed: bytes, path: Path) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        shutil.rmtree(partial, ignore_errors=True)
        zipfile.ZipFile(io.BytesIO(packed)).extractall(partial)
        shutil.rmtree(path, ignore_errors=True)
        partial.rename(path)
    except OSError as error:
        raise RunError(f"{path} could not be written: {error.strerror}.") from None
