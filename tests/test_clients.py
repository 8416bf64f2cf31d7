import subprocess
import sys
import urllib.request

import grpc
import pytest
from conftest import MILLMAN, ROOT, eventually
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.openmetrics.parser import text_string_to_metric_families

EXAMPLES = ROOT / "examples/python"
sys.path.insert(0, str(EXAMPLES))

from reflect import Api  # noqa: E402


@pytest.fixture
def thermometer(processes):
    """The address of a center that has had readings from the example driver."""
    scenario = EXAMPLES / "thermometer.toml"
    _, center = processes.listen(MILLMAN, "center", scenario, "--listen=127.0.0.1:0")
    _, driver = processes.listen(sys.executable, EXAMPLES / "driver.py", center, "127.0.0.1:0")
    processes.start(MILLMAN, "node", scenario, "--sensor=probe", f"--center={center}", f"--driver={driver}")
    eventually(lambda: Api(center).call("ListNodes").nodes[0].reports >= 20)
    return center


def test_reflection_alone_gets_an_estimate_of_what_the_driver_feeds(thermometer):
    estimate = Api(thermometer).call("GetEstimate").estimate
    assert list(estimate.names) == ["temperature"]
    assert abs(estimate.mean[0] - 21.5) < 0.5 and 0 < estimate.covariance[0] < 0.04


def test_a_stock_driver_may_be_quiet_for_long(processes):
    scenario = EXAMPLES / "thermometer.toml"
    _, center = processes.listen(MILLMAN, "center", scenario, "--listen=127.0.0.1:0")
    slowly = "import driver, time; driver.read_sensor = lambda: time.sleep(12) or [21.5]; driver.main()"
    code = f"import sys; sys.path.insert(0, {str(EXAMPLES)!r}); {slowly}"
    _, driver = processes.listen(sys.executable, "-c", code, center, "127.0.0.1:0")
    processes.start(MILLMAN, "node", scenario, "--sensor=probe", f"--center={center}", f"--driver={driver}")
    eventually(lambda: Api(center).call("ListNodes").nodes[0].reports >= 1)


def test_the_query_example_prints_an_estimate_and_a_stream(thermometer):
    lines = subprocess.check_output([sys.executable, EXAMPLES / "query.py", thermometer], text=True, timeout=60)
    first, square, *stream = lines.splitlines()
    assert first.startswith("temperature = 21.")
    assert float(square.split()[-1]) == pytest.approx(float(first.split()[2]) ** 2, abs=0.1)
    assert len(stream) == 5


def test_the_tracker_example_is_acknowledged_and_joined(processes):
    _, center = processes.listen(MILLMAN, "center", EXAMPLES / "tracker.toml", "--listen=127.0.0.1:0")
    lines = subprocess.check_output([sys.executable, EXAMPLES / "tracker.py", center], text=True, timeout=60)
    assert lines.splitlines()[-1] == "20 acknowledged"
    estimate = Api(center).call("GetEstimate", moment="MOMENT_SETTLED").estimate
    assert list(estimate.mean) == pytest.approx([3.8, 2.0])
    assert list(estimate.covariance) == [0.25, 0.05, 0.05, 0.04]


def test_health_and_errors_reach_a_stock_client(thermometer):
    api = Api(thermometer)
    health = health_pb2_grpc.HealthStub(api.channel).Check(health_pb2.HealthCheckRequest())
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    with pytest.raises(grpc.RpcError) as refusal:
        api.call("GetEstimate", query={"rule": "best"})
    assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_prometheus_can_parse_the_metrics(processes, tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text((EXAMPLES / "thermometer.toml").read_text().replace('"probe"', "'a\"b\\c'"))
    _, center, _ = processes.system(scenario, ['a"b\\c'])
    eventually(lambda: Api(center).call("ListNodes").nodes[0].reports >= 5)
    with urllib.request.urlopen(f"http://{center}/metrics", timeout=30) as page:
        families = text_string_to_metric_families(page.read().decode())
    samples = {sample.name: sample for family in families for sample in family.samples}
    assert samples["millman_reports_total"].value >= 5
    assert samples["millman_reports_total"].labels == {"sensor": 'a"b\\c'}
    assert samples["millman_losses_total"].value == 0
    assert samples["millman_node_rate_hertz"].value == pytest.approx(10)
    assert samples["millman_node_innovation"].value > 0
    assert {"millman_node_lag_seconds", "millman_node_backlog", "millman_replay_depth"} <= samples.keys()
