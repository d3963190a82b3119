"""The one adapter between the services and NATS.

- `address`: where the broker is, and the names of a run's stream and subjects.
- `connection`: publishing and reading, through any restart of the broker.
- `parts`: messages that are larger than the broker's payload.
- `inbox`: what a service has received, each message once.
"""
