"""The ways to a model on Hugging Face's hub. Each keeps to the commit that it first sees."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from .._bridge import Bridge
from .._errors import BridgeError, HyphaError
from ._settings import Settings

Hub = Callable[[Settings, str], tuple[Path, str]]
"""Returns one of a model's files and its commit, which is "" if the hub names none, or raises FileNotFoundError."""


@dataclass
class Repository:
    """A `Source` of one model's files."""

    hub: Hub
    settings: Settings
    commit: str = ""
    _fetched: dict[str, Path] = field(default_factory=dict)

    def __call__(self, name: str) -> Path:
        if name not in self._fetched:
            self._fetched[name], self.commit = self.hub(self.settings.at(self.commit), name)
        return self._fetched[name]


def through_bridge(bridge: Bridge) -> Hub:
    def fetch(settings: Settings, name: str) -> tuple[Path, str]:
        try:
            (file,) = bridge.fetch_huggingface(settings.model, name, revision=settings.revision, token=settings.token)
        except BridgeError as error:
            if error.code == "not_found":
                raise FileNotFoundError(error.detail) from None
            raise HyphaError(f'cannot download the model "{settings.model}": {error}') from None
        return file.path, file.commit

    return fetch


def through_cache(settings: Settings, name: str) -> tuple[Path, str]:
    from huggingface_hub import errors, hf_hub_download

    try:
        path = Path(hf_hub_download(settings.model, name, revision=settings.revision, token=settings.token))
    except errors.GatedRepoError:
        raise HyphaError(
            f'access to the model "{settings.model}" was refused; accept its terms, and set executor.token'
        ) from None
    except (
        errors.EntryNotFoundError,
        errors.RepositoryNotFoundError,
        errors.RevisionNotFoundError,
        errors.HFValidationError,
    ) as error:
        raise FileNotFoundError(str(error).partition("\n")[0]) from None
    return path, path.parent.name  # the cache has a folder for each commit
