"""Run Python as a task of a Hypha job.

`join` makes a PyTorch training loop one of a job's trainers. `Bridge` reaches
the job's files, peers, metrics and DHT keys, and needs no PyTorch.
"""

from ._bridge import Bridge, Entry, File, Peer
from ._errors import BridgeError, HyphaError
from ._job import Job, join
from ._orders import Column, Data
from ._task import Resources, Task

__all__ = [
    "Bridge",
    "BridgeError",
    "Column",
    "Data",
    "Entry",
    "File",
    "HyphaError",
    "Job",
    "Peer",
    "Resources",
    "Task",
    "join",
]
