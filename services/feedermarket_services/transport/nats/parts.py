"""Splitting a message that is larger than the broker's payload limit into parts, and joining them."""

import hashlib
import re
from collections.abc import Iterator, Mapping

PART_HEADER = "Feedermarket-Part"

_HEADER_ROOM = 256  # beside the id. The broker's limit includes the headers, and it drops a client that passes it
_MOST_WAITING = 4096


def split(message_id: str, payload: bytes, max_payload: int) -> Iterator[tuple[dict[str, str], bytes]]:
    """Headers and body of each part. The broker drops a part whose id it has already stored."""
    size = max_payload - len(message_id) - _HEADER_ROOM
    if len(payload) <= size:
        yield {"Nats-Msg-Id": message_id}, payload
        return
    # With the digest, the parts of a restarted sender cannot mix with those of its first try.
    content = hashlib.sha256(payload)
    content.update(b"%d" % size)
    digest, count = content.hexdigest()[:16], -(-len(payload) // size)
    for index in range(count):
        headers = {"Nats-Msg-Id": f"{message_id}/{digest}/{index}", PART_HEADER: f"{digest} {index} {count}"}
        yield headers, payload[index * size : (index + 1) * size]


class Joiner:
    """Puts messages together again from their parts."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[str, str, int], dict[int, bytes]] = {}

    def add(self, subject: str, headers: Mapping[str, str] | None, body: bytes) -> bytes | None:
        """The whole message, once its last part has come."""
        header = headers.get(PART_HEADER) if headers else None
        found = re.fullmatch(r"(\w{16}) (\d{1,9}) (\d{1,9})", header) if header else None
        if not found or int(found[2]) >= int(found[3]):
            return body
        key = (subject, found[1], int(found[3]))
        parts = self._waiting.setdefault(key, {})
        parts[int(found[2])] = body
        if len(parts) == key[2]:
            del self._waiting[key]
            return b"".join(parts[index] for index in range(key[2]))
        if len(self._waiting) > _MOST_WAITING:  # the oldest was abandoned by a sender that died
            del self._waiting[next(iter(self._waiting))]
        return None
