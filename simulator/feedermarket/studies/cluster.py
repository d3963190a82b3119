"""Running variants on a Dask cluster."""

import io
import shutil
import tempfile
import zipfile
from collections.abc import Generator, Sequence
from pathlib import Path

from feedermarket.studies.variant_job import VariantJob, VariantResult
from feedermarket.studies.variants import Variant
from feedermarket_core.base.errors import InputError, RunError, missing_extra
from feedermarket_core.scenario.build import BuiltScenario, build_scenario
from feedermarket_core.scenario.writing import store_scenario


def on_cluster(variants: Sequence[Variant], address: str) -> Generator[VariantResult]:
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
        error = VariantJob(built, Path(scratch, "run")).error()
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
