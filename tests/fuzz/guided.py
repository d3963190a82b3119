"""A campaign that coverage guides, under the same caps. It needs `pip install atheris`, and stops at its first find.

    python -m tests.fuzz.guided TARGET -runs=100000 -seed=1    # the options are libFuzzer's

The fuzzer's first byte picks a sample, and the other bytes replace that sample's first file.
"""

import os
import sys
from pathlib import Path

import atheris

from tests.fuzz.capped import CPU_SECONDS, ENVIRONMENT, cap_process, examine_within
from tests.fuzz.verdict import write_files


def main(name, *options):
    os.environ.update(ENVIRONMENT)  # before Arrow is loaded
    with atheris.instrument_imports(include=["feedermarket_core"]):
        from tests.fuzz.targets import TARGETS
    target = TARGETS[name]
    samples = target.samples()
    corpus = Path("runs/fuzz") / f"{name}-corpus"
    cap_process()
    for number, sample in enumerate(samples):
        examine_within(0, target, sample)
        write_files({f"sample{number}": bytes([number]) + next(iter(sample.values()))}, corpus)

    def try_input(data):
        sample = samples[sum(data[:1]) % len(samples)]
        files = sample | {next(iter(sample)): data[1:]}
        write_files(files, corpus.with_name(f"{name}-last"))  # beforehand, as a cap ends the process
        verdict = examine_within(CPU_SECONDS, target, files)
        assert not verdict.is_find, "\n".join(verdict)

    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", *options], try_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
