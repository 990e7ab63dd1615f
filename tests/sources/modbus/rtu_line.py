"""Modbus RTU devices written from the specification, at a TCP port or on a pseudo-terminal."""

import asyncio
import contextlib
import os
import struct
import tty

from tests.sources.support import Gateway


def sealed(frame):
    """With its CRC, worked out bit by bit."""
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0xA001 if crc & 1 else 0)
    return frame + struct.pack("<H", crc)


class RtuLine(Gateway):
    """Answers in order. A reply goes to whichever connection is the latest, as from a serial server."""

    def on_the_wire(self, request, reply):
        return reply

    async def converse(self, reader):
        while True:
            frame = await reader.readexactly(8)
            if sealed(frame[:6]) != frame:
                continue
            request = struct.unpack(">BBHH", frame[:6])
            self.requests.append(request)
            self.asked.put_nowait(request)

    async def reply_in_turn(self):
        while True:
            request = await self.asked.get()
            if reply := await self.answer(*request):
                self.send(self.on_the_wire(frame_of(request), sealed(bytes(request[:1]) + reply)))

    async def serve(self, reader, writer):
        self.connections += 1
        self.writers.add(writer)
        self.send = writer.write
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, OSError):
            await self.converse(reader)

    @contextlib.asynccontextmanager
    async def over(self, medium):
        """Gives the settings by which a meter is reached."""
        self.asked = asyncio.Queue()
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(asyncio.create_task(self.reply_in_turn()).cancel)
            if medium == "tcp":
                await stack.enter_async_context(self)
                yield {"host": "127.0.0.1", "port": self.port, "framing": "rtu"}
            else:
                yield {"serial_port": self._open_terminal(stack), "baud": 115200, "parity": "none"}

    def _open_terminal(self, stack):
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        stack.callback(os.close, ours)
        stack.callback(os.close, theirs)
        loop.add_reader(ours, lambda: reader.feed_data(os.read(ours, 256)))
        stack.callback(loop.remove_reader, ours)
        stack.callback(asyncio.create_task(self.converse(reader)).cancel)
        self.send = lambda data: os.write(ours, data)
        return os.ttyname(theirs)


def frame_of(request):
    return sealed(struct.pack(">BBHH", *request))
