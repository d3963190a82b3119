#!/bin/sh
# A fixed export limit against the market, at three local rates. The results go to ./charges.
exec feedermarket compare "$(dirname "$0")/charges.toml" --out charges --stored-price 30 --set market.clearing=none "$@" \
    --variant market.clearing=central \
    --variant market.clearing=central,network_charges.local_import_c_per_kwh=5 \
    --variant market.clearing=central,network_charges.local_import_c_per_kwh=10
