"""Bags for the tests, written by rosbags and mcap."""

import dataclasses

import mcap.writer
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

WHEEL = "cart_msgs/msg/Wheel"
DEFINITIONS = {
    "cart_msgs/msg/Tooth": "uint8 WORN=3\nint16 wear\nstring maker",
    WHEEL: "std_msgs/Header header\nbool locked\nfloat64 speed\nstring cart\n"
    "Tooth[] teeth\nfloat32[3] loads\nuint64 ticks",
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
}
KINDS = [
    *("ros1", "ros1-BZ2", "ros1-LZ4", "SQLITE3", "SQLITE3-FILE", "SQLITE3-MESSAGE"),
    *("MCAP", "MCAP-FILE", "MCAP-MESSAGE", "MCAP-STORAGE", "bare-LZ4", "bare-ZSTD"),
]
EPOCH = 1_700_000_000


def typestore(kind):
    store = get_typestore(Stores.ROS1_NOETIC if kind.startswith("ros1") else Stores.ROS2_JAZZY)
    for name, text in DEFINITIONS.items():
        if name not in store.fielddefs:
            store.register(get_types_from_msg(text, name))
    return store


def build(store, name, given):
    """A message from nested dicts. What they leave out is zero, and a vector may be a sequence."""
    given = given if isinstance(given, dict) else dict(zip("xyzw", given, strict=False))

    def value(node, detail, own):
        if node == Nodetype.BASE:
            zero = {"string": "", "bool": False}.get(detail[0], 0.0 if "float" in detail[0] else 0)
            return zero if own is None else own
        if node == Nodetype.NAME:
            return build(store, detail, {} if own is None else own)
        (inner, kind), size = detail
        own = [None] * size * (node == Nodetype.ARRAY) if own is None else own
        items = [value(inner, kind, item) for item in own]
        return np.array(items, dtype=kind[0]) if inner == Nodetype.BASE and kind[0] != "string" else items

    return store.types[name](**{field: value(*kind, given.get(field)) for field, kind in store.fielddefs[name][1]})


def header(time, frame=""):
    nanoseconds = round(time * 1e9)
    return {"stamp": {"sec": EPOCH + nanoseconds // 10**9, "nanosec": nanoseconds % 10**9}, "frame_id": frame}


def write(path, kind, messages):
    """Each message is a topic, a type, a time and its fields. It is recorded 10 ms after that time."""
    store, (storage, _, compression), channels = typestore(kind), kind.partition("-"), {}
    serialize = store.serialize_ros1 if storage == "ros1" else store.serialize_cdr
    rows = [
        (topic, name, EPOCH * 10**9 + round((time + 0.01) * 1e9), bytes(serialize(build(store, name, fields), name)))
        for topic, name, time, fields in messages
    ]
    if storage == "bare":
        writer = mcap.writer.Writer(str(path), chunk_size=20_000, compression=mcap.writer.CompressionType[compression])
        writer.start("ros2")
        for topic, name, time, data in rows:
            if topic not in channels:
                schema = writer.register_schema(name, "ros2msg", store.generate_msgdef(name, 2)[0].encode())
                channels[topic] = writer.register_channel(topic, "cdr", schema)
            writer.add_message(channels[topic], time, data, time)
        writer.finish()
        return path
    if storage == "ros1":
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 20_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for topic, name, time, data in rows:
            if topic not in channels:
                channels[topic] = writer.add_connection(topic, name, typestore=store)
            writer.write(channels[topic], time, data)
    return path


def plain(value):
    """A message of rosbags as `millman bag` prints it, with times as whole nanoseconds."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        names = [name for name in names if not name.isupper() and not name.startswith(("__", "structure_needs"))]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, list | np.ndarray):
        return [plain(item) for item in (value if isinstance(value, list) else value.tolist())]
    return value
