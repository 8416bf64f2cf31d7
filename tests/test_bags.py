"""Bags that others wrote, against what rosbags reads from them."""

import math
import os
import random
import sqlite3
import struct
import subprocess
from decimal import Decimal
from pathlib import Path

import mcap.reader
import pytest
from bags import EPOCH, KINDS, WHEEL, header, plain, write
from conftest import MILLMAN, json_lines, millman, table
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

RECORDINGS = Path(os.environ.get("MILLMAN_RECORDINGS", "none")) / "formats"
needs_recordings = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="it needs the recordings")
REAL_BAGS = [
    *("robot_localization/test1.bag", "robot_localization/test2.bag", "rviz_satellite/sample.bag"),
    *("evo/nav2_turtlebot.mcap", "rosbags-rs/test_bag_mcap", "rosbags-rs/test_bag_sqlite3"),
]
# Its process noise is so large that each estimate is its reading, with that reading's variance.
FOLLOWER = """
[state]
names = {names}
mean = 0
covariance = 1e12
[dynamics]
model = "random-walk"
noise = 1e13
[[sensor]]
name = "s"
model = "position"
states = {names}
noise = 7
log = "bag"
"""


def follower(folder, keys, names=("a",)):
    (folder / "s.toml").write_text(FOLLOWER.format(names=list(names)) + keys)
    return folder / "s.toml"


def wheels(count):
    draw = random.Random(1)
    for k in range(count):
        teeth = [{"wear": -k % 99, "maker": "å" * j} for j in range(k % 4)]
        fields = {"speed": draw.random(), "cart": f"cart, {k % 2}", "teeth": teeth, "loads": [k, 0.1, -2.5]}
        yield "/wheel", WHEEL, k / 10, {"header": header(k / 10), "ticks": 2**64 - 1 - k, "locked": k > 2, **fields}


def assert_same(ours, theirs, path):
    if isinstance(theirs, dict) and isinstance(ours, str):
        assert Decimal(ours) * 10**9 == theirs["sec"] * 10**9 + theirs["nanosec"], path
    elif isinstance(theirs, dict):
        assert list(ours) == list(theirs), path
        for name in theirs:
            assert_same(ours[name], theirs[name], f"{path}.{name}")
    elif isinstance(theirs, list):
        for mine, other in zip(ours, theirs, strict=True):
            assert_same(mine, other, path)
    elif isinstance(theirs, float) and not math.isfinite(theirs):
        assert str(float(ours)) == str(theirs), path
    else:
        assert ours == theirs, path


def assert_decodes_as_rosbags(bag):
    with AnyReader([bag], default_typestore=get_typestore(Stores.ROS2_FOXY)) as reader:
        assert reader.message_count > 0
        for topic, info in reader.topics.items():
            theirs = list(reader.messages(info.connections))
            ours = sorted(json_lines("bag", bag, topic), key=lambda own: Decimal(own["received"])) if theirs else []
            for mine, (connection, time, data) in zip(ours, theirs, strict=True):
                assert Decimal(mine["received"]) * 10**9 == time
                assert_same(mine["message"], plain(reader.deserialize(data, connection.msgtype)), topic)


@pytest.mark.parametrize("kind", KINDS)
def test_a_users_own_type_is_read_from_every_kind_of_bag(tmp_path, kind):
    messages = list(wheels(500))
    bag = write(tmp_path / "bag", kind, messages)
    named = tmp_path / ("own.bag" if kind.startswith("ros1") else "own.mcap")
    if bag.is_file():
        named.symlink_to(bag)
    assert_decodes_as_rosbags(named if bag.is_file() else bag)
    rows = table(follower(tmp_path, 'topic = "/wheel"\ncolumns = ["speed", "loads[0]"]', "ab"))
    assert rows["a"] == pytest.approx([fields["speed"] for *_, fields in messages], abs=1e-9)
    assert (rows["time"][3], rows["b"][3]) == pytest.approx((EPOCH + 0.3, 3), abs=1e-6)


@needs_recordings
@pytest.mark.parametrize("name", [*REAL_BAGS, "rosbag2/mcap/talker", "rosbag2/sqlite3/talker"])
def test_real_bags_decode_as_rosbags_has_them(name):
    assert_decodes_as_rosbags(RECORDINGS / name)


@needs_recordings
@pytest.mark.parametrize("name", REAL_BAGS)
def test_real_bags_run_with_no_editing(tmp_path, name):
    millman("init", RECORDINGS / name, "--out", tmp_path / "s.toml")
    assert all(math.isfinite(column[-1]) for column in table(tmp_path / "s.toml").values())


@needs_recordings
@pytest.mark.parametrize(
    ("number", "wheels", "odometry", "imu", "end", "tolerance"),
    [
        (1, "husky", "000000111000000", "000111000110111", (-40.0454, -76.9988, -2.6974), 1.0452),
        (2, "jackal", "000000111001000", "000111000111111", (1.0206, 3.4292, 0.7419), 0.1383),
    ],
)
def test_robot_localizations_tests_end_where_it_expects(tmp_path, number, wheels, odometry, imu, end, tolerance):
    (tmp_path / "ekf.yaml").write_text(
        f"odom0: /{wheels}_velocity_controller/odom\nodom0_config: {[flag == '1' for flag in odometry]}\n"
        f"imu0: /imu/data\nimu0_config: {[flag == '1' for flag in imu]}\nimu0_remove_gravitational_acceleration: true"
    )
    files = [tmp_path / "ekf.yaml", RECORDINGS / f"robot_localization/test{number}.bag"]
    millman("init", *files, "--transform", "0 0 0 -1.570796 0 1.570796 base_link imu_link", "-o", tmp_path / "s.toml")
    rows = table(tmp_path / "s.toml")
    assert math.dist([rows[axis][-1] for axis in "xyz"], end) < tolerance


def test_times_targets_and_mistakes(tmp_path):
    write(tmp_path / "bag", "MCAP", wheels(4))
    speed = 'topic = "wheel"\ncolumns = ["speed"]\n'
    assert table(follower(tmp_path, speed + 'time_column = "received"'))["time"][0] == EPOCH + 0.01
    rows = json_lines("run", follower(tmp_path, speed + 'target_column = "cart"\n[targets]'), "--format=jsonl")
    assert [row["target"] for row in rows] == ["cart, 0", "cart, 1"] * 2
    assert len(table(follower(tmp_path, 'topic = "/wheel"\ncolumns = ["teeth[1].wear"]'))["a"]) == 2
    for keys, says in [
        ("", "`topic` must say what to read. Its topics are `/wheel`"),
        ('topic = "/whee"', "no message on the topic `/whee`. Its topics are `/wheel`"),
        ('topic = "/wheel"', "`columns` must say what to read"),
        ('topic = "/wheel"\ncolumns = ["sped"]', "no field `sped`. It has `header.stamp`, `header.frame_id`, `locked`"),
    ]:
        assert says in millman("run", follower(tmp_path, keys), code=1).stderr


def test_a_bag_with_no_definitions_has_its_common_types_read(tmp_path):
    ranges = {"header": header(1), "min_range": 0.1, "max_range": 4.0, "range": 2.5, "variance": 0.25}
    bag = write(tmp_path / "bag", "SQLITE3", [("/sonar", "sensor_msgs/msg/Range", 1, ranges), *wheels(2)])
    with sqlite3.connect(next(bag.glob("*.db3"))) as database:
        # So it was before ROS 2 Iron, whose ranges had no variance either.
        database.execute("DROP TABLE message_definitions")
        database.execute("UPDATE messages SET data = substr(data, 1, length(data) - 4) WHERE id = 1")
    rows = table(follower(tmp_path, 'topic = "/sonar"', ["range"]))
    assert (rows["range"][0], rows["range_var"][0]) == pytest.approx((2.5, 7))
    assert "no definition of the type `cart_msgs/Wheel`" in millman("bag", bag, "/wheel", code=1).stderr


def test_unknown_and_missing_values_follow_ros(tmp_path):
    def fix(time, status, kind, covariance):
        place = {"latitude": 60.001, "longitude": 10.0, "altitude": math.nan, "status": {"status": status}}
        noise = {"position_covariance": covariance, "position_covariance_type": kind}
        return "/fix", "sensor_msgs/msg/NavSatFix", time, {"header": header(time), **place, **noise}

    def imu(time, first, orientation):
        fields = {"orientation": orientation, "orientation_covariance": [first, 0, 0, 0, 0.2, 0, 0, 0, 0.3]}
        return "/imu", "sensor_msgs/msg/Imu", time, {"header": header(time), **fields}

    def sonar(time, value):
        fields = {"min_range": 0.1, "max_range": 4.0, "range": value, "variance": 0.25}
        return "/sonar", "sensor_msgs/msg/Range", time, {"header": header(time), **fields}

    stated, turned = [4, 1, 0, 1, 9, 0, 0, 0, 16], (0, 0, math.sin(0.25), math.cos(0.25))
    fixes = [
        fix(1, 0, 3, stated),
        fix(2, -1, 3, stated),
        fix(3, 2, 0, stated),
        fix(4, 0, 2, [0] * 9),
        fix(5, 0, 3, [1] * 9),
    ]
    imus = [imu(1, 0.1, turned), imu(2, -1, turned), imu(3, 0.1, (0, 0, 0, 0))]
    write(tmp_path / "bag", "ros1", [*fixes, *imus])
    scenario = follower(tmp_path, 'topic = "/fix"\n[frame]\nlatitude = 60\nlongitude = 10', ["north", "east"])
    rows = table(scenario, "--covariance")
    assert [time - EPOCH for time in rows["time"]] == [1, 3, 4, 5]
    assert (rows["north"][0], rows["east"][0]) == pytest.approx((111.41, 0), abs=0.01)
    assert rows["north_var"] + rows["east_var"][:1] + rows["north_east_cov"][:1] == pytest.approx([9, 7, 7, 7, 4, 1])
    assert "1 of its covariances are not positive definite" in millman("run", scenario).stderr
    assert table(scenario, "--set=sensor.s.message_covariance=false")["north_var"][0] == pytest.approx(7)
    rows = table(follower(tmp_path, 'topic = "/imu"', ["yaw"]))
    assert rows["yaw"] + rows["yaw_var"] == pytest.approx([0.5, 0.3])
    (tmp_path / "bag").unlink()
    write(tmp_path / "bag", "MCAP", [sonar(1, 4.5), sonar(2, math.inf), sonar(3, 2.0), sonar(4, 0.0)])
    rows = table(follower(tmp_path, 'topic = "/sonar"', ["range"]))
    assert rows["range"] + rows["range_var"] == pytest.approx([2, 0.25])


@pytest.mark.parametrize("kind", ["ros1", "ros1-BZ2", "ros1-LZ4", "SQLITE3", "MCAP", "bare-LZ4", "bare-ZSTD"])
def test_a_bag_that_is_cut_off_gives_what_it_holds(tmp_path, kind):
    bag = write(tmp_path / "bag", kind, wheels(3000))
    scenario = follower(tmp_path, 'topic = "/wheel"\ncolumns = ["speed"]')
    whole, file = table(scenario)["a"], bag if bag.is_file() else next(bag.glob("bag*"))
    os.truncate(file, file.stat().st_size // 2)
    part = table(scenario)["a"]
    assert 1200 < len(part) < 1900 and part == whole[: len(part)]
    assert "cut off" in millman("run", scenario).stderr


def test_a_damaged_chunk_is_left_out_and_a_huge_one_is_refused(tmp_path):
    bag = write(tmp_path / "bag", "bare-LZ4", wheels(3000))
    scenario = follower(tmp_path, 'topic = "/wheel"\ncolumns = ["speed"]')
    whole, data = table(scenario), bytearray(bag.read_bytes())
    with bag.open("rb") as stream:
        chunk = mcap.reader.make_reader(stream).get_summary().chunk_indexes[2]
    data[chunk.chunk_start_offset + chunk.chunk_length // 2] ^= 4
    bag.write_bytes(data)
    part = table(scenario)
    assert part["time"][-1] == whole["time"][-1] and len(part["time"]) == 3000 - 1 - round(
        (chunk.message_end_time - chunk.message_start_time) / 1e8
    )
    assert "a chunk is damaged" in millman("run", scenario).stderr
    struct.pack_into("<Q", data, chunk.chunk_start_offset + 25, 1 << 40)
    bag.write_bytes(data)
    assert "past the limit of 256 MiB" in millman("run", scenario, code=1).stderr


@pytest.mark.parametrize("kind", ["ros1-LZ4", "SQLITE3", "bare-ZSTD"])
def test_a_bag_ten_times_as_long_takes_no_more_memory(tmp_path, kind):
    def peak(count):
        folder = tmp_path / str(count)
        folder.mkdir()
        messages = list(wheels(count))
        # A recorder swaps some.
        messages[100], messages[103] = messages[103], messages[100]
        write(folder / "bag", kind, messages)
        command = [MILLMAN, "run", follower(folder, 'topic = "/wheel"\ncolumns = ["speed"]'), "--every=100"]
        # A child's peak counts from its parent's size, so the parent must be small.
        done = subprocess.run(["time", "--format=%M", *command], capture_output=True, text=True, check=True)
        return int(done.stderr.split()[-1])

    short, long = peak(10_000), peak(100_000)
    print(f"{kind}: {short} kB, and {long} kB at ten times the length")
    assert long < 1.1 * short
