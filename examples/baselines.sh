#!/bin/sh
# The market beside what it could replace. The results go to ./baselines.
exec feedermarket compare "$(dirname "$0")/baselines.toml" --out baselines "$@" \
    --variant envelopes.ac_safe=true \
    --variant market.reactive_trading=false \
    --variant market.limit_trading=false \
    --variant market.limit_trading=false,envelopes.sharing=equal_kw \
    --variant market.clearing=none \
    --variant forecast.method=persistence \
    --variant forecast.method=noisy
