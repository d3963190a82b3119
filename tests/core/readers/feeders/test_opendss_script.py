import pytest
from hypothesis import given

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.opendss import words
from feedermarket_core.readers.feeders.opendss.script import DssScript
from tests.core.readers.feeders import feeder_files as files


@pytest.fixture
def flatten(write, tmp_path):
    (tmp_path / "scratch").mkdir()
    return lambda *lines: DssScript(write(["New Circuit.c", *lines], "master.dss"), tmp_path / "scratch")


def texts(script):
    return [command.text for command in script.commands[1:]]


def test_paths_are_found_as_on_windows(flatten, write, tmp_path):
    (tmp_path / "My Parts").mkdir()
    write("New LoadShape.s mult=(file=DAY.csv, col=2)\r\n".encode("utf-16"), "My Parts/Shapes.DSS")
    write("1,2\r\n".encode("utf-8-sig"), "My Parts/day.csv")
    write("New Line.a", "lines.dss")
    script = flatten(r'Redirect "my parts\shapes.dss"', "redir LINES")
    assert texts(script) == ["new LoadShape.s mult=(file=data0 col=2)", "new Line.a"]
    assert (tmp_path / "scratch" / "data0").read_bytes() == b"1,2\n"
    assert [path.name for path in script.files] == ["master.dss", "Shapes.DSS", "day.csv", "lines.dss"]


def test_compile_stays_in_the_folder_of_its_file(flatten, write, tmp_path):
    (tmp_path / "sub").mkdir()
    write("", "sub/a.dss")
    write("a,1,2", "sub/xy.csv")
    assert texts(flatten("Compile (sub/a.dss)", "BusCoords xy.csv")) == ["buscoords data0"]


def test_comments_and_continued_lines(flatten):
    script = flatten("/* New Line.x", "*/", "New Line.a ! r1=5", "~r1 = (1 2 /), x1=2// x0=1", "Line.a.length=3")
    assert texts(script) == ["new Line.a", "more r1=(1 2 /) x1=2", "line.a.length=3"]


def test_nothing_that_shows_writes_or_runs_is_passed_on(flatten):
    script = flatten(
        *(
            "Show voltages",
            "exp voltages",
            "Save circuit",
            "DOScmd dir",
            "Set editor=notepad demand=true loadm=powerflow",
        ),
        *("Solve mode=yearly number=8760", "New Generator.g kw=1", "~ UserM=a.dll debugtrace=yes"),
        *("New LoadShape.s action=dblsave action=normalize", "New SwtControl.s action=open"),
    )
    assert texts(script) == [
        *("set loadmodel=powerflow", "solve", "new Generator.g kw=1", "more"),
        *("new LoadShape.s action=normalize", "new SwtControl.s action=open"),
    ]
    assert {"show", "export", "save", "doscmd", "set mode=yearly", "userm=a.dll"} <= set(script.dropped)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Redirect master.dss", "redirect in a circle"),
        ("Redirect gone.dss", "no file 'gone.dss'"),
        ("Neww Line.a", "Did you mean 'new'"),
        ("New Load.a kw=1,5", "decimal comma"),
        ("New Load.a kw= kvar=2", "kw has no value"),
        ("New Generator.g kw=1 2", "with the name of its property"),
        ("MakePosSeq", "not supported"),
    ],
)
def test_a_faulty_script_is_refused_with_its_line(flatten, line, message):
    with pytest.raises(InputError, match=f"master.dss line 2: .*{message}"):
        flatten(line)


@files.quick
@given(
    files.damaged((files.EXAMPLES / "village.dss").read_text(), ["", *'\n=(["~!', "\nredirect ", "\nshow ", "file="])
)
def test_a_damaged_script_gives_only_harmless_commands(flatten, text):
    try:
        commands = [text.split()[0] for text in texts(flatten(text))]
    except InputError as error:
        assert "master.dss line" in str(error)
    else:
        assert all("=" in word or word in (*words.EDITS, *words.PASSED, "more", "set", "solve") for word in commands)
