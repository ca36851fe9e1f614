"""What the scheduler wants of a trainer. sdk/bridge/round.go defines each field."""

from dataclasses import dataclass

LEVEL = 2


@dataclass(frozen=True)
class Blob:
    digest: str
    size: int
    peers: tuple[str, ...] = ()
    dataset: bool = False


@dataclass(frozen=True)
class Column:
    """One tensor of a dataset. `shape` is a single row's, and `dtype` is spelled as in SafeTensors."""

    name: str
    dtype: str
    shape: tuple[int, ...] = ()


@dataclass(frozen=True)
class Data:
    """The rows of a training job's dataset. `kind` is "text" if each is a run of tokens."""

    tensors: tuple[Column, ...] = ()
    kind: str = ""
    classes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Training:
    seed: int
    batch_size: int
    samples: int
    fragments: int
    stripes: int
    codec: str
    data: Data
    own: bool = False


@dataclass(frozen=True)
class Base:
    weights: Blob
    frozen: Blob | None = None
    layout: Blob | None = None


@dataclass(frozen=True)
class Held:
    generation: int
    version: int


@dataclass(frozen=True)
class Stripe:
    weights: Blob


@dataclass(frozen=True)
class Start:
    version: int
    stripes: tuple[Stripe, ...] = ()


@dataclass(frozen=True)
class Range:
    epoch: int
    slice: int
    start: int
    end: int
    blob: Blob = Blob("", 0)


@dataclass(frozen=True)
class Turn:
    number: int
    needs: int
    samples: int
    before: int
    total: int
    ranges: tuple[Range, ...] = ()
    last: bool = False


@dataclass(frozen=True)
class Update:
    turn: int
    stripes: tuple[Blob, ...]


@dataclass(frozen=True)
class Evaluation:
    id: int
    version: int
    slices: tuple[Blob, ...] = ()
    final: bool = False
    mirror: bool = False


@dataclass(frozen=True)
class TrainerOrder:
    stint: int = 0
    seed: bool = False
    turns: tuple[Turn, ...] = ()
    updates: tuple[Update, ...] = ()
    evaluate: Evaluation | None = None
    cut: Held | None = None
    done: bool = False


@dataclass(frozen=True)
class Order:
    generation: int
    training: Training
    trainer: TrainerOrder
    base: Base | None = None
    start: Start | None = None
    keep: Held | None = None
    level: int = 1
