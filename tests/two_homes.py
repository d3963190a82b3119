"""A scenario of two metered homes, whose results can be worked out by hand."""


def two_homes(folder, meters, names):
    """Hourly settings for homes with no storage, at the node `end` of one line from an upstream grid.

    `meters` is the text of the meter file, and `names` are its meters. The files are written into `folder`.
    """
    (folder / "meters.csv").write_text(meters)
    (folder / "fleet.csv").write_text("aggregator,node,meter\n" + "".join(f"{name},end,{name}\n" for name in names))
    return {
        "feeder.lines": [{"from": "pole", "to": "end", "r_ohm": 0.02, "x_ohm": 0.01}],
        "meters.file": folder / "meters.csv",
        "fleet.file": folder / "fleet.csv",
        "fleet.ev_kwh": [0, 0],
        "fleet.battery_kwh": [0, 0],
        "time.step_minutes": 60,
        "upstream.connected": True,
    }
