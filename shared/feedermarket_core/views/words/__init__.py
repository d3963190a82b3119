"""A run and its messages in words."""

from feedermarket_core.base.counting import counted
from feedermarket_core.views.words.messages import gist, message_content, message_line
from feedermarket_core.views.words.phrases import clock, limit_in_words, listed, printable
from feedermarket_core.views.words.summary import headlines, network_model, summary_text

__all__ = [
    "clock",
    "counted",
    "gist",
    "headlines",
    "limit_in_words",
    "listed",
    "message_content",
    "message_line",
    "network_model",
    "printable",
    "summary_text",
]
