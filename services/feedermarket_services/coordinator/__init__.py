"""The coordinator: it gathers offers, posts prices and settles trades.

- `service`: a round.
- `roll_call`: who has answered, and what happens to those who have not.
- `central` and `private`: the ways in which prices are found. Each ends in an `outcome`.
"""
