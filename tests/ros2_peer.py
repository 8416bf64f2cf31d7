"""ROS 2's types and names, for Cyclone DDS."""

import time
from dataclasses import dataclass

from cyclonedds.domain import DomainParticipant
from cyclonedds.idl import IdlStruct
from cyclonedds.idl.types import array, float32, float64, int32, sequence, uint8, uint32
from cyclonedds.pub import DataWriter
from cyclonedds.qos import Policy, Qos
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

START = int(time.time())


@dataclass
class Time(IdlStruct):
    sec: int32
    nanosec: uint32


@dataclass
class Header(IdlStruct):
    stamp: Time
    frame_id: str


@dataclass
class Vector(IdlStruct):
    x: float64 = 0.0
    y: float64 = 0.0
    z: float64 = 0.0


@dataclass
class Quaternion(IdlStruct):
    x: float64
    y: float64
    z: float64
    w: float64


@dataclass
class Pose(IdlStruct):
    position: Vector
    orientation: Quaternion


@dataclass
class Twist(IdlStruct):
    linear: Vector
    angular: Vector


@dataclass
class PoseWithCovariance(IdlStruct):
    pose: Pose
    covariance: array[float64, 36]


@dataclass
class TwistWithCovariance(IdlStruct):
    twist: Twist
    covariance: array[float64, 36]


@dataclass
class Odometry(IdlStruct, typename="nav_msgs::msg::dds_::Odometry_"):
    header: Header
    child_frame_id: str
    pose: PoseWithCovariance
    twist: TwistWithCovariance


@dataclass
class Transform(IdlStruct):
    header: Header
    child_frame_id: str
    pose: Pose


@dataclass
class Transforms(IdlStruct, typename="tf2_msgs::msg::dds_::TFMessage_"):
    transforms: sequence[Transform]


@dataclass
class Wheel(IdlStruct, typename="cart_msgs::msg::dds_::Wheel_"):
    header: Header
    side: uint8
    speed: float32


def stamp():
    return Time(*divmod(time.time_ns(), 10**9))


def seconds(stamp):
    return stamp.sec - START + stamp.nanosec / 1e9


def odometry(stamp, x, y, variance):
    """It faces along y."""
    covariance = [variance * (entry % 7 == 0) for entry in range(36)]
    pose = PoseWithCovariance(Pose(Vector(x, y), Quaternion(0, 0, 0.5**0.5, 0.5**0.5)), covariance)
    return Odometry(Header(stamp, "odom"), "base_link", pose, TwistWithCovariance(Twist(Vector(), Vector()), [0] * 36))


class Peer:
    def __init__(self, domain):
        self.participant = DomainParticipant(domain)

    def topic(self, name, kind):
        return Topic(self.participant, f"rt/{name}", kind)

    def writer(self, name, kind, reliable):
        reliability = Policy.Reliability.Reliable(10**8) if reliable else Policy.Reliability.BestEffort
        return DataWriter(self.participant, self.topic(name, kind), Qos(reliability, Policy.History.KeepLast(5)))

    def reader(self, name, kind):
        qos = Qos(Policy.Reliability.Reliable(10**8), Policy.History.KeepLast(10))
        return DataReader(self.participant, self.topic(name, kind), qos)
