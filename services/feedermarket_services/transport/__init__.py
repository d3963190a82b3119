"""How services exchange messages. A service sees only `Bus`, and never knows which implementation it is on.

- `interface`: `Connection` and `Bus`, which every transport implements.
- `subjects`: the names of a run's stream and subjects.
- `inbox`: the stored messages that a service has received, each once.
- `request_reply`: messages that are not stored.
- `heartbeat`: which services are alive.
- `nats`: the transport between processes and machines, through a NATS broker.
- `memory`: the transport within one event loop.
"""
