"""Run Python as a task of a Hypha job.

`join` makes a PyTorch training loop one of a job's trainers. `Bridge` reaches
the job's files, peers, metrics and DHT keys, and `Client` submits jobs. Neither
of those needs PyTorch.
"""

from ._bridge import Bridge, Entry, File, Peer
from ._errors import BridgeError, HyphaError
from ._job import Job, join
from ._orders import Column, Data
from ._outside import private_path
from ._runs import Client, Run
from ._task import Resources, Task

__all__ = [
    "Bridge",
    "BridgeError",
    "Client",
    "Column",
    "Data",
    "Entry",
    "File",
    "HyphaError",
    "Job",
    "Peer",
    "Resources",
    "Run",
    "Task",
    "join",
    "private_path",
]
