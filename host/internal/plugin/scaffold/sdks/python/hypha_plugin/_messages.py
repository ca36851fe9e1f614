"""What a host tells a plugin. The fields of each class are those of plugin.proto, in the order of their numbers."""

from __future__ import annotations

import json
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any

from . import _msgpack


@dataclass
class Resources:
    cpu: float  # cores
    memory: int  # bytes
    gpu: int
    gpu_memory: int  # bytes on each device


@dataclass
class Request:
    """Asks a worker to take one role in a job."""

    id: str
    scheduler: str  # peer id
    job: str  # the job's name
    role: str  # "trainer", "aggregator", "task" or "replica"
    executor: str
    resources: Resources
    bid: float  # per hour
    scheduler_name: str  # empty unless it counts for access


@dataclass
class Lease:
    """A part of the worker that a job holds."""

    id: str
    scheduler: str
    scheduler_name: str
    job: str
    role: str
    resources: Resources
    price: float  # per hour
    started: datetime
    draining: bool  # it has been ended already


@dataclass
class Use:
    """What one scheduler has leased, in core-hours."""

    scheduler: str
    today: float  # since local midnight
    week: float  # in the last seven days


@dataclass
class Worker:
    """The machine that an arbiter sells."""

    total: Resources
    free: Resources
    price: float  # the operator's --price, per core-hour
    now: datetime  # in the host's time zone
    _zigzag_offset: int
    requests: list[Request]
    leases: list[Lease]
    use: list[Use]
    own_load: float  # cores that the owner's own programs use
    quiet: timedelta  # for which that has been under half a core

    def __post_init__(self) -> None:
        seconds = (self._zigzag_offset >> 1) ^ -(self._zigzag_offset & 1)
        self.now = self.now.astimezone(timezone(timedelta(seconds=seconds)))

    def used_by(self, scheduler: str) -> Use:
        return next((use for use in self.use if use.scheduler == scheduler), Use(scheduler, 0, 0))


@dataclass
class Eviction:
    """Ends a lease. Its task drains, and does not count as failed."""

    lease: str  # its id
    reason: str  # the job's owner reads this
    request: str = ""  # a waiting one's id: the lease then ends only once the offer for that is accepted


@dataclass
class Link:
    worker: str
    uplink: float  # bytes a second; 0 if unknown
    relayed: bool
    round_trip: timedelta


@dataclass
class Offer:
    """One worker's answer to a Need."""

    id: str
    worker: str  # peer id
    price: float  # per hour
    resources: Resources
    load: float  # the part of the worker that other leases hold, from 0 to 1
    name: str  # empty unless it counts for access
    labels: dict[str, str]
    gpu_model: str
    link: Link
    failures: int  # in any job since the scheduler started


@dataclass
class Need:
    """What a job is looking for."""

    job: str
    role: str
    count: int
    resources: Resources  # on each worker
    offers: list[Offer]
    _settings: str

    @property
    def settings(self) -> Any:
        """The job's table [strategy]."""
        return json.loads(self._settings or "{}")


@dataclass
class Trainer:
    id: str
    rate: float  # samples a second; 0 until it is known
    done: int  # samples of this round
    wait: timedelta  # until it can work on this round
    transfer: timedelta  # from its last sample until its update has arrived


@dataclass
class Round:
    """The work between two exchanges of weights."""

    samples: int
    batch_size: int
    trainers: list[Trainer]
    _settings: str

    @property
    def settings(self) -> Any:
        """The job's table [strategy]."""
        return json.loads(self._settings or "{}")


@dataclass
class Update:
    """Summarises a trainer's delta."""

    job: str
    round: int
    samples: int
    norm: float


@dataclass
class Record:
    """One thing to validate. Its subject says which fields are set."""

    subject: str  # "record", "request" or "update"
    sender: str  # a peer id, but not always the writer's: rules on who may write go by owner
    key: str
    subkey: bytes  # MessagePack
    value: bytes  # MessagePack
    expires: datetime
    request: Request
    update: Update
    read: bool  # it was found by a read, and is not being stored
    owner: str  # the peer id whose signature the host has verified, if any

    def decode(self) -> Any:
        """Returns the value in JSON's types. One that JSON could not hold raises Reject."""
        return _msgpack.decode(self.value)
