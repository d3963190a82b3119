"""Changes a run's log as a forger would."""

from feedermarket_core.record.audit import audit
from feedermarket_core.record.folder import RunFolder
from feedermarket_core.record.log import Entry


def forge(path, step, changes):
    """Change messages and seal the log again, so that only their content can give them away."""
    folder = RunFolder(path)
    rounds = [list(folder.log.read(number, folder.context)) for number in range(folder.setup.steps)]
    for (kind, sender), change in changes.items():
        [at] = [
            at
            for at, logged in enumerate(rounds[step])
            if (logged.message.kind, logged.message.sender) == (kind, sender)
        ]
        entry = rounds[step].pop(at)
        if change:
            message = entry.message.model_copy(update={key: edit(getattr(entry.message, key)) for key, edit in change})
            rounds[step].append(Entry(entry.at, message.encode(), message))
    for number, entries in enumerate(rounds):
        folder.log.write(number, entries)
    return "\n".join(audit(RunFolder(path)))


def raised(values):
    return [values[0] + 1, *values[1:]]
