"""All that harmd takes from open61850, which is an extra, and so is imported only when it is used."""

import errno
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from harmd.core.errors import InputError, RunError
from harmd.sources.modbus.link import PollError

if TYPE_CHECKING:
    from open61850.mms import MmsClient, MmsType


def require() -> None:
    """Raises InputError, which says how to install the extra, if it is missing."""
    try:
        import open61850  # noqa: F401
    except ImportError:
        raise InputError(
            "IEC 61850 needs the extra harmd[iec61850], which is not installed. In harmd's folder, run "
            "`pip install '.[iec61850]'`, or add `--extra iec61850` to `uv sync`."
        ) from None


# Sampled Values

RING_BYTES = 32 << 20  # the kernel fills a block of 256 kB every 10 ms, so this lasts 1.3 s


class PacketPort(Protocol):
    def recv(self) -> tuple[float, bytes, bool] | None:
        """The next frame of Sampled Values, after the time of its arrival. None if 50 ms bring none."""

    def close(self) -> None: ...


def open_packet_port(interface: str) -> PacketPort:
    """Raises RunError."""
    from open61850 import capture, ethernet

    try:
        socket.if_nametoindex(interface)  # first, as making the ring holds up every thread for a moment
        return capture.PacketCapture(interface, (ethernet.ETHERTYPE_SV,), buffer_bytes=RING_BYTES)
    except (OSError, AttributeError) as error:  # the second, where there is no AF_PACKET
        raise RunError(f"cannot listen on {interface}: {packet_fault(error)}") from None


def packet_fault(error: OSError | AttributeError) -> str:
    """Why a raw socket failed, and the way out."""
    if isinstance(error, AttributeError):
        return "raw Ethernet frames need Linux. Use a capture file."
    if error.errno in (errno.EPERM, errno.EACCES, errno.EAFNOSUPPORT):
        return "harmd lacks CAP_NET_RAW, or may not use AF_PACKET. Grant both as docs/iec61850.md shows."
    return f"{error.strerror or error}. Check the interface's name and state with `ip link`."


def captured_packets(path: Path, note: Callable[[str], None]) -> Iterator[tuple[float, bytes]]:
    """Each frame of a pcap or pcapng file, after its time. Damage ends it, with a note. Raises InputError."""
    require()
    from open61850 import pcap

    count = 0
    try:
        for frame in pcap.read_pcap(path):
            count += 1
            yield frame[:2]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except (pcap.PcapError, struct.error) as error:
        if not count:
            raise InputError(f"{path}: {error}. Capture again, on one Ethernet interface.") from None
        note(f"it cannot be read beyond frame {count:,} ({error}), so it ends there")


# MMS

# An MMS value: a structure is a dict by name, an array a list, and a bit string an int from its first bit up.
# A shape is laid out alike, with one element in each list and None for each value.
Tree = Any
NO_SUCH_NAME = (2, 7)  # the error classes "definition" and "access" of ISO 9506
ACCESS_DENIED = 3  # a DataAccessError


class UtcTime(NamedTuple):
    seconds: float
    quality: int = 0  # the TimeQuality octet


class MmsLink:
    """A connection to one device, which can only read. It blocks, and raises PollError.

    Names are MMS's own, such as `PQLD0/MHAI1$MX$HA`. A ServiceError or a reject has the reason "refused".
    """

    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self.line = f"{host}:{port}"
        self.connections = 0  # made so far; the device's model may differ from one to the next
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._client: MmsClient | None = None
        self._types: dict[str, MmsType] = {}

    def connect(self) -> None:
        """Unless it is connected."""
        from open61850 import mms

        if self._client is not None and self._client.is_connected:
            return
        try:
            self._client = mms.MmsClient.connect(self._host, self._port, timeout=self._timeout_s)
        except (mms.MmsError, OSError, ValueError) as error:
            cause = error.__cause__ or error
            raise PollError(
                "timeout" if isinstance(cause, TimeoutError) else "unreachable",
                f"no MMS connection to {self.line} ({getattr(cause, 'strerror', None) or cause}); check "
                "the address, that the device's IEC 61850 server is on, and that it has a connection free",
            ) from None
        self._types = {}
        self.connections += 1

    def close(self) -> None:
        """From any thread. A request that is waiting ends at once."""
        if self._client is not None:
            self._client.close()

    def logical_devices(self) -> list[str]:
        from open61850 import mms

        with self._asking() as client:
            return client.get_name_list(mms.OBJECT_CLASS_DOMAIN)

    def names(self, logical_device: str) -> list[str]:
        from open61850 import mms

        with self._asking() as client:
            return client.get_name_list(mms.OBJECT_CLASS_NAMED_VARIABLE, logical_device)

    def shape(self, name: str) -> Tree:
        """Empty if the device has no such variable."""
        try:
            return _shape(self._type(name))
        except PollError as error:
            if error.exception not in NO_SUCH_NAME:
                raise
            return {}

    def read(self, names: Sequence[str]) -> list[Tree]:
        """In one request. A reply has no names, so they come from each variable's type."""
        from open61850 import mms

        types = [self._type(name) for name in names]
        with self._asking() as client:
            results = client.read_many(names)
            for name, result in zip(names, results, strict=True):
                if isinstance(result, mms.DataAccessError):
                    raise PollError("no-value", f"{self.line} does not give {name}: {result}")
            return list(map(_named, results, types))

    def _type(self, name: str) -> "MmsType":
        if name not in self._types:
            with self._asking() as client:
                self._types[name] = client.get_type(name)
        return self._types[name]

    @contextmanager
    def _asking(self) -> Iterator["MmsClient"]:
        """After a timeout the connection is dropped, as a device that lost power never closes it."""
        from open61850 import mms

        assert self._client is not None
        try:
            yield self._client
        except (mms.ServiceError, mms.MmsReject) as error:
            error_class = error.error_class if isinstance(error, mms.ServiceError) else None
            raise PollError("refused", f"{self.line} refuses a request: {error}", error_class) from None
        except TimeoutError:
            self.close()
            raise PollError(
                "timeout",
                f"{self.line} did not answer in {self._timeout_s:g} s; check the device, or raise timeout_s",
            ) from None
        except OSError as error:
            self.close()
            raise PollError("unreachable", f"the connection to {self.line} ended: {error}") from None
        except (mms.MmsError, ValueError, LookupError) as error:
            self.close()
            raise PollError("malformed", f"a reply from {self.line} cannot be read: {error}") from None


def _shape(kind: "MmsType") -> Tree:
    from open61850.mms.types import ArrayType, StructureType

    if isinstance(kind, StructureType):
        return {name: _shape(member) for name, member in kind.components}
    return [_shape(kind.element)] if isinstance(kind, ArrayType) else None


def _named(value: object, kind: "MmsType") -> Tree:
    from open61850 import data
    from open61850.mms import types

    def named(value: Any, kind: "MmsType") -> Tree:
        if isinstance(kind, types.StructureType) and isinstance(value, data.StructureData):
            pairs = zip(kind.components, value.members, strict=True)
            return {name: named(member, its_kind) for (name, its_kind), member in pairs}
        if isinstance(kind, types.ArrayType) and isinstance(value, data.ArrayData):
            return [named(element, kind.element) for element in value.elements]
        if not isinstance(kind, types.PrimitiveType) or not hasattr(value, "value"):
            raise ValueError("a value is not of the type that the device gave for it")
        if isinstance(value, data.TimestampData):
            return UtcTime(value.value.timestamp(), value.quality)
        if isinstance(value, data.BitStringData):
            return int("".join(f"{octet:08b}" for octet in value.value)[::-1] or "0", 2)
        return None if isinstance(value, data.RawData) else value.value

    return named(value, kind)


@contextmanager
def mms_server(host: str, port: int, nodes: dict[str, Tree]) -> Iterator[Callable[[str, Tree], None]]:
    """Serves `nodes`, by their references, read-only. Gives a function that refreshes one. Raises OSError.

    Its numbers are floats, and its ints bytes; a member `q` is a Quality.
    """
    require()
    from open61850 import data, server
    from open61850.mms.types import ArrayType, PrimitiveType, StructureType

    def typed(name: str, tree: Tree) -> tuple[Any, Any]:
        if isinstance(tree, dict):
            kinds, values = zip(*(typed(*member) for member in tree.items()), strict=True)
            return StructureType(list(zip(tree, kinds, strict=True))), data.StructureData(list(values))
        if isinstance(tree, list):
            kinds, values = zip(*(typed(name, element) for element in tree), strict=True)
            return ArrayType(len(tree), kinds[0]), data.ArrayData(list(values))
        if isinstance(tree, UtcTime):
            stamp = data.TimestampData(datetime.fromtimestamp(tree.seconds, UTC), tree.quality)
            return PrimitiveType("utc-time"), stamp
        if name == "q":
            bits = int(f"{tree:016b}"[::-1], 2).to_bytes(2)
            return PrimitiveType("bit-string", -13), data.BitStringData(bits, 3)
        if isinstance(tree, float):
            return PrimitiveType("float", 32), data.FloatData(tree)
        return PrimitiveType("integer", 8), data.IntData(tree)

    def variable(name: str, kind: Any, value: Any, parent: server.Node | None = None) -> server.Node:
        node = server.Node(name, kind, parent)
        if isinstance(kind, StructureType):
            for (member, its_kind), its_value in zip(kind.components, value.members, strict=True):
                node.children[member] = variable(member, its_kind, its_value, node)
        else:
            node.value = value
        return node

    def refresh(reference: str, tree: Tree) -> None:
        device, _, name = reference.partition("/")
        model.logical_devices.setdefault(device, {})[name] = variable(name, *typed(name, tree))

    model = server.IedModel()
    for reference, tree in nodes.items():
        refresh(reference, tree)
    serving = server.MmsServer(model, host, port, vendor="harmd", reports=False, controls=False)
    serving.write_hooks.append(lambda *_: ACCESS_DENIED)
    with serving:
        serving.start()
        yield refresh
