"""Starting the services of a run, and watching them until it ends.

- `jobs`: the services that a run needs.
- `monitor`: progress and free disk space.
- `in_process`: all services in the calling process, on the memory transport. It uses `computation`.
- `supervisor`: a process for each service, on NATS. It uses `broker`, `process`, `child` and `nats_job`.
- `alone`: one service on NATS, for `feedermarket service`.
"""
