"""Starting the services of a run, and watching them until it ends.

- `jobs`: the services that a run needs.
- `monitor`: locking the run's folder, and watching its progress and the free disk space.
- `services_log`: the file in that folder to which the services log.
- `in_process`: all services in the calling process, on the memory transport. It uses `computation`.
- `supervisor`: a process for each service, on NATS. It uses `broker`, `process`, `child` and `nats_job`.
- `fork_server`: saves those processes their imports. The launcher reaches it through `forking`.
- `environment`: the variables that they are started with.
- `collector`: how often Python's garbage collector runs.
- `alone`: one service on NATS, for `feedermarket service`. A recorder finds its run through `recorder_folder`.
- `container`: what starts that service in the compose stack.
- `passwords`: the embedded broker's passwords.
- `server_program`: which nats-server the broker runs.
"""
