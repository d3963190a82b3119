"""A run and its messages in words."""

from feedermarket_core.base.counting import counted
from feedermarket_core.views.words.messages import gist, message_content, message_line
from feedermarket_core.views.words.phrases import (
    clock,
    connection_in_words,
    limit_in_words,
    listed,
    printable,
    time_spans,
)
from feedermarket_core.views.words.results import PARTIES, in_dollars
from feedermarket_core.views.words.summary import headlines, network_model, summary_text

__all__ = [
    "PARTIES",
    "clock",
    "connection_in_words",
    "counted",
    "gist",
    "headlines",
    "in_dollars",
    "limit_in_words",
    "listed",
    "message_content",
    "message_line",
    "network_model",
    "printable",
    "summary_text",
    "time_spans",
]
