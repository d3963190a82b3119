"""Random streams. Each depends on the seed, its purpose and its aggregator alone."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    STORAGE = 0
    TRIPS = 1
    PROFILE = 2
    METERS = 3


def stream(seed: int, purpose: Purpose, aggregator: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, aggregator)))
