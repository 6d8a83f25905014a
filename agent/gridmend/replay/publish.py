"""Publishes a log's field events to a broker as if they were happening now."""

import time
from collections.abc import Iterable, Iterator

from gridmend.control.events import Received
from gridmend.files.errors import InputError
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Ack, FieldMessage
from gridmend.messages.wire import payload_of, topic_of
from gridmend.replay.logs.reader import JournalLog, MessageLog
from gridmend.service.link import Link

FLUSH_EVERY = 500  # messages; keeps the client's queue short when there is no waiting between them


def publish_log(log: JournalLog | MessageLog, site_name: str, link: Link, speed: float, max_wait_s: float) -> int:
    """Returns how many were published. Each is stamped anew, since an agent acts on no old event."""
    count, offset_s = 0, None
    for at_s, message in _field_events(log):
        if offset_s is None:
            offset_s = time.time() - at_s / speed
        wait_s = offset_s + at_s / speed - time.time()
        offset_s -= max(0.0, wait_s - max_wait_s)
        time.sleep(max(0.0, min(wait_s, max_wait_s)))
        fresh = message.model_copy(update={"ts": timestamp(max(0.0, offset_s + message.ts_s / speed)), "id": None})
        is_sent = link.publish(topic_of(site_name, fresh), payload_of(fresh), qos=1, retain=fresh.retain)
        count += is_sent
        if not is_sent or (count % FLUSH_EVERY == 0 and not link.flush()):
            raise _lost(link, count)
    if not link.flush():
        raise _lost(link, count)
    return count


def _lost(link: Link, count: int) -> InputError:
    return InputError(f"the broker at {link.broker.url} stopped taking messages after about {count} of them.")


def _field_events(log: JournalLog | MessageLog) -> Iterator[tuple[float, FieldMessage]]:
    """Never a command, an acknowledgement or an operator's request, nor an old event that the broker had retained."""
    heard: Iterable[tuple[float, object, bool]]
    if isinstance(log, MessageLog):
        heard = ((at_s, logged.message, logged.retained) for at_s, logged in log)
    else:
        heard = (
            (line.at_s, line.item.message, line.item.retained) for line in log.lines if isinstance(line.item, Received)
        )
    for at_s, message, retained in heard:
        if isinstance(message, FieldMessage) and not isinstance(message, Ack) and (message.retain or not retained):
            yield at_s, message
