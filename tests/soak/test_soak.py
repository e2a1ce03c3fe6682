"""A short soak that needs no privileges, and checks that the soak's own parts work."""

import socket
import subprocess
import sys

import pytest

from tests.soak import plan
from tests.soak.audits import MemoryAudit
from tests.soak.network import Network, NoNamespacesError
from tests.soak.run import soak
from tests.soak.site import Site

GROWS_WHEN_TOLD = "print(flush=True); input(); held = b'x' * 2**26; print(flush=True); input()"
SENDS = """
import socket, sys
socket.socket(type=socket.SOCK_DGRAM).sendto(sys.argv[1].encode(), (sys.argv[2], 9))
"""
RECEIVES = """
import socket, sys
listener = socket.socket(type=socket.SOCK_DGRAM)
listener.bind((sys.argv[1], 9))
listener.settimeout(60)
print(flush=True)
print(listener.recv(99).decode(), listener.recv(99).decode())
"""


def test_workers_that_die_leave_freeze_and_lose_messages_while_keys_are_edited(broker):
    with Site(broker=broker) as site:
        outcome = soak(site, faults=8, seed=11621, events_a_second=500)
    assert outcome.made.total() == 8
    assert set(outcome.had_effect) == set(outcome.made)
    assert len(outcome.made) == 7
    assert outcome.seen["erased and imported keys judged"] > 6
    assert outcome.seen["replies"] > 20
    assert outcome.seen["counts and sums judged"] > 40
    assert outcome.seen["totals marked incomplete"] > 0 < outcome.seen["totals marked complete"]


def test_a_seed_gives_the_same_faults_of_every_kind():
    rounds = list(plan.rounds(1000, 7, plan.KINDS))
    assert rounds == list(plan.rounds(1000, 7, plan.KINDS))
    faults = [fault for each in rounds for fault in each]
    assert len(faults) == 1000
    assert {fault.kind for fault in faults} == set(plan.KINDS)
    for each in rounds:
        victims = [fault.worker for fault in each if fault.kind in plan.ON_A_WORKER]
        assert len(set(victims)) == len(victims) < plan.WORKERS
        assert sum(fault.kind in plan.ON_A_BROKER for fault in each) <= 1


def test_the_memory_audit_fails_a_process_that_grows():
    audit, command = MemoryAudit(rounds=1), [sys.executable, "-c", GROWS_WHEN_TOLD]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as it:
        it.stdout.readline()
        audit.check([it])
        audit.check([it])
        it.stdin.write(b"\n")
        it.stdout.readline()
        with pytest.raises(AssertionError, match="a worker grew from"):
            audit.check([it])
        it.kill()


def test_a_cut_loses_packets_between_two_hosts_alone_until_it_ends():
    interfaces = socket.if_nameindex()
    try:
        network = Network()
    except NoNamespacesError as error:
        pytest.skip(f"No network namespaces: {error}")

    def send(host, text):
        subprocess.run([*host.prefix, sys.executable, "-c", SENDS, text, a.address], check=True)

    with network:
        a, b, c = (network.add_host() for _ in range(3))
        command = [*a.prefix, sys.executable, "-c", RECEIVES, a.address]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as receiver:
            receiver.stdout.readline()
            with network.cut(a, [b]):
                send(b, "lost")
                send(c, "beside")
            send(b, "after")
            assert receiver.stdout.read() == "beside after\n"
    assert socket.if_nameindex() == interfaces
