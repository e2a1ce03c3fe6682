"""Hosts that can be cut from each other: network namespaces, joined by a bridge.

The bridge is in a new namespace too, so the machine's own network is never touched. No namespace
has a name. Each lasts only while a process is in it, so a crash leaves none behind.
"""

import contextlib
import ctypes
import os
import shutil
import subprocess
import sys
from typing import NamedTuple

_CLONE_NEWNET = 0x40000000
_NOBODY = "02:00:00:00:00:00"  # a hardware address that no host has


class NoNamespacesError(Exception):
    pass


class Host(NamedTuple):
    address: str
    prefix: tuple = ()
    """Runs the command that follows it on this host."""


LOOPBACK = Host("127.0.0.1")


class Network(contextlib.ExitStack):
    """Moves the calling thread, and all that it starts, to the bridge until the block ends."""

    def __init__(self):
        super().__init__()
        if sys.platform != "linux" or not all(map(shutil.which, ["ip", "nsenter", "unshare"])):
            raise NoNamespacesError("they need Linux, with ip, nsenter and unshare on PATH")
        self._hosts = 0
        with contextlib.ExitStack() as stack:
            home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
            stack.callback(os.close, home)
            _call("setns", home, _CLONE_NEWNET)  # leave only if there is a way back
            _call("unshare", _CLONE_NEWNET)
            stack.callback(_call, "setns", home, _CLONE_NEWNET)
            _ip(LOOPBACK, "link add name hub type bridge", *_bring_up("hub", "10.0.0.254"))
            self.push(stack.pop_all())

    def add_host(self):
        self._hosts += 1
        address, port = f"10.0.0.{self._hosts}", f"port{self._hosts}"
        holder = self.enter_context(  # ends when its input is closed
            subprocess.Popen(
                ["unshare", "--net", "sh", "-c", "echo; exec cat"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
        )
        assert holder.stdout.readline(), "unshare made no namespace"
        host = Host(address, ("nsenter", f"--net=/proc/{holder.pid}/ns/net"))
        _ip(
            LOOPBACK,
            f"link add name {port} type veth peer name eth0 netns {holder.pid}",
            f"link set dev {port} master hub up",
        )
        _ip(host, *_bring_up("eth0", address))
        return host

    @contextlib.contextmanager
    def cut(self, host, others):
        """Lose all packets between `host` and `others`, with no error to either side."""
        ways = [way for other in others for way in ((host, other), (other, host))]
        for sender, to in ways:
            _ip(sender, f"neighbor replace {to.address} dev eth0 lladdr {_NOBODY} nud permanent")
        try:
            yield
        finally:
            for sender, to in ways:
                _ip(sender, f"neighbor delete {to.address} dev eth0")


def _bring_up(device, address):
    return f"address add {address}/24 dev {device}", f"link set {device} up", "link set lo up"


def _ip(host, *commands):
    done = subprocess.run(
        [*host.prefix, "ip", "-batch", "-"],
        input="\n".join(commands),
        text=True,
        capture_output=True,
    )
    if done.returncode:
        raise NoNamespacesError(f"ip failed: {' '.join(done.stderr.split())}")


def _call(function, *arguments):
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        cause = os.strerror(ctypes.get_errno())
        raise NoNamespacesError(f"they need root's right to make network namespaces ({cause})")
