"""Errors that are written for the user, and need no traceback."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class HyphaError(Exception):
    """A failure whose message names the cause."""


class BridgeError(HyphaError):
    """A call to the Job Bridge failed.

    `code` is "bad_request", "forbidden", "not_found" or "unavailable".
    """

    code: str
    detail: str

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


def require(extra: str, *packages: str) -> None:
    """Fail unless the packages, which the named extra brings, are installed."""
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise HyphaError(
                f'the Python package "{package}" is not installed for {sys.executable}; '
                f'in a clone of Hypha, run: pip install "./sdk/python[{extra}]"'
            )


@contextmanager
def exit_on_error(program: str) -> Iterator[None]:
    """End a command with one line and status 1 if it fails for a known cause."""
    try:
        yield
    except (HyphaError, OSError) as error:
        sys.exit(f"{program}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
