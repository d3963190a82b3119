"""Seeded random streams. Each depends only on the seed, its purpose and its aggregator."""

from enum import IntEnum

import numpy as np

from feedermarket_core.base.arrays import Floats


class Purpose(IntEnum):
    """What a stream is drawn for. The numbers enter the seed, so changing one changes results."""

    STORAGE = 0
    TRIPS = 1
    PROFILE = 2
    METERS = 3
    WEIGHTS = 4
    YESTERDAY = 5
    FORECAST = 6
    WEATHER = 7
    TRIP_BEFORE = 8
    ROOFS = 9
    SOLAR_SIZE = 10
    CARS = 11
    JOINING = 12


def stream(seed: int, purpose: Purpose, aggregator: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, aggregator)))


def unit_mean(deviation: Floats | float, normal: Floats) -> Floats:
    """Log-normal factors with a mean of one, from standard normal draws."""
    return np.exp(deviation * normal - deviation**2 / 2)
