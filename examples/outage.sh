#!/bin/sh
# What a warning is worth in an outage, and what the market is. The results go to ./outage.
exec feedermarket compare "$(dirname "$0")/outage.toml" --out outage --stored-price 10 "$@" \
    --variant events.0.announced=true \
    --variant market.clearing=none \
    --variant 'events=[]'
