"""One aggregator owns all the homes at the end of the feeder, and offers only part of its solar.

Its exports then press less on the voltage limit, so the price at its node rises. The paper assumes that nobody does so.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import feedermarket

NODES = ["2", "3", "12", "7", "8", "9", "10", "4", "5"]
SOLAR_KWP = 700


def surplus_c(offered_share: float, folder: Path) -> pd.Series:
    """Each aggregator's income and utility over the day. Solar that is withheld is simply lost."""
    small = [{"aggregator": f"{node}-{k}", "node": node, "homes": 11} for node in NODES for k in range(3)]
    large = {"aggregator": "large", "node": "11", "homes": 33, "solar_kwp": offered_share * SOLAR_KWP}
    pd.DataFrame([*small, large]).to_csv(folder / "fleet.csv", index=False)
    settings = {"fleet.file": folder / "fleet.csv", "feeder.base_kv": 0.76, "time.shrinking": True}
    run = feedermarket.run(out=folder / "run", settings=settings)
    columns = ["energy_income_c", "reactive_income_c", "limit_income_c", "utility_c"]
    return run.dispatch.groupby("aggregator")[columns].sum().sum(axis=1)


def main(shares: list[float]) -> None:
    found = {}
    for share in [1.0, *shares]:
        with TemporaryDirectory() as folder:
            found[share] = surplus_c(share, Path(folder))
    print("Offered  Its gain (c)  The others' (c)  Welfare (c)")
    for share in shares:
        gain_c = found[share] - found[1.0]
        print(f"{share:7.0%}  {gain_c['large']:12,.0f}  {gain_c.drop('large').sum():15,.0f}  {gain_c.sum():11,.0f}")


if __name__ == "__main__":
    main([float(word) for word in sys.argv[1:]] or [0.8, 0.6, 0.4])
