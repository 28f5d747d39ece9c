"""The installed package against real daemons, which SSS_CONF leads to. Their cache holds 100 events."""

import os
import signal
import socket
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime, timedelta, timezone
from tempfile import NamedTemporaryFile

import sss
from sss.ssslib import ConnectError, comm_lib


@contextmanager
def on_alarm(handler):
    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.1)
    try:
        yield
    finally:
        signal.signal(signal.SIGALRM, previous)


class Package(unittest.TestCase):
    def setUp(self):
        self.client = sss.Client()
        self.name = self.id()

    def test_an_event_comes_back_whole(self):
        events = self.client.watch(component=self.name)
        self.client.publish(self.name, "down", "nöde <1>\n", body="x" * 100_000, time="noon")
        event = next(events)
        self.assertEqual(
            event, sss.Event(self.name, "down", "nöde <1>\n", "x" * 100_000, "noon", event.seq, event.received)
        )
        self.assertGreater(event.seq, 0)

    def test_filters_are_plain_unless_they_are_globs_and_a_cursor_resumes(self):
        start = self.client.watch().cursor
        self.client.publish_all(sss.Event(self.name, "m", data) for data in ["n1", "n2", "n3", "*"])

        def data(**options):
            return [event.data for event in self.client.watch(component=self.name, timeout=0, **options)]

        self.assertEqual(data(since=start, data="*"), ["*"])
        self.assertEqual(data(since=start, data="n[2-9]", glob=True), ["n2", "n3"])
        events = self.client.watch(component=self.name, since=start)
        next(events)
        self.assertEqual(data(since=events.cursor), ["n2", "n3", "*"])

    def test_the_present_state_outlives_the_cache_and_changes_follow_it(self):
        for msg, data in [("down", "n1"), ("down", "n2"), ("up", "n1")]:
            self.client.publish(self.name, msg, data)
        self.client.publish_all(sss.Event("noise", "m", "same") for _ in range(150))
        self.assertEqual(list(self.client.get_events(component=self.name)), [])
        down = self.client.get_events(component=self.name, msg="down", latest=True)
        self.assertEqual([event.data for event in down], ["n2"])
        events = self.client.watch(component=self.name, latest=True)
        self.client.publish(self.name, "up", "n2")
        self.assertEqual([next(events).msg for _ in range(3)], ["down", "up", "up"])

    def test_events_are_listed_by_time_and_a_lost_span_is_raised(self):
        self.client.publish_all(sss.Event("noise", "m", "same") for _ in range(150))
        before = datetime.now()
        self.client.publish(self.name, "m", "wanted")
        found = self.client.get_events(component=self.name, since=before, until=datetime.now(timezone.utc))
        self.assertEqual([event.data for event in found], ["wanted"])
        events = self.client.get_events(component=self.name, since=before - timedelta(days=1))
        self.assertRaises(sss.EventsLost, next, events)
        self.assertEqual([event.data for event in events], ["wanted"])

    def test_a_gap_is_raised_and_the_rest_follows(self):
        events = self.client.watch(component=self.name)
        self.client.publish_all(sss.Event(self.name, "m", str(number)) for number in range(150))
        with self.assertRaises(sss.EventsLost) as lost:
            next(events)
        self.assertGreaterEqual(lost.exception.at_most, 50)
        self.assertGreaterEqual(int(next(events).data), 50)

    def test_a_location_is_set_down_by_its_holder_and_for_maintenance(self):
        lease = self.client.register(self.name, 1, host="n2")
        lease.set_down("warming up")
        self.assertEqual(self.client.find(self.name), [])
        self.assertEqual([it.down for it in self.client.find(self.name, include_down=True)], ["warming up"])
        lease.set_up()
        self.assertEqual(self.client.add_maintenance("n[1-2]", "fans", component=self.name), 1)
        self.assertEqual(self.client.find(self.name), [])
        self.assertEqual(self.client.delete_maintenance("n2"), [sss.Maintenance("n2", self.name, "fans")])
        self.assertEqual(self.client.get_maintenance(), [sss.Maintenance("n1", self.name, "fans")])
        self.assertEqual(self.client.find(self.name), [lease.location])
        self.client.delete_maintenance("*")
        lease.release()
        with self.assertRaisesRegex(sss.ArgumentError, "released"):
            lease.set_up()

    def test_a_standby_gets_its_turn_when_the_first_has_released_the_name(self):
        first = self.client.register(self.name, 1, host="m1", ttl=5, standby=True)
        self.assertIsNone(first.turn_ended(timeout=0))
        with ThreadPoolExecutor() as pool:
            second = pool.submit(self.client.register, self.name, 1, host="m2", standby=True)
            self.client.add_maintenance("m1", "fans", component=self.name)
            self.assertIn("fans", first.turn_ended())
            self.assertFalse(second.done())
            first.release()
            with second.result() as location:
                self.assertEqual(self.client.find(self.name), [location])
        self.client.delete_maintenance("m1")

    def test_a_location_lasts_for_its_block_and_gives_its_port_a_wire(self):
        with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
            port = listener.getsockname()[1]
            with self.client.register(self.name, port, protocol="http", meta="é", tier=10) as location:
                self.assertEqual(location, sss.Location(self.name, "127.0.0.1", port, "http", 10, ttl=30, meta="é"))
                self.assertEqual(self.client.find(self.name), [location])
                with (
                    self.assertRaisesRegex(sss.RefusedError, "conflict"),
                    self.client.register(self.name, 1, exclusive=True),
                ):
                    pass
                reply = pool.submit(self.client.call, self.name, b"caf\xe9")
                with listener.accept()[0] as accepted:
                    handle = self.client.ServerInit(accepted)
                self.client.SendMessage(handle, self.client.RecvMessage(handle) + "!")
                self.assertEqual(reply.result(), "caf\udce9!")
                self.client.ServerClose(handle)
        self.assertEqual(self.client.find(self.name), [])

    def test_a_location_needs_no_block_and_no_reference(self):
        self.client.register(self.name, 1)
        lease = self.client.register(self.name, 2)
        self.assertIn(lease.location, self.client.find(self.name))
        lease.release()
        lease.release()
        self.assertEqual([location.port for location in self.client.find(self.name)], [1])

    def test_each_failure_has_its_class(self):
        library = comm_lib(timeout=None)
        self.client.SDRegister(self.name, "127.0.0.1", 1, "basic")
        handle = library.ClientInit("service-directory")
        library.SetTimeout(0.05)
        for error, call in [
            (sss.ConfigError, lambda: sss.Client("missing.conf")),
            (ConnectError, lambda: self.client.ClientInit("nobody")),
            (sss.UnreachableError, lambda: self.client.ClientInit(self.name)),
            (sss.RefusedError, lambda: self.client.publish("event-manager", "m", "d")),
            (TimeoutError, lambda: library.RecvMessage(handle)),
            (ValueError, lambda: self.client.RecvMessage(handle)),
            (ValueError, lambda: self.client.SDRegister("c", "h", 70_000, "basic")),
            (ValueError, lambda: self.client.watch(since="yesterday")),
            (ValueError, lambda: library.ServerInit(-1)),
        ]:
            self.assertRaises(error, call)

    def test_ctrl_c_interrupts_a_wait_and_loses_nothing(self):
        events = self.client.watch(component=self.name)
        handle = self.client.ClientInit("event-manager")
        for wait in [lambda: next(events), lambda: self.client.RecvMessage(handle)]:
            with self.assertRaises(KeyboardInterrupt):
                # The timer's thread runs only if the wait has released the GIL.
                threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
                wait()
        self.client.SendMessage(handle, f'<add-event><event component="{self.name}" msg="m" data="d"/></add-event>')
        self.assertIn("<events>", self.client.RecvMessage(handle))
        self.assertEqual(next(events).data, "d")

    def test_a_signal_handler_may_use_the_client_that_is_waiting(self):
        events = self.client.watch(component=self.name)
        with on_alarm(lambda *_: self.client.publish(self.name, "m", "alarm")):
            self.assertEqual(next(events).data, "alarm")

    def test_a_forked_child_needs_its_own_client_and_leaves_the_parents_working(self):
        events = self.client.watch(component=self.name)
        if (child := os.fork()) == 0:
            try:
                self.assertRaisesRegex(sss.ArgumentError, "fork", self.client.find, "any")
                del self.client, events
                sss.Client().publish(self.name, "m", "from the child")
                os._exit(0)
            finally:
                os._exit(1)
        self.assertEqual(os.waitpid(child, 0)[1], 0)
        self.assertEqual(next(events).data, "from the child")

    def test_a_signal_handler_may_close_the_handle_that_is_waiting(self):
        handle = self.client.ClientInit("event-manager")
        with on_alarm(lambda *_: self.client.ClientClose(handle)):
            self.assertRaises(sss.ClosedError, self.client.RecvMessage, handle)

    def connect_to_raw_peer(self):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.client.SDRegister(self.name, *listener.getsockname(), "basic")
            return self.client.ClientInit(self.name), listener.accept()[0]

    def test_a_peer_may_answer_before_it_has_read_everything(self):
        handle, peer = self.connect_to_raw_peer()
        message = "x" * 15_000_000

        def echo():
            while part := peer.recv(65536):
                peer.sendall(part)

        with peer, ThreadPoolExecutor() as pool:
            pool.submit(echo)
            self.client.SendMessage(handle, message)
            self.assertTrue(self.client.RecvMessage(handle) == message)
            self.client.ClientClose(handle)

    def test_the_last_message_is_read_after_a_failed_send_and_names_no_stale_encoding(self):
        handle, peer = self.connect_to_raw_peer()
        message = '<?xml version="1.0" encoding="ISO-8859-1"?><é/>'.encode("latin-1")
        with peer:
            peer.sendall(b"%d %b" % (len(message), message))
        with self.assertRaises(sss.ClosedError):
            while True:
                self.client.SendMessage(handle, "<more/>")
        self.assertEqual(self.client.RecvMessage(handle), "<é/>")

    def test_a_static_location_gives_its_port_a_wire(self):
        with socket.create_server(("127.0.0.1", 0)) as listener, NamedTemporaryFile("w") as config:
            where = f'host="127.0.0.1" port="{listener.getsockname()[1]}"'
            print(f'<locations><location component="x" {where} protocol="http"/></locations>', file=config, flush=True)
            library = comm_lib(config.name)
            library.SendMessage(library.ClientInit("x"), "<a/>")
            with listener.accept()[0] as accepted:
                self.assertEqual(library.RecvMessage(library.ServerInit(accepted)), "<a/>")
