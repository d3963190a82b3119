"""The one adapter between the services and NATS.

- `address`: where the broker is, and the names of a run's stream and subjects.
- `connection`: publishing and reading, through any restart of the broker.
- `directory`: how services find the run that is on.
- `heartbeat`: who is alive.
- `parts`: messages that are larger than the broker's payload.
- `talk`: messages that are not stored, for the iterations of private clearing.
- `inbox`: what a service has received, each message once.
"""
