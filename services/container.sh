# Starts one service of the compose stack: container.sh ROLE [OPTION]...
set -eu

role=$1
shift
set -- feedermarket service "$role" ${FEEDERMARKET_SCENARIO:+"/data/$FEEDERMARKET_SCENARIO"} "$@" \
    --set bus.url=nats://broker:4222 --set bus.user=feedermarket --set bus.password_file=/state/password \
    --set "bus.processes=$FEEDERMARKET_HOSTS" --health-file /tmp/alive

if [ "$(id -u)" = 0 ]; then
    # Docker creates a missing ./runs as root. It then goes to the user who owns the compose file.
    if [ "$(stat -c %u /runs)" = 0 ] && [ -z "$(ls -A /runs)" ]; then
        chown --reference=/owner /runs
    fi
    exec setpriv --reuid="$(stat -c %u /runs)" --regid="$(stat -c %g /runs)" --groups=feedermarket "$@"
fi
exec "$@"
