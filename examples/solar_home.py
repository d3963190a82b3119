"""An external participant: a solar home with no storage that takes an aggregator's place. It needs only nats-py.

feedermarket run --out day --set 'bus.outside=["a001"]' &
python examples/solar_home.py day/participants/a001.json
"""

import asyncio
import json
import math
import sys
import time
from datetime import datetime
from pathlib import Path

import nats

SOLAR_KW, LOAD_KW, CONNECTION_KW = 5.0, 0.6, 10.0


def offer(call: dict) -> dict:
    start = datetime.fromisoformat(call["time"])
    hours = [start.hour + start.minute / 60 + t * call["step_hours"] for t in range(call["window_steps"])]
    solar_kw = [SOLAR_KW * max(math.cos((hour - 13) * math.pi / 12), 0) for hour in hours]
    return {
        "kind": "offer",
        "net_supply_kw": [[kw - LOAD_KW for kw in solar_kw]],
        "sheddable_kw": [[LOAD_KW]],
        "p_min_kw": [-CONNECTION_KW],
        "p_max_kw": [CONNECTION_KW],
        "q_min_kvar": [0],
        "q_max_kvar": [0],
        "storage_count": [0],
    }


def trade(call: dict, net_supply_kw: float) -> dict:
    def at_one_price_kw(price: float) -> float:
        if price < 0:
            return -CONNECTION_KW
        return net_supply_kw + (LOAD_KW if price > call["lost_load_c_per_kwh"] else 0)

    def best_kw(price: float) -> float:
        """Network charges make one price for selling and another for buying."""
        selling = price - call.get("export_charge_c_per_kwh", [0])[0]
        buying = price + call.get("import_charge_c_per_kwh", [0])[0]
        return max(at_one_price_kw(selling), 0) + min(at_one_price_kw(buying), 0)

    price, tie = call["energy_c_per_kwh"][0], call["tie_c_per_kwh"]
    p_kw = min(max(call["p_level"] * 2 * CONNECTION_KW, best_kw(price - tie)), best_kw(price + tie))
    return {"kind": "trade", "p_kw": [p_kw], "q_kvar": [0]}


async def main(login: dict) -> None:
    client = await nats.connect(login["url"], user=login["user"], password=login["password"], reconnect_time_wait=0.5)
    subscription = await client.subscribe(login["subscribe"])
    net_supply_kw, income_c = {}, 0.0
    async for raw in subscription.messages:
        message = json.loads(raw.data)
        answer = None
        if message["kind"] == "call_for_offer":
            answer = offer(message)
            net_supply_kw[message["step"]] = answer["net_supply_kw"][0][0]
        elif message["kind"] == "call_for_trade" and message["step"] in net_supply_kw:
            answer = trade(message, net_supply_kw[message["step"]])
        elif message["kind"] == "receipt":
            income_c += message["energy_income_c"] + message["reactive_income_c"] + message["limit_income_c"]
            income_c -= message.get("network_charge_c", 0)
        elif message["kind"] == "refusal":
            print("refused:", message["reason"])
        elif message["kind"] == "end":
            print(message["error"] or f"earned {income_c:.2f} c")
            break
        if answer:
            answer |= {"version": 1, "sender": login["id"], "step": message["step"], "attempt": message["attempt"]}
            await client.publish(login["publish"], json.dumps(answer).encode())
    await client.close()


if __name__ == "__main__":
    path = Path(sys.argv[1])
    while not path.exists():
        time.sleep(0.2)
    asyncio.run(main(json.loads(path.read_text())))
