"""Write a Hypha plugin as one function, and hand it to arbiter(), strategy() or validator().

A host may run several instances and replace them at any time, so an answer should follow from the question and the
settings alone. What a plugin prints goes to the host's log.
"""

from __future__ import annotations

import json
import traceback
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from . import _grpc
from ._messages import Eviction, Lease, Link, Need, Offer, Record, Request, Resources, Round, Trainer, Use, Worker
from ._msgpack import Reject
from ._protobuf import decode, fields, put

__all__ = [
    "Eviction",
    "Lease",
    "Link",
    "Need",
    "Offer",
    "Record",
    "Reject",
    "Request",
    "Resources",
    "Round",
    "Trainer",
    "Use",
    "Worker",
    "arbiter",
    "settings",
    "strategy",
    "validator",
]

settings: dict[str, Any] = {}
"""The table [plugin.NAME] of the host's config. It is filled in before the first question."""

# The fields of a Call in plugin.proto.
_DESCRIBE, _CONFIGURE, _VALIDATE, _RANK, _CHOOSE, _SHARE, _EVICT = 1, 2, 3, 4, 5, 6, 10


def arbiter(
    price: Callable[[Worker, Request], float],
    evict: Callable[[Worker, list[Request]], Iterable[Eviction]] | None = None,
) -> None:
    """Serves an arbiter. price returns what to ask for an hour, or raises Reject. The best paid go first.

    evict, if given, names leases to end. It is called every few seconds, and with the requests that do not fit.
    """

    def decide(worker: Worker, request: Request) -> tuple[float, bytes]:
        try:
            asked = float(price(worker, request))
        except Reject as why:
            return -1, put(1, request.id) + put(4, why.reason)
        return asked, put(1, request.id) + put(2, asked)

    def rank(call: bytes) -> bytes:
        worker = decode(Worker, call)
        decisions = sorted((decide(worker, request) for request in worker.requests), key=lambda d: -d[0])
        return b"".join(put(4, decision) for _, decision in decisions)

    def end_leases(call: bytes) -> bytes:
        worker = decode(Worker, call)
        evictions = evict(worker, worker.requests) if evict else ()
        return b"".join(put(9, put(1, e.lease) + put(2, e.reason) + put(3, e.request)) for e in evictions)

    _serve("arbiter", {_RANK: rank, _EVICT: end_leases}, ["evict"] if evict else [])


def strategy(
    choose: Callable[[Need, list[Offer]], Iterable[Offer]],
    share: Callable[[Round], Sequence[int]] | None = None,
) -> None:
    """Serves a strategy. choose returns the offers that it would take, best first. The first need.count are taken.

    share, if given, returns how many samples each trainer takes in a round. Otherwise they go by speed.
    """

    def pick(call: bytes) -> bytes:
        need = decode(Need, call)
        return b"".join(put(5, offer.id) for offer in list(choose(need, need.offers))[: need.count])

    def deal(call: bytes) -> bytes:
        return b"".join(put(6, int(samples)) for samples in (share or _by_speed)(decode(Round, call)))

    _serve("strategy", {_CHOOSE: pick, _SHARE: deal})


def _by_speed(turn: Round) -> list[int]:
    known = [t.rate for t in turn.trainers if t.rate > 0] or [1.0]
    rates = [t.rate or sum(known) / len(known) for t in turn.trainers]
    total = max(turn.samples, sum(t.done for t in turn.trainers))
    shares = [t.done for t in turn.trainers]
    # Each is owed its part of the round, less what it has done.
    owed = [max(total * part - shares[i], 0) for i, part in enumerate(_parts(rates))]
    left = total - sum(shares)
    for i, part in enumerate(_parts(owed)):
        shares[i] += int(left * part)
    if shares:
        shares[rates.index(max(rates))] += total - sum(shares)
    return shares


def _parts(amounts: list[float]) -> list[float]:
    whole = sum(amounts) or 1
    return [amount / whole for amount in amounts]


def validator(check: Callable[[Record], None]) -> None:
    """Serves a validator. check accepts a record by returning, and rejects it by raising Reject."""

    def judge(record: Record) -> bytes:
        try:
            returned: object = check(record)  # type: ignore[func-returns-value]
        except Reject as why:
            return put(2, why.reason)
        if returned is not None:  # "return False" must not let a record in
            raise TypeError("a validator returns nothing, and rejects a record by raising Reject")
        return put(1, True)

    def validate(call: bytes) -> bytes:
        return b"".join(put(3, judge(decode(Record, record))) for number, record in fields(call) if number == 1)

    _serve("validator", {_VALIDATE: validate})


def _configure(call: bytes) -> bytes:
    settings.update(json.loads(dict(fields(call)).get(1, b"{}")))
    return b""


def _serve(kind: str, answers: dict[int, Callable[[bytes], bytes]], abilities: Sequence[str] = ()) -> None:
    description = put(1, kind) + b"".join(put(3, name) for name in abilities)
    answers = {_DESCRIBE: lambda _: put(2, description), _CONFIGURE: _configure, **answers}

    def answer(call: bytes) -> bytes:
        try:
            for number, question in fields(call):
                if number in answers:
                    return answers[number](question)
        except Exception as error:
            traceback.print_exc()
            return put(1, f"{type(error).__name__}: {error}")
        return put(1, "the plugin does not implement this call")

    _grpc.serve(answer)
