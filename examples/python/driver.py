"""Feed readings to a node. Replace `read_sensor` with your own instrument.

usage: python driver.py [CENTER [LISTEN]]
then:  millman node thermometer.toml --sensor probe --driver 127.0.0.1:7472
"""

import random
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from reflect import Api


def read_sensor() -> list[float]:
    time.sleep(0.05)
    return [random.gauss(21.5, 0.2)]


def main() -> None:
    # The center is asked only for the message types.
    api = Api(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7470")
    request, response = api.message("ReadingsRequest"), api.message("ReadingsResponse")

    def readings(_request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        while context.is_active():
            values = read_sensor()
            yield response(readings=[{"time_ns": time.time_ns(), "values": values}])

    method = grpc.unary_stream_rpc_method_handler(readings, request.FromString, response.SerializeToString)
    service = grpc.method_handlers_generic_handler("millman.v1.DriverService", {"Readings": method})
    server = grpc.server(ThreadPoolExecutor(4), handlers=[service])
    port = server.add_insecure_port(sys.argv[2] if len(sys.argv) > 2 else "127.0.0.1:7472")
    server.start()
    print(f"listening on 127.0.0.1:{port}", flush=True)
    server.wait_for_termination()


if __name__ == "__main__":
    main()
