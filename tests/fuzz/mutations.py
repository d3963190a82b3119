"""Mutations of an input: damage, amplification, splices, encodings and archives."""

import base64
import gzip
import io
import re
import struct
import zipfile
import zlib
from contextlib import suppress

_MOST_BYTES = 400_000  # of a file. Work that grows with the square of this passes the cap on time
_NUMBERS = """
    0 -1 1 2 -0 0.5 24 60 61 255 1440 9999 65536 1000000 19999999 2147483648 9223372036854775808 1e9 1e15 1e29 1e154
    1e308 -1e308 1e999 1e-9 1e-300 1e-320 nan NaN inf -Inf Infinity 1,5 1.000 1_0 0x10 ² ٣ １２ ① 1e .
"""
_TIMES = """
    0000 0001 1899 1900 1970 1999 2050 2199 2200 9999 00010101 19990101 20500101 99991231 0001-01-01 9999-12-31
    2024-02-30 31/12/9999 1/2/03 13/13/13 24:00 23:59:60 99:99 12am +14:00 -99:99 Z 1999999999 69999.99 %Y %d%d %z
"""
_SYNTAX = r"""
    " ' ( ) [ ] { } [] {} "" "x" [[]] [1,2] {"a":1} null true yes , ; : = . - + * / ^ | \ ~ ! @ # % $ ... /* */ %{ // _
    end 1:1e7 1:1e300 (:,:) .. @a file= n İ ß ſ \ud800 \u0000
"""
_BLANKS = [
    b"",
    b" ",
    b"\t",
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"\x1a",
    b"\x0c",
    b"\xc2\xa0",
    b"\xef\xbb\xbf",
    b"\xe2\x80\xa8",
]
_ODD_NUMBERS = [*_NUMBERS.encode().split(), b"9" * 30, b"9" * 400, b"9" * 5000]
_ODD = [*_ODD_NUMBERS, *_TIMES.encode().split(), *_SYNTAX.encode().split(), *_BLANKS]
# A long run of one of these, with an ending that does not fit, makes a careless regular expression backtrack.
_RUNS = [text.encode() for text in (*"019 \t\na,.;:-/\"'([{@*=", "a ", "1 ", "1,", "a.", "a/", "1:11 ", " - ", ",000")]
_BRACKETS = [(b"(", b")"), (b"[", b"]"), (b"{", b"}"), (b'{"a":', b"}"), (b"{a=", b"}"), (b"(file=", b")")]
_ENCODINGS = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-8-sig", "cp1252", "utf-7", "cp037"]
_WORD, _VALUE, _LINE = rb"\w+", rb"[\w.:+/-]+", rb"(?m)^.*\n"
_NUMBER = rb"(?<![\w.])-?\d+(?:\.\d+)?(?:e-?\d+)?"


def mutated(samples, rng):
    """One of the samples, with up to three mutations. Most go to its first file."""
    files = dict(rng.choice(samples))
    for _ in range(rng.choice([1, 1, 2, 3])):
        name = rng.choice([*files, *[next(iter(files))] * len(files)])
        other = rng.choice(samples)
        files[name] = _mutated_file(files[name], other.get(name) or next(iter(other.values())), rng)
    return files


def zipped(members):
    """A zip file of these members by name, which is the same at any time."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def unpacked_size(data):
    """The bytes in a file, or in all that it holds if it is a sound archive."""
    with suppress(OSError, EOFError, zlib.error):
        if data.startswith(b"\x1f\x8b"):
            return unpacked_size(gzip.decompress(data))
    return max(len(data), sum(map(unpacked_size, _members(data).values())))


def _mutated_file(data, other, rng):
    """A file after one mutation. In a sound zip file, such as a workbook, that is mostly of a member."""
    if rng.random() < 0.8 and (members := _members(data)):
        name = rng.choice(list(members))
        return zipped(members | {name: _mutated_file(members[name], other, rng)})
    if rng.random() < 0.1:
        return _spliced(data, other, rng)[:_MOST_BYTES]
    [mutation] = rng.choices(list(_WEIGHTS), list(_WEIGHTS.values()))
    return mutation(data, rng)[:_MOST_BYTES]


def _members(data):
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except Exception:  # zipfile has many errors for a damaged file, and that is then mutated as bytes
        return {}


def _cut(data, rng, *patterns):
    """The data before, in and after a random match of one of the patterns. A third are among the first matches."""
    spans = [match.span() for match in re.finditer(rng.choice(patterns), data)]
    start, stop = rng.choice(spans[: rng.choice([15, None, None])] or [(0, 0)])
    return data[:start], data[start:stop], data[stop:]


def _count(piece, rng):
    """How often to repeat a piece: from twice to as often as fits."""
    return min(rng.choice([2, 2, 50, 50, 1100, 3000, _MOST_BYTES]), _MOST_BYTES * 3 // 4 // max(len(piece), 1))


def _odd_word(data, rng):
    before, _, after = _cut(data, rng, _WORD, _VALUE, rb'"[^"\n]{0,99}"|\[[^][]{0,999}\]')
    return before + rng.choice(_ODD) + after


def _odd_number(data, rng):
    before, _, after = _cut(data, rng, _NUMBER)
    return before + rng.choice(_ODD_NUMBERS) + after


def _odd_bytes(data, rng):
    at = rng.randint(0, len(data))
    piece = rng.choice([rng.choice(_ODD), rng.randbytes(1), b"\xff\xff\xff\x7f"])
    return data[:at] + piece + data[at + rng.choice([0, len(piece), rng.randint(0, 6)]) :]


def _everywhere(data, rng):
    """Replace a word wherever it stands, so that the file still agrees with itself."""
    word = _cut(data, rng, _WORD, _VALUE, rb"\W")[1]
    piece = rng.choice([rng.choice(_ODD), _cut(data, rng, _WORD)[1], word * _count(word * data.count(word), rng)])
    return data.replace(word, piece, _MOST_BYTES // max(len(piece), 1))


def _moved_word(data, rng):
    before, _, after = _cut(data, rng, _WORD, _VALUE)
    return before + _cut(data, rng, _WORD, _VALUE)[1] + after


def _shortened(data, rng):
    before, _, after = _cut(data, rng, _VALUE, _LINE)
    return before + rng.choice([b"", after, after, after[rng.randint(0, len(after)) :]])


def _long_run(data, rng):
    before, word, after = _cut(data, rng, _WORD, _VALUE)
    piece = rng.choice([rng.choice(_RUNS), rng.choice(_RUNS), rng.choice(_ODD), word, word + after[:1]])
    return before + rng.choice([word, b""]) + piece * _count(piece, rng) + rng.choice([word, b"x", b""]) + after


def _repeated(data, rng):
    """Repeat a cell, an object or some lines. Mostly one word counts up, which makes many names, days or meters."""
    before, piece, after = _cut(
        data, rng, _VALUE + rb"\W?", rb"\{[^{}]{0,999}\},", _LINE, _LINE, rb"(?m)^(?:.*\n){1,3}"
    )
    if rng.random() < 0.3:
        return before + piece * _count(piece, rng) + after
    left, word, right = _cut(piece, rng, _WORD)
    copies = [
        left + (b"%d" % (int(word) + at) if word.isdigit() and len(word) < 20 else b"%s%d" % (word, at)) + right
        for at in range(1, _count(piece + b"9999", rng))
    ]
    return before + piece + b"".join(copies) + after


def _widened(data, rng):
    """Repeat the last cell of the first few lines, and drop the others. The cells of the first line are numbered."""
    lines = data.splitlines()[: rng.choice([2, 4, 30])]
    cells = [line[max(map(line.rfind, b",;\t")) :] for line in lines]
    count = _count(b"".join(cells) + b"9999", rng)
    wide = [line + cell * count for line, cell in zip(lines, cells, strict=True)]
    if wide:
        wide[0] = lines[0] + b"".join(b"%s %d" % (cells[0], at) for at in range(count))
    return b"\n".join(wide) + b"\n"


def _nested(data, rng):
    before, word, after = _cut(data, rng, _VALUE, _NUMBER)
    opener, closer = rng.choice(_BRACKETS)
    depth = rng.choice([1, 30, 150, 400, 900, 30_000])
    return before + opener * depth + word + closer * rng.choice([depth, depth, 0]) + after


def _packed_matrix(data, rng):
    """Give a packed matrix another shape and other values. Data that has none gets an odd number."""
    before, found, after = _cut(data, rng, rb'\{"shape":[^{}]{0,9999}\}')
    if not found:
        return _odd_number(data, rng)
    shape = [rng.choice([0, 0, 1, 2, 4, -1, 10**9, 2**59, 2**64]) for _ in range(rng.choice([0, 1, 2, 2, 2, 2, 70]))]
    value = struct.pack("<d", rng.choice([0, -1, 1e29, 1e308, float("nan"), float("inf")]))
    values = base64.b64encode(value * rng.choice([0, 0, 1, 2, 4, 8]))
    return b'%s{"shape":%a,"float64":"%s"}%s' % (before, shape, values, after)


def _spliced(data, other, rng):
    before, piece, after = _cut(data, rng, _VALUE, _LINE, _LINE)
    _, other_piece, other_after = _cut(other, rng, _VALUE, _LINE, _LINE)
    return before + other_piece + rng.choice([other_after, after, piece + after])


def _encoded(data, rng):
    text = data.decode(errors="replace").replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    return text.encode(rng.choice(_ENCODINGS), "replace")


def _archived(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        count = min(rng.choice([1, 2, 300]), 1 + _MOST_BYTES // (1 + unpacked_size(data)))
        members = {f"part{at}.csv": data for at in range(count)}
        data = rng.choice([gzip.compress(data, mtime=0), zipped(members)])
    return data


_WEIGHTS = {
    _odd_word: 6,
    _odd_number: 6,
    _odd_bytes: 4,
    _everywhere: 3,
    _moved_word: 3,
    _shortened: 3,
    _long_run: 4,
    _repeated: 3,
    _widened: 0.5,
    _nested: 1.5,
    _packed_matrix: 2,
    _encoded: 1,
    _archived: 0.5,
}
