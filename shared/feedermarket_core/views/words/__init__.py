"""A run and its messages in words."""

from feedermarket_core.base.counting import counted
from feedermarket_core.views.words.messages import gist, gist_of_group, message_content, message_line
from feedermarket_core.views.words.money import PARTIES, in_dollars
from feedermarket_core.views.words.phrases import (
    clock,
    customer_in_words,
    limit_in_words,
    limit_labels,
    listed,
    printable,
    time_spans,
)
from feedermarket_core.views.words.summary import folded_notes, opening, sections, summary_text

__all__ = [
    "PARTIES",
    "clock",
    "counted",
    "customer_in_words",
    "folded_notes",
    "gist",
    "gist_of_group",
    "in_dollars",
    "limit_in_words",
    "limit_labels",
    "listed",
    "message_content",
    "message_line",
    "opening",
    "printable",
    "sections",
    "summary_text",
    "time_spans",
]
