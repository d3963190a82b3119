"""Fuzzing of the parsers. Under caps on memory and CPU time, each input gets a result or a clear refusal.

    python -m tests.fuzz [TARGET ...] --inputs 10000 --seed 0    # a campaign
    python -m tests.fuzz nem12 --inputs 1 --seed 4711            # one input of it again

- `samples`: the valid inputs that mutation starts from.
- `mutations`: the damage and the amplification, which a seed decides.
- `targets`: how each parser is called.
- `verdict`: what counts as a find.
- `capped`: the child process and its caps, which need Linux.
- `campaign`: the loop over seeds, which saves each find.
- `planted`: a parser with known faults, which the harness is tested on.
- `guided`: campaigns that coverage guides, where atheris is installed.
"""
