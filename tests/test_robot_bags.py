"""From a simulated robot's bag, through `init` and `run`, to the tools that read our output."""

import io

import numpy as np
import pytest
from bags import EPOCH, header, write
from conftest import json_lines, millman, table
from evo.core import metrics, sync
from evo.tools import file_interface
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

STEP, SPEED = 0.02, 2.0
TIMES = np.arange(1, 3001) * STEP
TURN_RATES = 0.3 * np.sin(0.2 * TIMES)
HEADINGS = 2.5 + np.concatenate([[0], np.cumsum(TURN_RATES[:-1]) * STEP])
PLACES = np.concatenate([[0], np.cumsum(SPEED * STEP * np.exp(1j * (HEADINGS + TURN_RATES * STEP / 2)))[:-1]])
MOUNTING, ANTENNA = Rotation.from_euler("xyz", [2.0, 0.3, -1.0]), -1.5 + 0.5j
# Metres in a degree at latitude 60.
NORTH, EAST = 111_412.3, 55_800.0


def degrees(place):
    return {"latitude": 60 + place.imag / NORTH, "longitude": 10 + place.real / EAST}


def robot(topics):
    """Its IMU is askew, its antenna is off centre, and its wheels and its gyro are a little wrong."""
    noise = np.random.default_rng(1).normal

    def transform(parent, child, translation, rotation):
        pose = {"translation": translation, "rotation": rotation}
        return {"header": header(0, parent), "child_frame_id": child, "transform": pose}

    mast, antenna = (-1.0, 0.5, 1.0), (-0.5, 0.0, 0.2)
    tree = [
        transform("base_link", "imu", (0.0, 0.0, 0.0), MOUNTING.as_quat()),
        transform("base_link", "mast", mast, (0.0, 0.0, 0.0, 1.0)),
        transform("mast", "gps", antenna, (0.0, 0.0, 0.0, 1.0)),
    ]
    yield "/tf_static", "tf2_msgs/msg/TFMessage", 0, {"transforms": tree}
    for k, (time, rate, heading, place) in enumerate(zip(TIMES, TURN_RATES, HEADINGS, PLACES, strict=True)):
        attitude = Rotation.from_euler("z", heading + noise(0, 0.01))
        imu = {
            "orientation": (attitude * MOUNTING).as_quat(),
            "angular_velocity": MOUNTING.inv().apply([0, 0, rate + 0.005]) + noise(0, 0.005, 3),
            "linear_acceleration": MOUNTING.inv().apply([0, SPEED * rate, 9.80665]) + noise(0, 0.05, 3),
        }
        twist = {
            "linear": (1.02 * SPEED + noise(0, 0.05), 0.0, 0.0),
            "angular": (0.0, 0.0, 1.1 * rate + noise(0, 0.02)),
        }
        odometry = {"child_frame_id": "base_link", "twist": {"twist": twist}}
        # The same path, by a robot that faces 53° to the right of it.
        crab = {"twist": {"twist": twist | {"linear": (0.6 * SPEED, 0.8 * SPEED, 0.0)}}}
        seen = place + ANTENNA * np.exp(1j * heading) + complex(*noise(0, 0.3, 2))
        fix = degrees(seen) | {"altitude": 50 + noise(0, 0.3)}
        fix |= {"position_covariance": 0.09 * np.eye(3).ravel(), "position_covariance_type": 2}
        pose = {
            "position": (place.real + noise(0, 0.1), place.imag + noise(0, 0.1), 0.0),
            "orientation": attitude.as_quat(),
        }
        for topic, name, period, frame, fields in [
            ("/imu", "sensor_msgs/msg/Imu", 1, "imu", imu),
            ("/odom", "nav_msgs/msg/Odometry", 2, "odom", odometry),
            ("/crab", "nav_msgs/msg/Odometry", 2, "odom", crab),
            ("/visual", "nav_msgs/msg/Odometry", 5, "odom", {"pose": {"pose": pose}}),
            ("/gyro", "sensor_msgs/msg/Imu", 1, "imu", imu | {"orientation": (0.0, 0.0, 0.0, 1.0)}),
            ("/cmd_vel", "geometry_msgs/msg/TwistStamped", 1, "base_link", {}),
            ("/fix", "sensor_msgs/msg/NavSatFix", 10, "gps", fix),
            ("/fix/center", "sensor_msgs/msg/NavSatFix", 10, "", fix | degrees(seen - ANTENNA * np.exp(1j * heading))),
            ("/pose", "geometry_msgs/msg/PoseStamped", 25, "map", {"pose": pose}),
        ]:
            if topic in topics.split() and k % period == 0:
                yield topic, name, time, {"header": header(time, frame), **fields}


def started(folder, topics):
    millman("init", write(folder / "bag", "MCAP", robot(topics)), "--out", folder / "s.toml")
    return folder / "s.toml"


@pytest.mark.parametrize(
    ("topics", "model", "limit"),
    [
        ("/odom /imu /fix /cmd_vel", "differential-drive", 0.3),
        ("/odom /fix", "differential-drive", 0.3),
        ("/odom /pose", "differential-drive", 0.2),
        ("/odom /imu", "differential-drive", 2),
        # Nothing corrects a tenth of its turn of 3 rad, over 120 m.
        ("/odom", "differential-drive", 36),
        ("/odom /gyro", "differential-drive", 36),
        ("/imu /fix", "inertial", 0.4),
        ("/crab /fix/center", "sideways", 0.3),
        ("/visual", "constant-velocity", 0.2),
    ],
)
def test_init_makes_an_honest_localiser_of_any_sensors(tmp_path, topics, model, limit):
    scenario = started(tmp_path, topics)
    assert f'"{model}"' in scenario.read_text()
    rows = {name: np.array(column) for name, column in table(scenario).items()}
    truth = np.interp(rows["time"] - EPOCH, TIMES, PLACES) * (
        np.exp(-2.5j) if topics in ("/odom", "/odom /gyro") else 1
    )
    places = rows["x"] + 1j * rows["y"]
    if "/fix" in topics:
        places = (rows["longitude"] - 10) * EAST + 1j * (rows["latitude"] - 60) * NORTH
    squares = np.abs(places - truth) ** 2
    rmse, nees = np.sqrt(squares.mean()), np.mean(squares / (rows["x_var"] + rows["y_var"]))
    print(f"{topics}: RMSE {rmse:.2f} m, NEES {nees:.2f}")
    assert rmse < limit and 0.05 < nees < 2


def test_the_network_reads_a_bag_as_run_does(tmp_path):
    scenario = started(tmp_path, "/odom /imu /fix")
    assert table(scenario, "--every=1", "--network") == table(scenario, "--every=1")


def test_our_mcap_has_the_estimate_for_other_readers(tmp_path):
    scenario = started(tmp_path, "/imu /fix")
    data = millman("run", scenario, "--every=1", "--format=mcap", text=False).stdout
    reader = make_reader(io.BytesIO(data), validate_crcs=True, decoder_factories=[DecoderFactory()])
    last = {channel.topic: message for _, channel, _, message in reader.iter_decoded_messages()}
    row = json_lines("run", scenario, "--every=1", "--covariance", "--format=jsonl")[-1]
    assert reader.get_summary().statistics.message_count == 4 * 60

    odometry, fix, (transform,) = last["/millman/odometry"], last["/millman/fix"], last["/tf"].transforms
    pose, covariance = odometry.pose.pose, np.reshape(odometry.pose.covariance, (6, 6))
    assert (odometry.header.stamp.sec, odometry.header.frame_id, odometry.child_frame_id) == (
        EPOCH + 60,
        "map",
        "base_link",
    )
    assert (pose.position.x, transform.transform.translation.z, fix.latitude) == (
        row["x"],
        row["altitude"],
        row["latitude"],
    )
    assert (covariance[0, 1], fix.position_covariance[4]) == (row["x_y_cov"], row["y_var"])
    assert covariance[5, 5] == pytest.approx(row["yaw_var"], rel=0.02)
    rotation = Rotation.from_quat([getattr(pose.orientation, axis) for axis in "xyzw"])
    assert (rotation.inv() * Rotation.from_euler("z", HEADINGS[-1])).magnitude() < 0.1
    velocity = rotation.apply([getattr(odometry.twist.twist.linear, axis) for axis in "xyz"])
    assert velocity == pytest.approx([row["vx"], row["vy"], row["vz"]])
    assert last["/millman/caveats"].data == ""

    (tmp_path / "ours.mcap").write_bytes(data)
    with AnyReader([tmp_path / "ours.mcap"]) as other:
        assert len([other.deserialize(raw, connection.msgtype) for connection, _, raw in other.messages()]) == 4 * 60


def test_the_parts_of_a_recording_are_given_as_their_folder(tmp_path):
    messages = list(robot("/odom /pose"))
    parts = [write(tmp_path / f"part_{k}.bag", "ros1", messages[800 * k : 800 * k + 800]) for k in range(2)]
    assert "in a folder of their own" in millman("init", *parts, "--out", tmp_path / "s.toml", code=1).stderr
    millman("init", tmp_path, "--out", tmp_path / "s.toml")
    assert table(tmp_path / "s.toml")["time"][-1] > EPOCH + 59


@pytest.mark.parametrize(("topics", "rows"), [("/odom /pose", 1560), ("/pose", 120)])
def test_evo_scores_our_trajectory(tmp_path, topics, rows):
    printed = millman("run", started(tmp_path, topics), "--format=tum").stdout
    poses = zip(TIMES, PLACES, HEADINGS, strict=True)
    truth = "".join(f"{EPOCH + t} {p.real} {p.imag} 0 0 0 {np.sin(h / 2)} {np.cos(h / 2)}\n" for t, p, h in poses)
    pair = sync.associate_trajectories(
        *(file_interface.read_tum_trajectory_file(io.StringIO(own)) for own in (truth, printed))
    )
    for relation, limit in [
        (metrics.PoseRelation.translation_part, 0.2),
        (metrics.PoseRelation.rotation_angle_rad, 0.03),
    ]:
        error = metrics.APE(relation)
        error.process_data(pair)
        assert len(error.error) == rows and 0 < error.get_statistic(metrics.StatisticsType.rmse) < limit
