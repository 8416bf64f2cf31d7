"""Live ROS 2 against Cyclone DDS. The binary must have the feature `ros2`."""

import os
import socket
import subprocess
import sys

import pytest
from conftest import MILLMAN, eventually, json_lines

SCENARIO = """
[state]
names = ["x", "y", "heading", "speed", "turn_rate"]
mean = 0
covariance = 100
[dynamics]
model = "differential-drive"
inputs = ["speed", "turn_rate"]
noise = 0.1
[estimator]
rule = "centralized"
[[sensor]]
name = "pose"
topic = "/robot/odom"
model = "position"
states = ["x", "y", "heading"]
noise = 100
[[sensor]]
name = "wheel"
topic = "wheel"
columns = ["speed"]
model = "body-speed"
noise = 0.01
"""
CYCLONE = '<General><Interfaces><NetworkInterface name="lo" multicast="true"/></Interfaces></General>'


def test_in_a_network_of_its_own():
    """Discovery multicasts, so the test below runs in a network namespace that has only loopback."""
    script = 'ip link set lo up multicast on && ip route add 224.0.0.0/4 dev lo && exec "$@"'
    inner = [sys.executable, "-m", "pytest", "--quiet", f"{__file__}::test_topics_drive_nodes_and_get_the_estimate"]
    variables = os.environ | {"MILLMAN_OWN_NETWORK": "1", "CYCLONEDDS_URI": CYCLONE, "ROS_DOMAIN_ID": "7"}
    command = ["unshare", "--net", *["--map-root-user"] * (os.getuid() != 0), "sh", "-c", script, "sh", *inner]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=300)
    assert "1 passed" in done.stdout, done.stdout + done.stderr


@pytest.mark.skipif("MILLMAN_OWN_NETWORK" not in os.environ, reason="the test above runs it")
def test_topics_drive_nodes_and_get_the_estimate(tmp_path, processes):
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    import ros2_peer as ros

    scenario = tmp_path / "s.toml"
    scenario.write_text(SCENARIO)
    (tmp_path / "Wheel.msg").write_text("std_msgs/Header header\nuint8 side\nfloat32 speed # m/s\n")
    _, address = processes.listen(MILLMAN, "center", scenario, "--listen=127.0.0.1:0")
    center = f"--center={address}"
    for own in [["--sensor=pose"], ["--sensor=wheel", f"--definition={tmp_path}/Wheel.msg"]]:
        processes.start(MILLMAN, "node", scenario, center, "--ros2", *own)
    processes.start(MILLMAN, "publish", center, f"--ros2={scenario}", "--moment=latest")

    peer = ros.Peer(7)
    poses, wheels = (
        peer.writer("robot/odom", ros.Odometry, reliable=False),
        peer.writer("wheel", ros.Wheel, reliable=True),
    )
    estimates, transforms = peer.reader("millman/odometry", ros.Odometry), peer.reader("tf", ros.Transforms)
    heard = {estimates: [], transforms: []}

    def drive():
        """The robot goes along y at 2 m/s, from x = 5."""
        stamp = ros.stamp()
        poses.write(ros.odometry(stamp, 5.0, 2 * ros.seconds(stamp), variance=0.01))
        wheels.write(ros.Wheel(ros.Header(stamp, "wheel"), 1, 2.0))
        for reader, messages in heard.items():
            messages += [own for own in reader.take(100) if own.sample_info.valid_data]
        return all(node["reports"] > 40 for node in json_lines("nodes", center, "--json")[0])

    eventually(drive)
    heard = {reader: [] for reader in heard}
    eventually(lambda: drive() and all(len(messages) > 12 for messages in heard.values()))
    estimate, (transform,) = heard[estimates][-1], heard[transforms][-1].transforms
    pose, header = estimate.pose.pose, estimate.header
    assert (header.frame_id, estimate.child_frame_id, transform.child_frame_id) == ("odom", "base_link", "base_link")
    assert (pose.position.x, pose.position.y) == pytest.approx((5, 2 * ros.seconds(header.stamp)), abs=0.05)
    assert (pose.orientation.z, estimate.twist.twist.linear.x) == pytest.approx((0.5**0.5, 2), abs=0.02)
    # So the message's covariance was used, and not the sensor's noise.
    assert 0 < estimate.pose.covariance[0] < 0.5
    assert transform.pose.position.y == pytest.approx(2 * ros.seconds(transform.header.stamp), abs=0.05)
