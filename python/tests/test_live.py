"""Clients and nodes, against a real center."""

import itertools
import signal
import subprocess
import sys

import millman
import numpy as np
import pandas as pd
import pytest
from support import COMMAND, LEVEL, command

SCENARIO = millman.Scenario(LEVEL).edited({"state.time": 0})


@pytest.fixture
def start_center(tmp_path):
    started = []

    def start(scenario=SCENARIO, *arguments):
        line = [COMMAND, "center", scenario.save(tmp_path / "s.toml"), "--listen=127.0.0.1:0", *arguments]
        started.append(subprocess.Popen(line, stdout=subprocess.PIPE, text=True))
        return started[-1], started[-1].stdout.readline().split()[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_a_node_and_a_client_over_tls(tmp_path, start_center):
    scenario, keys = SCENARIO.edited({"targets.idle": 1000}), tmp_path / "keys"
    command("certs", scenario.save(tmp_path / "s.toml"), "--out", keys)
    _, address = start_center(scenario, f"--tls={keys}/center")
    frame = pd.DataFrame({"time": np.arange(1, 41) / 2, "target": ["a", "b"] * 20, "level": np.sin(np.arange(40))})
    with millman.Node(scenario, "gauge", address, tls=keys / "node-gauge") as node:
        for row in frame.itertuples():
            node.send(row.level, row.time, target=row.target)
    center, offline = millman.Center(address, tls=keys / "reader"), millman.run(scenario, frame, target="b")
    history = center.history(target="b")
    assert history["settled"].all() and history.drop(columns="settled").equals(offline.to_pandas(flags=True))
    estimate = center.estimate(20, target="b", lead=2, costs={"double": "2 * level"})
    assert (estimate.time, estimate["double"]) == (22, pytest.approx(2 * offline["level"][-1]))
    assert [own["name"] for own in center.targets()] == ["a", "b"] and center.nodes()[0]["reports"] == 40
    (update,) = itertools.islice(center.subscribe(target="b", moment="latest"), 1)
    assert (update.mean == offline.means[-1]).all()
    dated = millman.Center(address, tls=keys / "reader", dates=True).history(target="b", start=2, every=4)
    assert dated["time"][1] == pd.Timestamp("1970-01-01 00:00:06Z")
    with pytest.raises(millman.Error, match="no target `c`"):
        center.estimate(target="c")
    with pytest.raises(millman.Error, match="--tls"):
        millman.Center(address).nodes()


def test_a_client_moves_on_to_the_center_that_answers(start_center):
    centers = [start_center() for _ in range(2)]
    for level, (_, address) in zip([10.1, 20.2], centers, strict=True):
        with millman.Node(SCENARIO, "gauge", address) as node:
            node.send(level, 0)
    addresses = [address for _, address in centers]
    clients = [millman.Center(addresses) for _ in range(2)]
    updates = clients[1].subscribe()
    first = clients[0].estimate().mean[0]
    while next(updates).mean[0] != first:
        updates = millman.Center(addresses).subscribe()
    process, _ = centers[round(first / 10) - 1]
    process.kill()
    process.wait()
    assert clients[0].estimate().mean[0] == pytest.approx(30 - first)
    assert any(own.mean[0] == pytest.approx(30 - first) for own in itertools.islice(updates, 100))


def test_flushed_readings_outlive_a_kill_with_the_center_away(tmp_path, start_center):
    _, address = start_center()
    script = (
        "import millman, os\n"
        f"node = millman.Node({str(tmp_path / 's.toml')!r}, 'gauge', '127.0.0.1:1', data={str(tmp_path / 'node')!r})\n"
        "for time in range(1, 101): node.send(time % 7, time)\n"
        f"node.flush()\nos.kill(os.getpid(), {int(signal.SIGKILL)})"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == -signal.SIGKILL
    with millman.Node(SCENARIO, "gauge", address, data=tmp_path / "node", replay=True) as node:
        for time in range(90, 111):
            node.send(time % 7, time)
    times = np.arange(1, 111)
    assert list(millman.Center(address).history()["level"]) == list(millman.run(SCENARIO, (times, times % 7))["level"])
    with pytest.raises(millman.Error, match="closed"):
        node.send(1, 200)


def test_a_node_that_the_center_refuses_raises(start_center):
    _, address = start_center()
    with (
        pytest.raises(millman.Error, match="another model"),
        millman.Node(SCENARIO.edited({"sensor.gauge.noise": 2}), "gauge", address) as node,
    ):
        node.send(1, 1)
