"""All that harmd takes from open61850, which is an extra, and so is imported only when it is used."""

import errno
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from harmd.core.errors import InputError, RunError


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

RING_BYTES = 64 << 20  # the kernel fills a block of 256 kB every 10 ms, so this lasts 2.5 s


class PacketPort(Protocol):
    def recv(self) -> tuple[float, bytes, bool] | None:
        """The next frame of Sampled Values, after the time of its arrival. None if 50 ms bring none."""

    def close(self) -> None: ...


def open_packet_port(interface: str) -> PacketPort:
    """Raises RunError."""
    from open61850 import capture, ethernet

    try:
        return capture.PacketCapture(interface, (ethernet.ETHERTYPE_SV,), buffer_bytes=RING_BYTES)
    except (OSError, AttributeError) as error:  # the second, where there is no AF_PACKET
        raise RunError(f"cannot listen on {interface}: {packet_fault(error)}") from None


def packet_fault(error: OSError | AttributeError) -> str:
    """Why a raw socket failed, and the way out."""
    if isinstance(error, AttributeError):
        return "raw Ethernet frames need Linux. Use a capture file."
    if error.errno in (errno.EPERM, errno.EACCES, errno.EAFNOSUPPORT):
        return (
            "harmd lacks CAP_NET_RAW, or may not use AF_PACKET. Grant both as docs/sampled-values.md shows."
        )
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
