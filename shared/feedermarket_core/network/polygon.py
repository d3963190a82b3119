"""The polygon inside a circle of apparent power, whose sides are the linear constraints of a rating."""

import numpy as np

SIDES = 8  # of the polygon that is inscribed in a line's circle of apparent power
SIDE_REACH = float(np.cos(np.pi / SIDES))  # the distance of a side from the centre, as a share of the radius
_ANGLES = (2 * np.arange(SIDES) + 1) * np.pi / SIDES
SIDE_NORMALS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])  # [SIDES, 2], over kW and kvar
