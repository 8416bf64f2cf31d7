"""Nodes and `publish` against mosquitto on loopback, with paho as the other client."""

import getpass
import json
import queue
import random
import socket
import subprocess

import paho.mqtt.client as mqtt
import pytest
from conftest import MILLMAN, eventually, json_lines, millman

SCENARIO = """
[state]
names = ["level"]
mean = 0
covariance = 100
time = 0
[dynamics]
model = "random-walk"
noise = 1
[[sensor]]
name = "gauge"
model = "position"
noise = 1
columns = ["level"]
topic = "tanks/+/level"
log = "gauge.csv"
"""


class Site:
    """A broker, a center, and the means to start a node."""

    def __init__(self, folder, processes, scenario=SCENARIO, settings="allow_anonymous true"):
        self.folder, self.processes, self.scenario = folder, processes, folder / "s.toml"
        self.scenario.write_text(scenario)
        with socket.create_server(("127.0.0.1", 0)) as spare:
            self.port = spare.getsockname()[1]
        (folder / "broker.conf").write_text(
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n"
            f"persistence true\npersistence_location {folder}/\n"
            f"autosave_interval 1\nautosave_on_changes true\nmax_queued_messages 100000\nlog_dest none\n{settings}\n"
        )
        self.start_broker()
        _, address = processes.listen(MILLMAN, "center", self.scenario, "--listen=127.0.0.1:0", "--window=1e6")
        self.center, self.url = f"--center={address}", f"mqtt://127.0.0.1:{self.port}"

    def start_broker(self):
        def is_listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        self.broker = self.processes.start("/usr/sbin/mosquitto", "-c", self.folder / "broker.conf")
        eventually(is_listening)

    def node_arguments(self, url=None):
        return ["node", self.scenario, "--sensor=gauge", self.center, f"--mqtt={url or self.url}"]

    def start_node(self, *arguments):
        node = self.processes.start(
            MILLMAN, *(arguments or [*self.node_arguments(), f"--data={self.folder}/node"]), logs=True
        )
        assert any("subscribed to" in line for line in node.stdout)
        return node

    def client(self, prepare=lambda client: None):
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        return client

    def publish(self, messages, prepare=lambda client: None, retain=False):
        client = self.client(prepare)
        for sent in [client.publish(topic, payload, qos=1, retain=retain) for topic, payload in messages]:
            sent.wait_for_publish(60)
        client.disconnect()

    def status(self):
        return json_lines("nodes", self.center, "--json")[0][0]


def kill(process):
    process.kill()
    process.wait()


def test_kills_of_the_node_and_the_broker_lose_and_repeat_nothing(tmp_path, processes):
    site, draw = Site(tmp_path, processes, SCENARIO + "[targets]\nidle = 1e6"), random.Random(1)
    # More targets share each time than a broker has messages in flight.
    rows = [(time, f"t{tank}", draw.gauss(tank, 1)) for time in range(1, 121) for tank in range(25)]
    messages = [(f"tanks/{tank}/level", json.dumps({"time": time, "level": level})) for time, tank, level in rows]
    node, interrupted = site.start_node(), 0
    for round in range(10):
        # A device that is unsure what the broker had sends it again.
        part = messages[max(0, 300 * round - 320) : 300 * round + 300]
        device = site.client()
        sent = [device.publish(topic, payload, qos=1) for topic, payload in part]
        sent[-draw.randrange(100, 280)].wait_for_publish(60)
        kill(site.broker if round % 3 == 2 else node)
        interrupted += site.status()["reports"] < 300 * round + 300
        if round % 3 == 2:
            device.loop_stop()
            site.start_broker()
        else:
            sent[-1].wait_for_publish(60)
            device.disconnect()
            node = site.start_node()
    assert interrupted >= 3
    eventually(lambda: site.status()["reports"] >= len(rows))
    assert site.status()["reports"] == len(rows)
    (tmp_path / "gauge.csv").write_text("time,target,level\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))
    offline = json_lines("run", site.scenario, "--format=jsonl")
    for target in sorted({row["target"] for row in offline}):
        live = json_lines("query", site.center, "--json", "--from=0", f"--target={target}")
        expected = [(row["level"], row["level_var"]) for row in offline if row["target"] == target]
        assert [(row["mean"][0], row["covariance"][0][0]) for row in live] == expected


def test_a_message_is_not_acknowledged_before_it_is_safe(tmp_path, processes):
    site = Site(tmp_path, processes)
    site.publish([("tanks/a/level", "900")], retain=True)
    # With no disk and no center, nothing that this node reads is safe. It warns of the last message.
    node = site.start_node(*site.node_arguments()[:3], f"--mqtt={site.url}", "--center=127.0.0.1:1")
    site.publish([("tanks/a/level", f"{time},1") for time in range(1, 6)] + [("tanks/a/level", "junk")])
    assert any("`junk`, which is not a number" in line or "has no `time`" in line for line in node.stdout)
    kill(node)
    site.start_node(*site.node_arguments())
    eventually(lambda: site.status()["reports"] == 5)


def test_values_with_no_time_are_stamped_and_old_ones_are_not(tmp_path, processes):
    site = Site(tmp_path, processes, SCENARIO.replace("time = 0\n", ""))
    site.publish([("tanks/a/level", "900")], retain=True)
    node = site.start_node()
    site.publish([("tanks/a/level", "3.5")])
    eventually(lambda: site.status()["reports"] == 1)
    kill(node)
    site.publish([("tanks/a/level", "900")] * 50)
    node = site.start_node()
    eventually(lambda: site.publish([("tanks/a/level", "3.5")]) or site.status()["reports"] > 1)
    history = json_lines("query", site.center, "--json", "--every=0.01")
    assert [row["mean"][0] for row in history] == pytest.approx([3.5] * len(history), abs=0.1)


def test_tls_logins_and_the_estimate_published_back(tmp_path, processes, monkeypatch):
    (tmp_path / "s.toml").write_text(SCENARIO)
    millman("certs", tmp_path / "s.toml", "--out", tmp_path / "certs", "--host", "127.0.0.1")
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "passwords", "plant", "p@ss word"], check=True)
    keys, trust = tmp_path / "certs/center", tmp_path / "trust"
    trust.mkdir()
    (trust / "ca.pem").write_bytes((keys / "ca.pem").read_bytes())
    settings = f"password_file {tmp_path}/passwords\ncertfile {keys}/cert.pem\nkeyfile {keys}/key.pem"
    site = Site(tmp_path, processes, settings=settings)
    url, tls = f"mqtts://plant@127.0.0.1:{site.port}", f"--mqtt-tls={trust}"
    assert "is not trusted" in millman(*site.node_arguments(url), code=1).stderr
    assert "refuses the login" in millman(*site.node_arguments(url), tls, code=1).stderr
    site.start_node(*site.node_arguments(url.replace("@", ":p%40ss%20word@")), tls)
    monkeypatch.setenv("MILLMAN_MQTT_PASSWORD", "p@ss word")
    processes.start(MILLMAN, "publish", site.center, f"--mqtt={url}", tls, "--topic=fused")

    def log_in(client):
        client.tls_set(str(trust / "ca.pem"))
        client.username_pw_set("plant", "p@ss word")

    received, subscriber = queue.Queue(), site.client(log_in)
    subscriber.on_message = lambda client, data, message: received.put(json.loads(message.payload))
    subscriber.subscribe("fused")
    site.publish([("tanks/a/level", '{"time": 1, "level": 10.2}')], log_in)
    eventually(lambda: received.get(timeout=60)["mean"] == pytest.approx([10.1]))
    subscriber.disconnect()
