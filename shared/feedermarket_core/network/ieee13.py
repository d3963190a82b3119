"""The paper's modified IEEE 13-node feeder.

It is single-phase at 2.4 kV. Impedances are self less mutual, and the transformer (2-3) and the switch (6-7) are each
500 ft of line. Nodes 0 to 12 stand for the buses 650, 632, 633, 634, 645, 646, 671, 692, 675, 684, 611, 652 and 680.
"""

from feedermarket_core.network.feeder import Line

BASE_KV = 2.4
ROOT = "0"
LINES = [
    Line(near=str(near), far=str(far), r_ohm=r_ohm, x_ohm=x_ohm)
    for near, far, r_ohm, x_ohm in [
        (0, 1, 0.0705, 0.2261),
        (1, 2, 0.0561, 0.0720),
        (2, 3, 0.0561, 0.0720),
        (1, 4, 0.1061, 0.0846),
        (4, 5, 0.0636, 0.0507),
        (1, 6, 0.0705, 0.2261),
        (6, 7, 0.0462, 0.0393),
        (7, 8, 0.0462, 0.0393),
        (6, 9, 0.0636, 0.0507),
        (9, 10, 0.0755, 0.0766),
        (9, 11, 0.2034, 0.0776),
        (6, 12, 0.0352, 0.1130),
    ]
]

# Filled in this order, from the least solar to the most, the feeder reaches its upper voltage limit around noon.
PLACEMENT = ["2", "3", "12", "7", "8", "9", "10", "4", "5", "11"]
