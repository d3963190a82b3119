"""What each role's login may do on a broker, in the form that a NATS server's configuration takes."""

from feedermarket_core.designs.traits import Traits
from feedermarket_core.scenario.settings.bus import BusSettings
from feedermarket_services.transport.subjects import Channel

# The kinds of stored messages that each role writes. A login's user name is its role.
_WRITES = {
    "clock": ("tick",),
    "dnsp": ("envelopes", "ac_check", "grid"),
    "coordinator": ("proposal", "request", "prices", "ledger", "settlement"),
    "nodes": ("node_result",),
    "aggregators": ("offer", "capability", "state", "trade", "discarded"),
    "dashboard": ("control",),
    "recorder": (),  # all of them, since it seeds a new stream from the log
}
_WRITES_FOR_A_HELD_WORKER = ("standin", "state", "trade")

ROLES = tuple(_WRITES)
# These cannot read private subjects, except for the coordinator where it is sent the offers.
OPEN_READERS = ("clock", "dnsp", "coordinator", "nodes", "dashboard")

DELETE_CONSUMER = "$JS.API.CONSUMER.DELETE"
SERVER_INFO = "$SYS.REQ.USER.INFO"
# A run does without these rights: a consumer then expires instead, and only the server's version is recorded.
OPTIONAL_SUBJECTS = (DELETE_CONSUMER, SERVER_INFO)

Permissions = dict[str, dict[str, list[str]]]


def inbox_of(user: str | None) -> str:
    """The prefix of a user's reply subjects. Each role has its own, or else it could read everyone's replies."""
    return f"_INBOX_{user}" if user in ROLES else "_INBOX"


def rights_of(role: str, channel_name: str, bus: BusSettings, traits: Traits) -> Permissions:
    """A role's permissions in every run of this design on a channel."""
    channel = Channel(channel_name, "*")
    names = [f"{role}-{host + 1}" for host in range(bus.processes)] if role == "aggregators" else [role]
    publish = [channel.common("which"), *map(channel.heartbeat, names), *_reading(role, channel, traits)]
    publish += [channel.of_kind(kind) for kind in _WRITES[role]]
    subscribe = [f"{inbox_of(role)}.>", channel.heartbeat()]
    if role != "dashboard":
        publish += [channel.of_kind("end", name) for name in names]
    if role == "coordinator":
        publish.append(channel.subject("talk", "*", role))
        subscribe.append(channel.direct(role))
        if bus.on_silence == "hold":
            publish += [channel.of_kind(kind) for kind in _WRITES_FOR_A_HELD_WORKER]
    if (role == "aggregators" and traits.is_private) or (role == "nodes" and traits.has_node_agents):
        publish.append(channel.subject("talk", ">"))
        subscribe.append(channel.subject("talk", ">"))
    if role == "aggregators":
        publish += map(channel.to_participant, bus.outside)
        subscribe += map(channel.from_participant, bus.outside)
    if role == "recorder":
        publish += [channel.subject("open", ">"), channel.subject("private", ">")]
        publish += ["$JS.API.INFO", "$JS.API.STREAM.>", SERVER_INFO]
        publish += [f"{inbox_of(user)}.>" for user in (None, *ROLES)]  # it tells all who ask which run is current
        subscribe.append(channel.common(">"))
    return {"publish": {"allow": publish}, "subscribe": {"allow": subscribe}}


def _reading(role: str, channel: Channel, traits: Traits) -> list[str]:
    """The subjects of JetStream's API through which a role reads the stream."""
    pulling = ["$JS.API.CONSUMER.MSG.NEXT.*.*", f"{DELETE_CONSUMER}.*.*"]
    if role not in OPEN_READERS:
        return ["$JS.API.CONSUMER.CREATE.>", "$JS.API.STREAM.MSG.GET.*", *pulling]
    if role == "coordinator" and not traits.is_private:
        return ["$JS.API.CONSUMER.CREATE.>", *pulling]
    return [f"$JS.API.CONSUMER.CREATE.*.*.{channel.subject('open', '>')}", *pulling]
