"""A run and its messages in words."""

from feedermarket_core.base.counting import counted
from feedermarket_core.views.words.messages import gist, message_content, message_line
from feedermarket_core.views.words.money import PARTIES, in_dollars
from feedermarket_core.views.words.phrases import (
    clock,
    connection_in_words,
    limit_in_words,
    listed,
    printable,
    time_spans,
)
from feedermarket_core.views.words.summary import opening, sections, summary_text

__all__ = [
    "PARTIES",
    "clock",
    "connection_in_words",
    "counted",
    "gist",
    "in_dollars",
    "limit_in_words",
    "listed",
    "message_content",
    "message_line",
    "opening",
    "printable",
    "sections",
    "summary_text",
    "time_spans",
]
