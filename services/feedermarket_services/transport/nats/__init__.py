"""The NATS transport. No other module of the services imports the `nats` client.

- `address`: where the broker is, and how to log in. It does not load the client.
- `connection`: connecting, and finding the current run.
- `bus`: publishing and reading, through any restart of the broker.
- `retry`: which failed requests are repeated.
- `parts`: messages that are larger than the broker's payload.
"""
