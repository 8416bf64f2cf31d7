"""The drive's 15-state extended Kalman filter, as a numpy user would write it.

It reads the same scenario and logs as `millman run`, and writes the same columns. Each IMU row is one first-order step.
"""

import io
import time
import tomllib
from math import cos, sin
from pathlib import Path
from typing import Any

import numpy as np

GRAVITY = np.array([0, 0, 9.797])
IDENTITY = np.eye(15)


def derivatives(state: Any, imu: Any) -> tuple[Any, Any]:
    """The state's rate, and its Jacobian. That by the IMU's values is minus the biases' columns."""
    roll, pitch, yaw = state[6:9].tolist()
    sr, cr, sp, cp, sy, cy = sin(roll), cos(roll), sin(pitch), cos(pitch), sin(yaw), cos(yaw)
    rotation = np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )
    euler = np.array([[1, sr * sp / cp, cr * sp / cp], [0, cr, -sr], [0, sr / cp, cr / cp]])
    corrected = imu - state[9:]
    force, turn = rotation @ corrected[:3], euler @ corrected[3:]
    (east, north, up), (_, pitch_rate, yaw_rate) = force.tolist(), turn.tolist()

    jacobian = np.zeros((15, 15))
    jacobian[:3, 3:6] = IDENTITY[:3, :3]
    # Each angle turns the force about its own axis.
    jacobian[3:9, 6:9] = [
        [sy * cp * up + sp * north, cy * up, -north],
        [-sp * east - cy * cp * up, sy * up, east],
        [cp * (cy * north - sy * east), -sy * north - cy * east, 0],
        [pitch_rate * sp / cp, yaw_rate / cp, 0],
        [-yaw_rate * cp, 0, 0],
        [pitch_rate / cp, yaw_rate * sp / cp, 0],
    ]
    jacobian[3:6, 9:12], jacobian[6:9, 12:] = -rotation, -euler
    return np.concatenate([state[3:6], force - GRAVITY, turn, np.zeros(6)]), jacobian


def run(path: Path) -> dict[str, Any]:
    """The whole job in seconds, and the table that it prints."""
    began = time.perf_counter()
    scenario = tomllib.loads(path.read_text())
    (source,), (sensor,) = scenario["input"], scenario["sensor"]
    logs = [np.loadtxt(path.parent / table["log"], delimiter=",", skiprows=1) for table in (sensor, source)]
    events = sorted((row[0], kind, index) for kind, log in enumerate(logs) for index, row in enumerate(log.tolist()))
    state, covariance = np.array(scenario["state"]["mean"], dtype=float), np.diag(scenario["state"]["covariance"])
    process_noise, imu_noise = np.diag(scenario["dynamics"]["noise"]), np.array(source["noise"])
    now, imu, rows = events[0][0], np.zeros(6), {}
    for when, is_imu, index in events:
        if when > now:
            step, (rate, jacobian) = when - now, derivatives(state, imu)
            transition, gain = IDENTITY + step * jacobian, jacobian[:, 9:]
            noise = (gain * imu_noise) @ gain.T + process_noise
            state, covariance, now = state + step * rate, transition @ covariance @ transition.T + step * noise, when
        if is_imu:
            imu = logs[1][index, 1:7]
        else:
            kalman = np.linalg.solve(covariance[:3, :3] + sensor["noise"] * np.eye(3), covariance[:3]).T
            state, covariance = state + kalman @ (logs[0][index, 1:4] - state[:3]), covariance - kalman @ covariance[:3]
            covariance = (covariance + covariance.T) / 2
        rows[when] = np.concatenate([[when], state, covariance.diagonal()])
    names, text = scenario["state"]["names"], io.StringIO()
    header = ",".join(["time", *names, *(f"{name}_var" for name in names)])
    np.savetxt(text, np.array(list(rows.values())), fmt="%.17g", delimiter=",", header=header, comments="")
    return {"value": time.perf_counter() - began, "text": text.getvalue()}
