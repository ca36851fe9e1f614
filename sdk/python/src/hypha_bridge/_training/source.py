"""A trainer as a source of weights for others."""

import functools
from typing import IO

from .._orders import Base, Blob, Order, Start, Stripe
from . import base
from .link import Link
from .model import Kind, Model
from .replica import Replica


class Source:
    """Its `seed` and `cut` are chores: each says whether the order had anything for it."""

    def __init__(self, link: Link, model: Model, replica: Replica) -> None:
        self._link, self._model, self._replica = link, model, replica
        self.base: Base | None = None
        self.stripes: Start | None = None

    def seed(self, order: Order) -> bool:
        """Publish the model as first weights, until training is past the job's.

        If they are the job's, or the same as the job's, nobody need send them to this host.
        """
        if self.base and not order.trainer.seed and self._link.holds.version > 0:
            self._link.withdraw(blob for blob in (self.base.weights, self.base.frozen, self.base.layout) if blob)
            self.base = None
            return True
        if not order.trainer.seed or self.base:
            return False
        layout: Blob | None = None

        def write(file: IO[bytes]) -> None:
            nonlocal layout
            base.write_base(file, self._model)
            layout = self._link.publish(functools.partial(base.write_layout, base=file))

        weights, frozen = self._link.publish(write), None
        if any(tensor.kind is Kind.FROZEN for tensor in self._model.tensors):
            frozen = self._link.publish(lambda file: base.write_frozen(file, self._model))
        self.base = Base(weights, frozen, layout)
        return True

    def cut(self, order: Order) -> bool:
        """Publish the global weights as the stripes that aggregators would save."""
        asked, count = order.trainer.cut, order.training.stripes
        if self.stripes and (not asked or len(self.stripes.stripes) != count):
            self.drop_stripes()
            return True
        if not asked or self.stripes or asked.version != self._link.holds.version:
            return False
        write = functools.partial(self._replica.write_stripe, version=asked.version)
        blobs = [self._link.publish(functools.partial(write, stripe=stripe)) for stripe in range(count)]
        self.stripes = Start(asked.version, tuple(map(Stripe, blobs)))
        return True

    def drop_stripes(self) -> None:
        if self.stripes:
            self._link.withdraw(stripe.weights for stripe in self.stripes.stripes)
        self.stripes = None
