"""`gridpipe ui`."""

import fcntl
import os
import signal
import socket
import sys

from gridpipe.commands.terminal import say
from gridpipe.errors import InputError
from gridpipe.pipeline.automation import register_feeders
from gridpipe.pipeline.build import build_definitions
from gridpipe.pipeline.instance import open_instance
from gridpipe.pipeline.workers import ONE_THREAD
from gridpipe.store.home import Home

LOOPBACK = "127.0.0.1"


def serve(port: int) -> None:
    """Become `dagster dev`, so that signals reach it directly."""
    home = Home()
    build_definitions(home)  # faulty settings get a message here, not a traceback from a server
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {os.strerror(error.errno or 0)}. Give another --port."
        ) from None
    with open_instance(home) as instance:
        register_feeders(home, instance)
    _claim_daemon(home)
    say(f"Starting the UI at http://{LOOPBACK}:{port}. Ctrl-C stops it.")
    say(f"Inbox: {home.inbox}")
    arguments = ["--module-name", "gridpipe.definitions", "--host", LOOPBACK, "--port", str(port)]
    arguments += ["--log-level", "warning"]
    quiet = {"PYTHONWARNINGS": "ignore"}  # of Dagster's own deprecations
    os.chdir(home.folder)  # where no other project's modules or .env are picked up
    # A shell's background job ignores SIGINT, and Dagster would then ignore SIGTERM too.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.execve(
        sys.executable,
        [sys.executable, "-m", "dagster", "dev", *arguments],
        ONE_THREAD | quiet | os.environ,
    )


def _claim_daemon(home: Home) -> None:
    """Take a lock that lasts through exec. Two daemons would each act on every tick."""
    descriptor = os.open(home.folder / "daemon.lock", os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"`gridpipe ui` is already running on {home.folder}.") from None
    os.set_inheritable(descriptor, True)
