"""Recognise the properties of an element that would make OpenDSS load a library or write a file.

A class that is not known here, or that a script leaves implicit, is taken to have all of them.
"""

from feedermarket_core.readers.feeders.opendss.words import spelt_out, split

_LOAD_CODE = split("generator storage pvsystem capcontrol")
_SAVE_ON_ACTION = split("loadshape tshape priceshape monitor energymeter")
_TRACE = split("generator storage pvsystem regcontrol relay indmach012")
_PLAIN = split("""
    circuit linecode xycurve growthshape tcc_curve spectrum wiredata cndata tsdata linespacing linegeometry xfmrcode
    line vsource isource vccs load transformer capacitor reactor fault dynamicexp gendispatcher storagecontroller
    recloser fuse swtcontrol upfc upfccontrol espvlcontrol gicsource autotrans invcontrol expcontrol gicline
    gictransformer vsconverter sensor
""")
_KNOWN = frozenset((*_LOAD_CODE, *_SAVE_ON_ACTION, *_TRACE, *_PLAIN))

_LIBRARIES = split("usermodel shaftmodel dynadll")
_SAVING = ("d", "s", "z")  # OpenDSS goes by the first letter of dblsave, sngsave, save and zonedump
_YES = ("y", "t")


def loads_code(kind: str, name: str) -> bool:
    """Whether the property `name`, which may be abbreviated, names a library."""
    return _may_be(kind, _LOAD_CODE) and spelt_out(name, _LIBRARIES) is not None


def touches_files(kind: str, name: str, value: str) -> bool:
    """Whether the property saves, traces, or maps a file into memory."""
    value = value.lower()
    if spelt_out(name, ("action",)) and _may_be(kind, _SAVE_ON_ACTION):
        return value.startswith(_SAVING) or (kind in _KNOWN and not value.startswith("n"))  # normalize is kept
    if spelt_out(name, ("debugtrace",)):
        return len(name) > 2 or (_may_be(kind, _TRACE) and value.startswith(_YES))
    return len(name) > 2 and spelt_out(name, ("memorymapping",)) is not None


def needs_name(kind: str, value: str, is_first: bool) -> bool:
    """Whether a positional value must be refused, because it might set a property that loads code or writes a file.

    The first property of a class never writes a file.
    """
    if _may_be(kind, _LOAD_CODE):
        return True
    value = value.lower()
    could_save = kind in _SAVE_ON_ACTION and value.startswith(_SAVING)
    return not is_first and (could_save or (kind in _TRACE and value.startswith(_YES)))


def _may_be(kind: str, kinds: tuple[str, ...]) -> bool:
    return kind in kinds or kind not in _KNOWN
