"""Damages a run's folder as a crash or a careless copy would, and judges what is then read from it."""

import errno
import io
import random
import shutil
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import pandas as pd

import feedermarket
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.tables import table_names
from feedermarket_core.views.history import History
from tests.stack import differences

CURES = ("resume", "Restore")
BEYOND_REPAIR = ("run.json", "scenario.toml", "log", "log/setup.jsonl.gz")


def _changed_byte(data, draw):
    at = draw.randrange(len(data))
    return data[:at] + bytes([data[at] ^ 1 << draw.randrange(8)]) + data[at + 1 :]


def _changed_digit(data, draw):
    at = draw.choice([at for at, byte in enumerate(data) if byte in b"0123456789"] or [0])
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


EDITS = {
    "empty": lambda data, _: b"",
    "cut to a byte": lambda data, _: data[:1],
    "cut anywhere": lambda data, draw: data[: draw.randrange(len(data))],
    "cut at a line": lambda data, draw: data[: data.rfind(b"\n", 0, draw.randrange(len(data))) + 1],
    "cut by two bytes": lambda data, _: data[:-2],
    "tail of zeros": lambda data, draw: data[: draw.randrange(len(data))].ljust(len(data), b"\0"),
    "changed byte": _changed_byte,
    "changed digit": _changed_digit,
    "to CRLF": lambda data, _: data.replace(b"\n", b"\r\n"),
}


def stopped_copy(source, path, rounds, status="interrupted"):
    """A copy of a complete run, as it was after some rounds."""
    whole = RunFolder(source)
    shutil.copytree(source, path, ignore=shutil.ignore_patterns("tables", "0*.jsonl.gz"))
    folder = RunFolder(path)
    folder.mark("running")
    for step in range(rounds):
        folder.add_round(whole.round(step))
    if status != "running":
        folder.mark(status)
    return path


def contents(path):
    return {file: file.is_file() and file.read_bytes() for file in path.rglob("*")}


def forge_table(path, name, **changes):
    """Changes columns of a joined table and seals it again, so that only its content can give it away."""
    folder = RunFolder(path)
    table = folder.table(name)
    for key, change in changes.items():
        table = table.set_column(table.column_names.index(key), key, change(table))
    folder.table_files.write_joined(name, iter([table]))


def _history(run):
    history = History(RunFolder(run.path))
    return history.steps, history.summary()["welfare_c"], history.round(history.steps - 1).tick


def _export(run):
    return [file.read_bytes() for file in run.export(run.path.with_name(f"{run.path.name}-csv"))]


@dataclass
class Sample:
    """A run in some state, with the folders whose files may take the place of its own."""

    path: Path
    finished: Path  # what resuming it gives
    other: Path
    older: Path | None = None
    participants: tuple[str, ...] = ()

    def cases(self):
        """Every file and folder, with every damage that it can take."""
        names = {file.relative_to(self.path).as_posix() for file in self.path.rglob("*")}
        for name in sorted(names):
            data = (self.path / name).is_file() and (self.path / name).read_bytes()
            yield from ((name, how) for how in EDITS if data)
            yield name, "missing"
            for how, donor in (("of another run", self.other), ("of an older state", self.older)):
                if donor and (donor / name).exists():
                    yield name, how

    def damaged(self, path, name, how, seed=0):
        file = shutil.copytree(self.path, path) / name
        if how in EDITS:
            file.write_bytes(EDITS[how](file.read_bytes(), random.Random(f"{name} {how} {seed}")))
            return path
        remove, copy = (shutil.rmtree, shutil.copytree) if file.is_dir() else (Path.unlink, shutil.copy)
        remove(file)
        if how != "missing":
            copy((self.other if how == "of another run" else self.older) / name, file)
        return path

    def faults(self, path, name):
        """What goes wrong in reading, verifying and resuming the copy in `path`, whose file `name` is damaged."""
        before = contents(path)
        refusals, faults = [], []
        for reader, found in self._read(path).items():
            if isinstance(found, feedermarket.FeedermarketError):
                refusals.append(str(found))
                if not _explains(str(found), path, name):
                    faults.append(f"{reader} does not explain: {found}")
            elif not _same(found, self._undamaged[reader]):
                faults.append(f"{reader} is wrong")
        problems = self._verify(path)
        if (refusals or problems != self._undamaged_problems) and not _explains("\n".join(problems), path, name):
            faults.append(f"verify does not explain: {problems[:3]}")
        if contents(path) != before:
            faults.append("reading wrote to the folder")
        return faults + self._faults_in_resuming(path, name)

    def _faults_in_resuming(self, path, name):
        try:
            run = feedermarket.resume(path, participants=self.participants)
        except feedermarket.FeedermarketError as error:
            is_right = name in BEYOND_REPAIR and _explains(str(error), path, name)
            return [] if is_right else [f"resume refuses: {error}"]
        problems = run.verify(participants=self.participants)
        # This release's solver stops elsewhere than the first one's, so a round that it plays again only verifies.
        if not (problems or (RunFolder(path).setup.is_first_release and (path / "set-aside-1").exists())):
            problems = differences(self.finished, path)
        return [f"resume leaves: {problems[:3]}"] if problems else []

    def _verify(self, path):
        try:
            return feedermarket.open_run(path).verify(participants=self.participants)
        except feedermarket.FeedermarketError as error:
            return [str(error)]

    def _read(self, path):
        """What each reader gives, or the error that it raises."""
        found, run = {}, None
        for reader, read in self._readers.items():
            try:
                run = run or feedermarket.open_run(path)
                found[reader] = read(run)
            except feedermarket.FeedermarketError as error:
                found[reader] = error
        return found

    @cached_property
    def _readers(self):
        setup = RunFolder(self.path).setup
        readers = {name: partial(feedermarket.Run.table, name=name) for name in table_names(setup)}
        readers |= {"summary": lambda run: run.summary, "history": _history, "export": _export}
        readers["messages"] = lambda run: list(run.messages())
        readers["messages of a step"] = lambda run: list(run.messages(step=1))
        return readers if setup.guests else readers | {"case": lambda run: run.case(1)}

    @cached_property
    def _undamaged(self):
        found = self._read(self.path)
        assert [error for error in found.values() if isinstance(error, Exception)] == []
        return found

    @cached_property
    def _undamaged_problems(self):
        return self._verify(self.path)


def _same(found, expected):
    return found.equals(expected) if isinstance(found, pd.DataFrame) else found == expected


def _explains(text, path, name):
    """Whether a text names the damaged file, or one in the damaged folder, and says what to do."""
    text = text.replace(str(path), "")
    if name == "scenario.toml":  # it is the user's to edit, so its errors are those of any scenario
        return name in text
    is_named = name in text or (name.startswith("log/") and name.removeprefix("log/") in text)
    return is_named and any(cure in text for cure in CURES)


class FullDisk:
    """Lets `free` files be written, and fails in the next. Unless it `clears`, it then fails in all later ones."""

    def __init__(self, monkeypatch, free, clears):
        self.failed, self._free, self._clears, self._open = [], free, clears, Path.open
        monkeypatch.setattr(Path, "open", lambda path, *words, **options: self._opened(path, *words, **options))

    def _opened(self, path, *words, **options):
        if path.suffix == ".partial":
            self._free -= 1
            if self._free == -1 or (self._free < 0 and not self._clears):
                self.failed.append(path.stem.lstrip("."))
                return io.BufferedRandom(_FullFile(path, "w+"), buffer_size=16)
        return self._open(path, *words, **options)


class _FullFile(io.FileIO):
    def write(self, data):
        if self.tell() >= 20:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(bytes(data)[:20])
