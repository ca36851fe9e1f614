"""A trainer's connection to its job."""

import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

from .._client import Client, Reply, result
from .._orders import LEVEL, Base, Blob, Held, Order, Start
from .._records import decode
from .._task import Task
from .fetcher import Fetcher


class Holding(NamedTuple):
    """Which weights a trainer holds."""

    base: str = ""  # the digest of the base that its model has been checked against
    generation: int = 0
    version: int = -1

    def under(self, order: Order) -> "Holding":
        """Return what is left of this in the order's generation."""
        kept = self.generation == order.generation or order.keep == Held(self.generation, self.version)
        return Holding(self.base, order.generation, self.version if kept else -1)

    def to_load(self, order: Order) -> tuple[Base, Start] | None:
        """Return the weights that the order has for the trainer to load, if any."""
        if order.base and order.start and self.under(order).version < order.start.version:
            return order.base, order.start
        return None

    def files(self, base: Base, start: Start) -> list[Blob]:
        """List what loading takes: the stripes, then the base and the frozen tensors if they are needed."""
        blobs = [stripe.weights for stripe in start.stripes]
        new = self.base != base.weights.digest
        if not start.stripes:
            blobs.append(base.weights)
        elif new:
            blobs.append(base.layout or base.weights)
        if new and base.frozen:
            blobs.append(base.frozen)
        return blobs

    def wants(self, order: Order) -> Iterator[Blob]:
        """List all that the order will need, the most urgent first."""
        version = self.version
        if weights := self.to_load(order):
            yield from self.files(*weights)
            version = weights[1].version
        for update in order.trainer.updates:
            if update.turn >= version:
                yield from update.stripes
        for turn in () if order.training.own else order.trainer.turns:
            yield from (rows.blob for rows in turn.ranges)
        if order.trainer.evaluate:
            yield from order.trainer.evaluate.slices


class Link:
    """Follows the orders in the background and fetches what they will need.

    So the thread that trains waits for the network only when it has nothing else to do.
    """

    def __init__(self, task: Task) -> None:
        self.folder = task.work_dir
        self.holds = Holding()
        self._client = Client(task.socket_path)
        self._news = threading.Event()
        self.fetcher = Fetcher(task, self._news.set)
        self._lock = threading.Lock()
        self._receipt: Reply | None = None  # of the last report, until it is read
        self._order, number = self._client.order(after=0)
        self._failure: Exception | None = None
        self._follower = threading.Thread(target=self._follow, args=(number,), daemon=True)
        self._follower.start()

    def close(self) -> None:
        if sys.is_finalizing():
            return  # the script kept its iterator to the end, when threads no longer run and cannot be joined
        self._client.close()
        if self._receipt:
            self._receipt.close()
        self._follower.join()
        self.fetcher.close()

    def order(self) -> Order:
        """Return the newest order."""
        self._news.clear()
        if self._failure:
            raise self._failure
        return self._order

    def has_news(self) -> bool:
        """Report whether an order or a file has come since `order` was last called."""
        return self._news.is_set()

    def wait(self) -> None:
        """Wait for news."""
        self._check_report()
        self._news.wait()

    def ended(self) -> bool:
        """Report whether a call failed only because the job is over. A host may close the bridge once it says so."""
        self._follower.join(timeout=1)
        return self._order.trainer.done

    def hold(self, holding: Holding) -> None:
        """Record the trainer's weights, and let go of the files that led to them."""
        with self._lock:
            self.holds = holding
            self.fetcher.want(holding.wants(self._order))

    def report(self, trainer: Mapping[str, Any]) -> None:
        """Replace the report. The host's answer is read later, so that training does not wait for it."""
        self._check_report()
        report = {
            "generation": self.holds.generation,
            "version": self.holds.version,
            "level": LEVEL,
            "trainer": trainer,
        }
        self._receipt = self._client.begin("POST", "/rounds/report", report)

    def publish(self, write: Callable[[IO[bytes]], None]) -> Blob:
        """Write a file, and offer it to the job's peers."""
        descriptor, path = tempfile.mkstemp(".safetensors", "outgoing-", self.folder)
        with os.fdopen(descriptor, "w+b") as file:
            write(file)
        return self.publish_file(path)

    def publish_file(self, path: str | os.PathLike[str]) -> Blob:
        return decode(Blob, self._client.call("POST", "/blobs", {"path": os.path.relpath(path, self.folder)}))

    def withdraw(self, blobs: Iterable[Blob]) -> None:
        for blob in blobs:
            self._client.call("DELETE", f"/blobs/{blob.digest}")

    def _check_report(self) -> None:
        receipt, self._receipt = self._receipt, None
        if receipt:
            result(receipt)

    def _follow(self, number: int) -> None:
        try:
            while not self._order.trainer.done:
                order, number = self._client.order(after=number)
                with self._lock:
                    self.fetcher.want(self.holds.wants(order))
                    self._order = order
                self._news.set()
        except Exception as error:  # it is raised again in the thread that trains
            self._failure = error
            self._news.set()
