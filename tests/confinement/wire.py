"""A client of PostgreSQL's protocol, for messages that drivers send only in fixed sequences."""

import json
import socket
import struct
from dataclasses import dataclass, field

from harness import Cluster
from harness.refusals import SQLSTATES

PROTOCOL_VERSION = 3 << 16
PATIENCE_SECONDS = 60


@dataclass
class Reply:
    """All that the server sent until it was ready again, or hung up."""

    values: list[str | None] = field(default_factory=list)
    """The first column of each row, each line of a COPY, or the result of a fast-path call."""
    tag: str = ""
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    """The code of Ambit's refusal, or the SQLSTATE of PostgreSQL's."""
    name: str | None = None
    """What a confined role was refused."""
    hung_up: bool = False

    @property
    def outcome(self) -> str | list[str | None]:
        return self.error or self.values


def _strings(*texts: str) -> bytes:
    return b"".join(text.encode() + b"\0" for text in texts)


def _values(values: tuple[str, ...]) -> bytes:
    sized = (struct.pack("!i", len(value.encode())) + value.encode() for value in values)
    return struct.pack("!hh", 0, len(values)) + b"".join(sized) + struct.pack("!h", 0)


def _first_value(body: bytes) -> str | None:
    (size,) = struct.unpack_from("!i", body)
    return None if size < 0 else body[4 : 4 + size].decode()


def _fields(body: bytes) -> dict[str, str]:
    return {part[0]: part[1:] for part in body.decode().split("\0") if part}


class Wire:
    def __init__(self, cluster: Cluster, **parameters: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(PATIENCE_SECONDS)
        self._socket.connect(f"{cluster.host}/.s.PGSQL.{cluster.port}")
        self._input = self._socket.makefile("rb")
        pairs = b"".join(_strings(*pair) for pair in parameters.items())
        self._send(b"", struct.pack("!i", PROTOCOL_VERSION) + pairs + b"\0")
        self.greeting = self.receive()

    def close(self) -> None:
        self._input.close()
        self._socket.close()

    def _send(self, kind: bytes, body: bytes = b"") -> "Wire":
        try:
            self._socket.sendall(kind + struct.pack("!i", len(body) + 4) + body)
        except BrokenPipeError:
            pass  # The next `receive` finds the server's last words.
        return self

    def _read(self, size: int) -> bytes:
        try:
            return self._input.read(size)
        except ConnectionResetError:
            return b""

    def receive(self) -> Reply:
        reply = Reply()
        while header := self._read(5):
            kind, body = header[:1], self._read(struct.unpack("!i", header[1:])[0] - 4)
            if kind == b"Z":
                return reply
            if kind == b"D" and len(body) > 2:
                reply.values.append(_first_value(body[2:]))
            elif kind == b"V":
                reply.values.append(_first_value(body))
            elif kind == b"d":
                reply.values.append(body.decode().rstrip("\n"))
            elif kind == b"C":
                reply.tag = body[:-1].decode()
            elif kind == b"N":
                reply.warnings.append(_fields(body)["M"])
            elif kind == b"E":
                fields = _fields(body)
                reply.error = fields["C"]
                if fields.get("D", "").startswith("{"):
                    detail = json.loads(fields["D"])
                    assert SQLSTATES[detail["error"]] == fields["C"]
                    reply.error, reply.name = detail["error"], detail.get("name")
        reply.hung_up = True
        return reply

    def query(self, text: str) -> Reply:
        return self._send(b"Q", _strings(text)).receive()

    def outcomes(self, *texts: str) -> dict[str, str | list[str | None]]:
        return {text: self.query(text).outcome for text in texts}

    def call(self, function: int, *arguments: str) -> Reply:
        """The fast path."""
        return self._send(b"F", struct.pack("!I", function) + _values(arguments)).receive()

    def parse(self, text: str, name: str = "", *types: int) -> "Wire":
        declared = struct.pack(f"!h{len(types)}I", len(types), *types)
        return self._send(b"P", _strings(name, text) + declared)

    def describe(self, name: str = "") -> "Wire":
        return self._send(b"D", b"S" + _strings(name))

    def bind(self, name: str = "", *arguments: str, portal: str = "") -> "Wire":
        return self._send(b"B", _strings(portal, name) + _values(arguments))

    def execute(self, max_rows: int = 0) -> "Wire":
        return self._send(b"E", _strings("") + struct.pack("!i", max_rows))

    def sync(self) -> Reply:
        return self._send(b"S").receive()

    def run_prepared(self, name: str, *arguments: str) -> Reply:
        return self.bind(name, *arguments).execute().sync()
