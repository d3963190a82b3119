"""The faults of a simulated run, and the points at which they strike."""

from typing import NamedTuple


class Point(NamedTuple):
    """Something that a service does on the bus. A run passes most points several times."""

    service: str
    action: str  # "store" or "send" a message, "read" a stored one, or a call such as "trim"
    kind: str = ""
    step: int = 0


class Fault(NamedTuple):
    name: str
    seconds: float  # how long a message is delayed, or a service stays down
    victim: str  # the service that a restart kills


# A message that is to be stored is sent again until the broker confirms it, so "drop" loses it only for a while.
_OF_MESSAGES = ("drop", "repeat", "delay", "reorder", "restart", "restart after")
_BY_ACTION = {"store": _OF_MESSAGES, "send": _OF_MESSAGES}
_OF_OTHER_ACTIONS = ("delay", "restart")
_WEIGHT_OF_A_MESSAGE = 4  # each is read by several services, which would otherwise get most of the faults
_POWER_CUTS = 0.01  # of all faults. Every service dies, and the stream is lost

_LONGEST_S, _ALL_DELAYS_S = 12.0, 60.0  # together they stay below the deadline, past which a run may stop
_MOST_FAULTS = 40


def plan(rng, passes, services):
    """Faults by a point and the number of the pass on which they strike there.

    `passes` counts how often an undisturbed run passes each point. That does not make a point likelier, or else the
    many signals of ADMM would draw the faults away from the rare messages.
    """
    points, faults, delays_s = sorted(passes), {}, 0.0
    weights = [_WEIGHT_OF_A_MESSAGE if point.action in _BY_ACTION else 1 for point in points]
    for point in rng.choices(points, weights, k=rng.randint(1, _MOST_FAULTS)):
        name = (
            "power cut" if rng.random() < _POWER_CUTS else rng.choice(_BY_ACTION.get(point.action, _OF_OTHER_ACTIONS))
        )
        is_long = rng.random() < 0.3 and delays_s < _ALL_DELAYS_S
        seconds = rng.uniform(0, _LONGEST_S) if is_long else 10 ** rng.uniform(-4, -1)
        delays_s += seconds
        victim = point.service if point.service in services and rng.random() < 0.5 else rng.choice(services)
        repeated = rng.random() < 0.1  # a pass that only a service that has been restarted makes
        number = rng.randrange(passes[point]) + (passes[point] if repeated else 0)
        faults[point, number] = Fault(name, seconds, victim)
    return faults
