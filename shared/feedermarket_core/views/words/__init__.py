"""A run and its messages in words."""

from feedermarket_core.views.words.messages import gist, message_content, message_line
from feedermarket_core.views.words.phrases import clock, counted, limit_in_words, listed, printable
from feedermarket_core.views.words.summary import headlines, summary_text

__all__ = [
    "clock",
    "counted",
    "gist",
    "headlines",
    "limit_in_words",
    "listed",
    "message_content",
    "message_line",
    "printable",
    "summary_text",
]
