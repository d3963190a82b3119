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


def write_fleet(offered_kw: float, folder: Path) -> Path:
    """A fleet file in which the farm's connection takes only what it offers. The rest of its solar is spilled."""
    homes = [{"aggregator": f"{node}-{k}", "node": node, "homes": 11} for node in NODES for k in range(3)]
    farm = {"aggregator": "farm", "node": "11", "solar_kwp": SIZE_KW, "ev_kwh": 0, "battery_kwh": 0}
    path = folder / f"offers_{offered_kw:g}.csv"
    pd.DataFrame([*homes, farm | {"connection_kw": offered_kw}]).to_csv(path, index=False)
    return path


def main(offers_kw: list[float]) -> None:
    with TemporaryDirectory() as folder:
        files = [write_fleet(offered_kw, Path(folder)) for offered_kw in [SIZE_KW, *offers_kw]]
        settings = {"feeder.base_kv": 0.76, "time.shrinking": True}
        study = feedermarket.compare(out=Path(folder, "study"), settings=settings, vary={"fleet.file": files})
    benefits_c = study.gains.pivot_table("benefit_c", "variant", "aggregator", sort=False)
    print("Offered (kW)  Its benefit (c)  The others' (c)  All (c)")
    for offered_kw, (_, benefit_c) in zip(offers_kw, benefits_c.iloc[1:].iterrows(), strict=True):
        own_c, all_c = benefit_c["farm"], benefit_c.sum()
        print(f"{offered_kw:12,.0f}  {own_c:15,.0f}  {all_c - own_c:15,.0f}  {all_c:7,.0f}")


if __name__ == "__main__":
    main([float(word) for word in sys.argv[1:]] or [130, 100, 70, 40])
