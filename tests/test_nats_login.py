"""A center logs in to a NATS server that trusts only an operator's signed tokens."""

import base64
import json
import os
import subprocess

import nkeys
from conftest import MILLMAN, eventually

UNLIMITED = {"subs": -1, "data": -1, "payload": -1}


def key(kind):
    return nkeys.from_seed(bytearray(nkeys.encode_seed(os.urandom(32), kind)))


def token(issuer, subject, kind, **claims):
    def part(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode()}
    body["nats"] = claims | {"type": kind, "version": 2}
    signed = b".".join(part(json.dumps(each).encode()) for each in ({"typ": "JWT", "alg": "ed25519-nkey"}, body))
    return (signed + b"." + part(issuer.sign(signed))).decode()


def credentials(path, account):
    user = key(nkeys.PREFIX_BYTE_USER)
    parts = {"NATS USER JWT": token(account, user, "user", **UNLIMITED), "USER NKEY SEED": user.seed.decode()}
    path.write_text(
        "".join(f"-----BEGIN {name}-----\n{text}\n------END {name}------\n" for name, text in parts.items())
    )
    return f"--journal-credentials={path}"


def test_a_credentials_file_opens_its_own_account_only(processes, tmp_path):
    operator = key(nkeys.PREFIX_BYTE_OPERATOR)
    system, account, stranger = (key(nkeys.PREFIX_BYTE_ACCOUNT) for _ in range(3))
    limits = UNLIMITED | {"conn": -1, "disk_storage": -1, "streams": -1, "consumer": -1}
    configuration = {
        "listen": "127.0.0.1:-1",
        "jetstream": {"store_dir": str(tmp_path)},
        "operator": token(operator, operator, "operator"),
        "system_account": system.public_key.decode(),
        "resolver": "MEMORY",
        "resolver_preload": {
            system.public_key.decode(): token(operator, system, "account"),
            account.public_key.decode(): token(operator, account, "account", limits=limits),
        },
    }
    (tmp_path / "nats.conf").write_text(json.dumps(configuration))
    processes.start("nats-server", "--config", tmp_path / "nats.conf", "--ports_file_dir", tmp_path)
    ports = eventually(lambda: "".join(file.read_text() for file in tmp_path.glob("*.ports")))
    center = [MILLMAN, "center", "fleet", "--listen=127.0.0.1:0", "--journal-replicas=1"]
    center.append(f"--journal={json.loads(ports)['nats'][0]}")

    _, address = processes.listen(*center, credentials(tmp_path / "good.creds", account))
    assert address.startswith("127.0.0.1:")
    foreign = [*center, credentials(tmp_path / "foreign.creds", stranger)]
    refused = subprocess.run(foreign, capture_output=True, text=True, timeout=60)
    assert refused.returncode == 1 and "uthorization" in refused.stderr
