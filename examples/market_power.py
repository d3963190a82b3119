"""A solar farm at the end of the feeder offers less export than it has.

It then presses less on the voltage limit, so the price at its node rises. The paper assumes that nobody does this.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import feedermarket

NODES = ["2", "3", "12", "7", "8", "9", "10", "4", "5"]
SIZE_KW = 400.0


def surplus_c(offered_kw: float, folder: Path) -> pd.Series:
    """Each aggregator's income and utility over the day. Solar that is withheld is spilled."""
    homes = [{"aggregator": f"{node}-{k}", "node": node, "homes": 11} for node in NODES for k in range(3)]
    farm = {"aggregator": "farm", "node": "11", "solar_kwp": SIZE_KW, "ev_kwh": 0, "battery_kwh": 0}
    pd.DataFrame([*homes, farm | {"connection_kw": offered_kw}]).to_csv(folder / "fleet.csv", index=False)
    settings = {"fleet.file": folder / "fleet.csv", "feeder.base_kv": 0.76, "time.shrinking": True}
    run = feedermarket.run(out=folder / "run", settings=settings)
    columns = ["energy_income_c", "reactive_income_c", "limit_income_c", "utility_c"]
    return run.dispatch.groupby("aggregator")[columns].sum().sum(axis=1)


def main(offers_kw: list[float]) -> None:
    found = {}
    for offered_kw in [SIZE_KW, *offers_kw]:
        with TemporaryDirectory() as folder:
            found[offered_kw] = surplus_c(offered_kw, Path(folder))
    print("Offered (kW)  Its gain (c)  The others' (c)  Welfare (c)")
    for offered_kw in offers_kw:
        gain_c = found[offered_kw] - found[SIZE_KW]
        print(
            f"{offered_kw:12,.0f}  {gain_c['farm']:12,.0f}  {gain_c.drop('farm').sum():15,.0f}  {gain_c.sum():11,.0f}"
        )


if __name__ == "__main__":
    main([float(word) for word in sys.argv[1:]] or [130, 100, 70, 40])
