"""The commands and options of OpenDSS, and which of them are passed on to it.

OpenDSS reads an abbreviation as the first word in its list that starts with it, so the order here matters.
"""


def split(text: str) -> tuple[str, ...]:
    return tuple(text.split())


COMMANDS = split("""
    new edit more m ~ select save show solve enable disable plot reset compile set dump open close redirect help quit ?
    next panel sample clear about calcvoltagebases setkvbase buildy get init export fileedit voltages currents powers
    seqvoltages seqcurrents seqpowers losses phaselosses cktlosses allocateloads formedit totals capacity classes
    userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues varnames buscoords makebuslist makeposseq reduce
    interpolate alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves cd visualize closedi
    doscmd estimate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions _showcontrolqueue
    _solvedirect _solvepflow addbusmarker uuids setloadandgenkv cvrtloadshapes nodediff rephase setbusxy updatestorage
    obfuscate latlongcoords batchedit pstcalc variable reprocessbuses clearbusmarkers relcalc var cleanup
    finishtimestep nodelist connect disconnect remove calcincmatrix calcincmatrix_o refine_buslevels calclaplacian
    exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords clearall comhelp newactor
    wait solveall abort clone
""")
EDITS = split("new edit batchedit")
CONTINUES = split("more m ~")
PASSED = split("""
    select enable disable reset open close clear clearall calcvoltagebases setkvbase buildy init allocateloads
    makebuslist reduce interpolate rotate reconductor setloadandgenkv setbusxy reprocessbuses remove
""")
REFUSED = split("estimate makeposseq rephase")  # these change the circuit, and cannot be followed here

OPTIONS = split("""
    type element hour sec year frequency stepsize mode random number time class object circuit editor tolerance
    maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu %mean %stddev ldcurve %growth genkw
    genpf capkvar addtype allowduplicates zonelock ueweight lossweight ueregs lossregs voltagebases algorithm
    trapezoidal autobuslist controlmode tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel
    pricesignal pricecurve terminal basefrequency harmonics maxcontroliter bus datapath keeplist reduceoption
    demandinterval %normal diverbose casename markercode nodewidth log recorder overloadreport voltexceptionreport
    cfactors showexport numallociterations defaultbasefrequency earthmodel neglectloady miniterations keepload zmag
    longlinecorrection
""")
PASSED_OPTIONS = split("""
    type element frequency class object circuit tolerance maxiterations loadmodel loadmult allowduplicates voltagebases
    algorithm controlmode genmult allocationfactors cktmodel terminal basefrequency maxcontroliter bus keeplist
    reduceoption %normal cfactors numallociterations defaultbasefrequency earthmodel neglectloady miniterations keepload
    zmag longlinecorrection
""")

DATA_FILES = split("file csvfile pqcsvfile sngfile dblfile")


def spelt_out(word: str, choices: tuple[str, ...]) -> str | None:
    """The choice that OpenDSS would take `word` to be an abbreviation of, or None."""
    word = word.lower()
    return word if word in choices else next((choice for choice in choices if word and choice.startswith(word)), None)
