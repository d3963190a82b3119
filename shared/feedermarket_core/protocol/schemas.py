"""The JSON Schema of each message."""

from typing import Any

from feedermarket_core.designs.registry import design_names
from feedermarket_core.protocol.codec import KINDS
from feedermarket_core.protocol.messages.base import Message
from feedermarket_core.protocol.messages.external import CallForOffer, CallForTrade, Receipt, Refusal


def schemas() -> dict[str, dict[str, Any]]:
    """The JSON Schema of each message, by its kind."""
    models: list[type[Message]] = [*KINDS.values(), CallForOffer, CallForTrade, Refusal, Receipt]
    found = {model.kind_name(): model.model_json_schema() for model in models}
    for schema in found.values():
        schema["$schema"] = "https://json-schema.org/draft/2020-12/schema"
        schema["required"] = ["kind", *schema.get("required", [])]
    found["setup"]["properties"]["clearing"]["enum"] = design_names()
    return found
