"""Who may connect: loopback by default, and ZeroMQ CURVE with listed keys anywhere else."""

import ipaddress
import os
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from spikeband.errors import SpikebandError
from spikeband.settings import KeySettings, text

_KEY_FILE = "#   A ZeroMQ CURVE {what}\n\nmetadata\ncurve\n{keys}"


def is_local(endpoint: str) -> bool:
    scheme, _, address = endpoint.partition("://")
    host = address.rpartition(":")[0].strip("[]")
    if scheme in ("ipc", "inproc") or (scheme == "tcp" and host in ("localhost", "lo")):
        return True
    try:
        return scheme == "tcp" and ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def write_keys(stem: Path) -> tuple[Path, Path]:
    """A new pair in ZeroMQ's certificate format, readable by its owner only: the public and the secret file."""
    paths = stem.with_name(f"{stem.name}.key"), stem.with_name(f"{stem.name}.key_secret")
    if taken := [path for path in paths if path.exists()]:
        raise SpikebandError(f"{taken[0]} exists, and a key is never overwritten")
    stem.parent.mkdir(0o700, parents=True, exist_ok=True)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_line, secret_line = f'    public-key = "{public}"\n', f'    secret-key = "{secret}"\n'
    contents = ("public key", public_line), ("secret key: never share it", public_line + secret_line)
    for path, (what, keys) in zip(paths, contents, strict=True):
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(_KEY_FILE.format(what=what, keys=keys))
    return paths


def _read_key(path: Path, which: str) -> bytes:
    for line in text.decode(path.read_bytes()).splitlines():
        name, _, value = line.partition("=")
        key = value.strip().strip('"').encode()
        if name.strip() == f"{which}-key" and len(key) == 40 and set(key) <= set(z85.Z85CHARS):
            return key
    raise SpikebandError(f"{path} holds no {which} key; `spikeband keygen` makes key files")


def _use_own_key(socket: zmq.Socket, secret: Path) -> None:
    socket.curve_secretkey, socket.curve_publickey = _read_key(secret, "secret"), _read_key(secret, "public")


def connect(socket: zmq.Socket, endpoint: str, keys: KeySettings | None = None) -> None:
    """Connect to a server, encrypted if there is a key for it."""
    if keys and (keys.server or (keys.secret and not keys.clients)):
        if not (keys.secret and keys.server):
            raise SpikebandError("a client needs both its own secret key and the server's public key")
        _use_own_key(socket, keys.secret)
        socket.curve_serverkey = _read_key(keys.server, "public")
    socket.ipv6 = "[" in endpoint
    try:
        socket.connect(endpoint)
    except zmq.ZMQError:
        raise SpikebandError(f"{endpoint!r} is not an endpoint, such as tcp://127.0.0.1:5570") from None


class Doorkeeper:
    """Lets only listed keys through on the sockets that it guards."""

    def __init__(self, context: zmq.Context, keys: KeySettings) -> None:
        if not (keys.secret and keys.clients):
            raise SpikebandError("a server needs both its own secret key and the public keys of its clients")
        paths = [file for path in keys.clients for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
        if not paths:
            raise SpikebandError(f"there are no client keys (*.key) in {', '.join(map(str, keys.clients))}")
        self._secret, self._allowed = keys.secret, {_read_key(path, "public") for path in paths}
        self.refused_peers = 0
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", self)

    def callback(self, domain: str, key: bytes) -> bool:
        self.refused_peers += key not in self._allowed
        return key in self._allowed

    def guard(self, socket: zmq.Socket) -> None:
        _use_own_key(socket, self._secret)
        socket.curve_server = True

    def close(self) -> None:
        self._authenticator.stop()
