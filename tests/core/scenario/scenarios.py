from feedermarket_core.scenario.build import build_scenario
from feedermarket_core.scenario.file import load_scenario


def build(**settings):
    """One day. A double underscore in a name stands for the dot of a scenario key."""
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    small = {} if {"feeder.file", "fleet.file"} & settings.keys() else {"fleet.aggregators": 10}
    return build_scenario(load_scenario(None, small | {"time.shrinking": True} | settings))
