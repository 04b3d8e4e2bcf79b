"""A `subspan` for shell scripts that has the fork server run the real one, and passes on its exit status."""

import json
import os
import signal
import socket
import socketserver
import sys
import tempfile
import threading
from contextlib import contextmanager
from multiprocessing.connection import wait
from pathlib import Path

from tests.support.forking import Fork
from tests.support.processes import SUBSPAN

_SCRIPT = """#!/bin/sh
exec "{python}" -IS -c '
import json, os, socket, sys
with socket.socket(socket.AF_UNIX) as server:
    server.connect("{address}")
    socket.send_fds(server, [b" "], [1, 2])
    server.sendall(json.dumps([sys.argv[1:], dict(os.environ), os.getcwd()]).encode() + b"\\n")
    sys.exit(server.recv(1)[0])
' "$@"
"""


class _Launch(socketserver.StreamRequestHandler):
    def handle(self):
        outputs = socket.recv_fds(self.request, 1, 2)[1]
        arguments, env, cwd = json.loads(self.rfile.readline())
        fork = Fork([*SUBSPAN, *arguments], outputs, env, cwd)
        for descriptor in outputs:
            os.close(descriptor)
        if self.request in wait([self.request, fork.sentinel]):
            # The script was killed, and the command goes with it.
            fork.send_signal(signal.SIGKILL)
            fork.wait()
        else:
            self.request.sendall(bytes([fork.wait() % 256]))


@contextmanager
def forking_subspan():
    """Yield a PATH that leads to it, and then to this Python. Leaving waits for the commands to end."""
    with (
        tempfile.TemporaryDirectory() as folder,
        socketserver.ThreadingUnixStreamServer(f"{folder}/socket", _Launch) as server,
    ):
        script = Path(folder, "subspan")
        script.write_text(_SCRIPT.format(python=sys.executable, address=server.server_address))
        script.chmod(0o700)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield os.pathsep.join([folder, str(Path(sys.executable).parent), os.environ["PATH"]])
        finally:
            server.shutdown()
