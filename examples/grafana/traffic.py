"""Made-up requests to a CDN, as JSON Lines: the last day's, and then new ones as they come."""

import json
import math
import time
from collections.abc import Iterator
from random import Random

EDGES = ["ams", "ams", "cdg", "fra"]
CUSTOMERS = ["acme", "acme", "acme", "globex", "globex", "initech"]


def requests(start: float) -> Iterator[dict]:
    draw, now = Random(1), start
    while True:
        now += draw.expovariate(2 + math.sin(now / 86_400 * math.tau))  # busier by day
        edge, customer = draw.choice(EDGES), draw.choice(CUSTOMERS)
        number = int(20_000 ** draw.random())
        yield {
            "time": round(now, 3),
            "edge": edge,
            "customer": customer,
            "client": f"{edge}{draw.randrange(9_000)}",
            "path": f"/{customer}/{number}",
            "size": 10_000 + number * 7919 % 100_000 * 50,
        }


if __name__ == "__main__":
    for request in requests(time.time() - 86_400):
        wait_s = request["time"] - time.time()
        time.sleep(max(wait_s, 0))
        print(json.dumps(request), flush=wait_s > 0)
