"""Whether the first step's energy prices are the only ones that support the dispatch.

The prices that support it are the optimal duals of (6). `screen.py` proves in most steps that they are unique.
For the rest, `conditions.py` states all optimal duals as linear inequalities, and `ranges.py` finds their extremes.
"""
