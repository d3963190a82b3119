import re
from contextlib import suppress

import opendssdirect
import pytest

from feedermarket_core.base.errors import InputError
from feedermarket_core.readers.feeders.opendss import harmless
from feedermarket_core.readers.feeders.opendss.engine.solutions import describe
from feedermarket_core.readers.feeders.opendss.script import DssScript
from tests.fuzz.capped import within_the_cap_on_time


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
    assert {"show", "export", "save", "doscmd", "set mode=yearly"} <= set(script.dropped)
    assert script.models == ["userm=a.dll"]


def test_variables_are_filled_in(flatten, write):
    write("New Line.b", "more lines.dss")
    script = flatten(
        'var @kind=Line @kv=0.4 @both=[11 @KV] @file="more lines.dss" @end=far',
        *("New @kind.a bus2=@end.1 length=(@kv 2 *)", "New Transformer.t kvs=@both", "Redirect @file"),
    )
    assert texts(script) == ["new Line.a bus2=far.1 length=(0.4 2 *)", "new Transformer.t kvs=(11 0.4)", "new Line.b"]


GENERATOR = "New Generator.g bus1=sourcebus kv=115 kw=1"
SHAPE = "New LoadShape.s npts=2 mult=[1 2]"
TRICKS = [
    ["var @c=Generator", "New @c.g usermodel=nothing"],
    ["var @g=Generator.g", GENERATOR, "Edit @g shaft=nothing"],
    ["var @n=new @c=Storage", "@n object=@c.s dyna=nothing"],
    [GENERATOR, "Select generator.g", "~ u=nothing"],
    [GENERATOR, "g.usermodel=nothing"],
    [GENERATOR, "usermodel=nothing"],
    [GENERATOR, "BatchEdit Generator..* us=nothing"],
    [GENERATOR, 'Generator.g.kw=(1" usermodel="nothing)'],
    ["New Line.a", GENERATOR, "Line.a.debugtrace=yes", "~ usermodel=nothing"],
    [GENERATOR, '~ "(a"=b kw=") usermodel=nothing "'],
    [GENERATOR, "~ d=1 nothing"],
    ['New "Generator.g usermodel=nothing" bus1=sourcebus kv=115 model=3'],
    ["New PVSystem.p bus1=sourcebus kv=115 de=yes"],
    ["New Transformer.t", "New RegControl.r transformer=t tapdelay=2 yes"],
    [SHAPE, "Edit s action=dblsave"],
    [SHAPE, "var @s=LoadShape.s @do=sngsave", "Edit @s a=@do"],
    [SHAPE, "~ qmult=[file=master.dss x=1) action=dblsave (]"],
    [SHAPE, "~ stddev=1 '' '' '' dblsave"],
    ["New Line.a bus1=sourcebus", "New EnergyMeter.m Line.a 1 save"],
]


@pytest.mark.parametrize("lines", TRICKS, ids=lambda lines: lines[-1])
def test_no_script_makes_opendss_load_a_library_or_write_a_file(flatten, tmp_path, monkeypatch, lines):
    monkeypatch.chdir(tmp_path / "scratch")
    try:
        commands = [command.text for command in flatten(*lines).commands]
    except InputError as error:
        assert "master.dss line" in str(error)
        return
    answer = describe([f"set datapath=({tmp_path / 'scratch'})", *commands], by_phase=True)
    assert "not loaded" not in answer.get("error", "").lower()
    assert {entry.name for entry in (tmp_path / "scratch").iterdir()} <= {"data0"}


def test_every_property_of_opendss_that_loads_or_writes_is_known():
    dss = opendssdirect.NewContext()
    dss.Text.Command("new circuit.c")
    for kind in map(str.lower, dss.Basic.Classes()):
        with suppress(opendssdirect.DSSException):  # a control complains that it has no element
            dss.Text.Command(f"new {kind}.x")
        names = [name.lower() for name in dss.Element.AllPropertyNames()]
        for name in names:
            if re.search(r"(user|shaft)model|dll", name):
                assert harmless.loads_code(kind, name)
            if "trace" in name or (name == "action" and kind not in ("relay", "recloser", "fuse", "swtcontrol")):
                assert harmless.touches_files(kind, name[:2], "yes" if "trace" in name else "save")


def test_stray_nul_bytes_are_passed_over(flatten):
    assert texts(flatten("New Line.a length=2\0", "\0\0")) == ["new Line.a length=2"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Redirect master.dss", "redirect in a circle"),
        ("Redirect gone.dss", "no file 'gone.dss'"),
        ("Neww Line.a", "Did you mean 'new'"),
        ("New Load.a kw=1,5", "decimal comma"),
        ("New Load.a kw= kvar=2", "kw has no value"),
        ("New Generator.g kw=1 2", "with the name of its property"),
        ("var @a=12345678 " + "@a=(@a @a @a @a) " * 20, "variables come to more than"),
        ("MakePosSeq", "not supported"),
    ],
)
def test_a_faulty_script_is_refused_with_its_line(flatten, line, message):
    with pytest.raises(InputError, match=f"master.dss line 2: .*{message}"):
        flatten(line)


def test_a_length_with_many_leading_zeros_is_kept_and_read_quickly(flatten):
    length = "0" * 50_000 + "1"
    with within_the_cap_on_time():
        assert texts(flatten(f"New Line.a length={length}")) == [f"new Line.a length={length}"]


def test_files_in_place_of_an_array_do_not_nest(flatten):
    with pytest.raises(InputError, match="line 2: sngx is not file, sngfile or dblfile"):
        flatten("New LoadShape.s mult=" + "(sngx=" * 3000)
