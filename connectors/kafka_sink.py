"""Writing to Kafka, in transactions or without."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import ConsumerGroupMetadata, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError

from connectors.kafka_client import Cluster, watched
from connectors.stream import UnavailableError


class Message(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes


class KafkaWriter:
    """After any failure it must `connect` again, as its producer's state is then unknown."""

    def __init__(self, cluster: Cluster, transactional_id: str | None = None) -> None:
        self._cluster, self._transactional_id = cluster, transactional_id
        self._producer: Any = None
        self._connections: set[Any] = set()

    def connect(self, topics: Iterable[str]) -> None:
        """With a transactional id, this settles that id's last transaction and fences its owner."""
        self.close()
        self._connections = set()
        producer = self._producer = self._cluster.producer(self._transactional_id)
        if self._transactional_id is not None:
            watched(producer.init_transactions)
        for topic in topics:
            try:
                watched(lambda topic=topic: producer.partitions_for(topic))  # type: ignore[misc]
            except UnavailableError as error:
                raise UnavailableError(f"cannot find the topic {topic} ({error})") from None

    def send(self, messages: list[Message]) -> None:
        """Return once the broker has them all."""
        producer = self._producer

        def send_all() -> None:
            for receipt in _hand_over(producer, messages):
                receipt.get()

        watched(send_all)

    def transact(
        self,
        messages: list[Message],
        partition: TopicPartition,
        offset: int,
        group: ConsumerGroupMetadata | str,
    ) -> None:
        """Publish the messages and commit the offset: both or neither."""
        producer, connections = self._producer, self._connections

        def commit() -> None:
            _check_unbroken(producer, connections)
            producer.begin_transaction()
            receipts = _hand_over(producer, messages)
            offsets = {partition: OffsetAndMetadata(offset, "", -1)}
            producer.send_offsets_to_transaction(offsets, group)
            # Some failures show only in a receipt, and would not stop the commit.
            for receipt in receipts:
                receipt.get()
            _check_unbroken(producer, connections)
            producer.commit_transaction()
            _check_unbroken(producer, connections)

        try:
            watched(commit)
        except UnavailableError:
            # An open transaction would hold up read_committed consumers until it times out.
            with suppress(UnavailableError):
                watched(producer.abort_transaction, 2.0)
            raise

    def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            try:
                producer.close(timeout=0)
            except KafkaError:
                # close() gives up when its flush fails, and would leave this thread retrying.
                producer._sender.force_close()


def _hand_over(producer: Any, messages: list[Message]) -> list[Any]:
    return [producer.send(topic, value, key) for topic, key, value in messages]


def _check_unbroken(producer: Any, connections: set[Any]) -> None:
    """Trust no transaction that spans a lost connection, and add the current ones to the set.

    The client reconnects and retries unseen. A broker that forgot the transaction in a restart may
    then confirm a commit whose first records it has discarded.
    """
    if any(connection.close_future.failed() for connection in connections):
        raise UnavailableError("the connection to the broker was lost")
    connections -= {connection for connection in connections if connection.close_future.is_done}
    connections.update(producer._sender._client._manager._conns.copy().values())
