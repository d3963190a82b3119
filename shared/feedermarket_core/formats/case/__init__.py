"""A case: one window as a JSON file."""

from feedermarket_core.formats.case.model import Case
from feedermarket_core.formats.case.read import read_case
from feedermarket_core.formats.case.write import describe, describe_guess

__all__ = ["Case", "describe", "describe_guess", "read_case"]
