"""The NATS transport. No other module of the services imports the `nats` client.

- `address`: where the broker is, and how to log in. It does not load the client.
- `rights`: what each role's login may do. Nor does this load the client.
- `login`: connecting and logging in.
- `link`: an open connection, and which of its errors are retried.
- `limits`: the limits of the server and of the account.
- `connection`: finding the current run.
- `bus`: a run's messages, through any restart of the broker.
- `reader`: reading a stream.
- `parts`: messages that are larger than the broker's payload.
"""
