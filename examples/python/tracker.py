"""Join another tracker's estimates to a center's. Replace `tracks` with your own tracker.

usage: python tracker.py [CENTER]
with:  millman center tracker.toml
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

from reflect import Api


def tracks() -> Iterator[dict[str, Any]]:
    """A cart that rolls at 2 m/s. The covariance, row by row, must not understate the error."""
    for step in range(20):
        yield {"time_ns": time.time_ns(), "mean": [0.2 * step, 2.0], "covariance": [0.25, 0.05, 0.05, 0.04]}
        time.sleep(0.1)


def main() -> None:
    api = Api(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7470")
    request, response = api.message("TrackRequest"), api.message("TrackResponse")
    track: Any = api.channel.stream_stream(
        "/millman.v1.TrackerService/Track", request.SerializeToString, response.FromString
    )
    for answer in track(request(sensor="vendor", states=["x", "v"], tracks=[each]) for each in tracks()):
        print(f"{answer.acknowledged} acknowledged {answer.refusal}".strip())


if __name__ == "__main__":
    main()
