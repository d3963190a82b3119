"""Run the compose stack for real, undisturbed and with faults, and compare its runs with `feedermarket run`."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

from tests.base_image import build_image
from tests.compose import checks
from tests.compose.stack import ROOT, Stack

SHORT = ("faults", "private_clearing")
ALL = ("default_day", "official_image", *SHORT, "peers", "australian_preset", "windows_checkout")


def run_check(check, base_image):
    with tempfile.TemporaryDirectory() as scratch:
        stack = Stack(Path(scratch), BASE_IMAGE=base_image)
        try:
            check(stack)
        except BaseException:
            print(stack.compose("logs", "--no-color", "--tail=25"))
            raise
        finally:
            stack.compose("down", "--volumes", "--timeout=2")
    print(check.__doc__, flush=True)


def main():
    parser = argparse.ArgumentParser("python -m tests.compose", description=__doc__)
    parser.add_argument("--short", action="store_true", help="only the faults and the broker's permissions")
    parser.add_argument("--only", choices=ALL, action="append")
    asked = parser.parse_args()
    if not shutil.which("docker"):
        sys.exit("This test needs Docker.")
    base_image = build_image(ROOT)
    for name in asked.only or (SHORT if asked.short else ALL):
        run_check(getattr(checks, name), base_image)


if __name__ == "__main__":
    main()
