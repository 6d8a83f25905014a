import threading

from gridmend.service import inbox as limits
from gridmend.service.inbox import Inbox


def test_a_trip_behind_a_flood_of_measurements_is_in_the_very_next_batch():
    inbox = Inbox()
    for number in range(100_000):
        inbox.offer_latest(number % 5_000, "measurement", 100)
    inbox.offer("trip", 100)
    assert inbox.take(0) == ["measurement"] * limits.MEASUREMENTS_PER_BATCH + ["trip"]


def test_the_reader_of_a_flood_gives_way_until_the_trip_has_been_dealt_with(monkeypatch):
    monkeypatch.setattr(limits, "GIVE_WAY_S", 600)
    inbox = Inbox()
    inbox.offer("trip", 1)
    reader = threading.Thread(target=inbox.give_way, daemon=True)
    reader.start()
    assert inbox.take(0) == ["trip"]
    reader.join(0.05)
    assert reader.is_alive()
    inbox.take(0)
    reader.join(60)
    assert not reader.is_alive()


def test_only_the_latest_measurement_of_a_device_waits():
    inbox = Inbox()
    for key, item in [("a", "a1"), ("b", "b1"), ("a", "a2")]:
        assert inbox.offer_latest(key, item, 1)
    assert inbox.take(0) == ["a2", "b1"]
    assert inbox.take(0) == []


def test_measurements_cannot_take_the_room_of_other_messages():
    inbox = Inbox()
    taken = [inbox.offer_latest(number, number, 1) for number in range(limits.MAX_MEASUREMENTS + 1)]
    assert taken.count(False) == 1
    assert inbox.offer_latest(0, "a newer one", 1)
    assert not inbox.offer_latest(0, "a huge one", limits.MAX_MEASUREMENT_BYTES)
    assert inbox.offer("trip", 100)


def test_the_backlog_is_bounded_in_number_and_keeps_its_order():
    inbox = Inbox()
    assert all(inbox.offer(number, 1) for number in range(limits.MAX_BACKLOG))
    assert not inbox.offer("one too many", 1)
    inbox.put("the planner's answer")
    drained = [item for _ in range(limits.MAX_BACKLOG // limits.BATCH + 1) for item in inbox.take(0)]
    assert drained == [*range(limits.MAX_BACKLOG), "the planner's answer"]


def test_the_backlog_is_bounded_in_bytes_until_it_is_taken():
    inbox = Inbox()
    assert inbox.offer("large", limits.MAX_BACKLOG_BYTES)
    assert not inbox.offer("small", 1)
    inbox.take(0)
    assert inbox.offer("small", 1)
