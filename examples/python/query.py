"""Ask a center for one estimate, and then follow it.

usage: python query.py [HOST:PORT]
"""

import itertools
import sys

from reflect import Api

SECOND = 1_000_000_000


def main() -> None:
    api = Api(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7470")

    first = api.call("GetModel").states[0]
    query = {"rule": "centralized", "costs": [{"name": "square", "formula": f"{first}^2"}]}
    estimate = api.call("GetEstimate", query=query).estimate
    for index, (name, mean) in enumerate(zip(estimate.names, estimate.mean, strict=True)):
        variance = estimate.covariance[index * (len(estimate.names) + 1)]
        print(f"{name} = {mean:.3f} +- {variance**0.5:.3f}")
    for cost in estimate.costs:
        print(f"{cost.name} = {cost.mean:.3f}")

    for update in itertools.islice(api.call("Subscribe", rate=5, prediction_leads_ns=[SECOND]), 5):
        now, ahead = update.estimate, update.predictions[0]
        print(f"t = {now.time_ns / SECOND:.2f}: {now.mean[0]:.3f}, and {ahead.mean[0]:.3f} in a second")


if __name__ == "__main__":
    main()
