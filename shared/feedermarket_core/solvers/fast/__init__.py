"""An interior point method for (6) and (4) that uses their structure.

- `barrier`: the steps of Mehrotra's method for scalars between two bounds, called cells here.
- `chain`: one aggregator's Newton system, solved by a Riccati sweep over time.
- `folding`: physical storage, folded into that chain.
- `aggregators`: a fleet as cells, the loops over it, and problem (4).
- `coupling`: the Newton system of the prices, in which aggregators meet through their connection point's totals.
- `clearing`: problem (6).
"""
