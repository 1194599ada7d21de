"""A TCP relay on loopback that can cut its connections, delay or silence them, and count their bytes."""

import queue
import socket
import struct
import threading
import time
from contextlib import suppress


class Relay:
    def __init__(self, delay=0.0):
        """`delay` is in seconds, each way."""
        self._delay, self._sockets = delay, []
        self._server = socket.create_server(("127.0.0.1", 0))
        self.connections = 0
        self.silent = False
        """While set, every byte is lost and no connection is closed."""
        self.bytes = {"up": 0, "down": 0}

    def to(self, address):
        """Start relaying to a local port, and return the address to dial."""
        threading.Thread(target=self._accept, args=(int(address.rpartition(":")[2]),), daemon=True).start()
        return f"127.0.0.1:{self._server.getsockname()[1]}"

    def cut(self):
        """Reset every open connection, and lose whatever was on its way."""
        while self._sockets:
            with suppress(OSError, IndexError):
                end = self._sockets.pop()
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                end.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.cut()

    def _accept(self, port):
        with suppress(OSError):
            while True:
                near = self._server.accept()[0]
                threading.Thread(target=self._join, args=(near, port), daemon=True).start()

    def _join(self, near, port):
        with suppress(OSError), near, socket.create_connection(("127.0.0.1", port)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets += [near, far]
            self.connections += 1
            time.sleep(2 * self._delay)  # What TCP's own handshake would have cost.
            down = threading.Thread(target=self._pump, args=(far, near, "down"), daemon=True)
            down.start()
            self._pump(near, far, "up")
            down.join()

    def _pump(self, source, sink, direction):
        line = queue.SimpleQueue()

        def deliver():
            with suppress(OSError):
                while parcel := line.get():
                    time.sleep(max(parcel[0] - time.monotonic(), 0))
                    sink.sendall(parcel[1])
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR)

        writer = threading.Thread(target=deliver, daemon=True)
        writer.start()
        with suppress(OSError):
            while data := source.recv(1 << 18):
                self.bytes[direction] += len(data)
                if not self.silent:
                    line.put((time.monotonic() + self._delay, data))
        while self.silent and self._sockets:
            time.sleep(0.05)
        line.put(None)
        writer.join()
