"""Tests against other people's tools: stock clients, a browser, readers and writers of bags, a broker and DDS."""

import csv
import io
import json
import os
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MILLMAN = os.environ.get("MILLMAN", ROOT / "target/debug/millman")


class Processes:
    def __init__(self):
        self.started = []

    def start(self, *command, logs=False):
        """With `logs`, its standard error joins its output."""
        errors = subprocess.STDOUT if logs else None
        self.started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True))
        return self.started[-1]

    def listen(self, *command):
        """Starts a server, and gives it with its address."""
        process = self.start(*command)
        return process, process.stdout.readline().removeprefix("listening on ").strip()

    def system(self, scenario, sensors):
        """Gives the center, its address, and the nodes."""
        center, address = self.listen(MILLMAN, "center", scenario, "--listen=127.0.0.1:0")
        _, driver = self.listen(MILLMAN, "simulate", scenario, "--forever", "--listen=127.0.0.1:0")
        where = [f"--center={address}", f"--driver={driver}"]
        return center, address, [self.start(MILLMAN, "node", scenario, f"--sensor={name}", *where) for name in sensors]


@pytest.fixture
def processes():
    processes = Processes()
    yield processes
    for process in processes.started:
        process.kill()
        process.communicate()


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return result


def millman(*arguments, code=0, text=True):
    done = subprocess.run([MILLMAN, *map(str, arguments)], capture_output=True, text=text, timeout=300)
    assert done.returncode == code, done.stderr
    return done


def json_lines(*arguments):
    return [json.loads(line) for line in millman(*arguments).stdout.splitlines()]


def table(*arguments):
    """The columns of `run`, as lists of numbers."""
    rows = list(csv.DictReader(io.StringIO(millman("run", *arguments).stdout)))
    return {name: [float(row[name] or "nan") for row in rows] for name in rows[0]}
