from contextlib import closing

import pytest

from harness import until
from hypha_bridge._orders import Blob
from hypha_bridge._training.fetcher import Fetcher


@pytest.fixture
def fetcher(bridge):
    with closing(Fetcher(bridge.task, lambda: None, cache=25)) as fetcher:
        yield fetcher


def slices(bridge, count):
    return [Blob(**bridge.blob(bytes([n]) * 10, dataset=True)) for n in range(count)]


def test_update_does_not_wait_behind_stalled_slices(bridge, fetcher):
    stalled, update = slices(bridge, 10), Blob(**bridge.blob(b"update"))
    bridge.stalled = {blob.digest for blob in stalled}
    fetcher.want([*stalled, update])
    until(lambda: fetcher.has([update]))
    assert len(bridge.fetches) <= 5


def test_transfer_that_is_no_longer_wanted_is_stopped(bridge, fetcher):
    (blob,) = slices(bridge, 1)
    bridge.stalled = {blob.digest}
    fetcher.want([blob])
    until(lambda: bridge.fetches)
    fetcher.want([])
    assert until(lambda: bridge.abandoned) == [blob.digest]


def test_failed_fetch_is_tried_until_it_works(bridge, fetcher):
    (blob,) = slices(bridge, 1)
    content = bridge.files.pop(blob.digest)
    fetcher.want([blob])
    until(lambda: len(bridge.fetches) >= 2)
    bridge.files[blob.digest] = content
    until(lambda: fetcher.has([blob]))
    with fetcher.open([blob]) as (file,):
        assert file.read() == content


def test_only_the_latest_slices_are_kept_for_the_next_epoch(bridge, fetcher, tmp_path):
    blobs = [*slices(bridge, 4), Blob(**bridge.blob(b"update"))]
    for blob in blobs:
        fetcher.want([blob])
        until(lambda blob=blob: fetcher.has([blob]))
    fetcher.want([])
    assert [fetcher.has([blob]) for blob in blobs] == [False, False, True, True, False]
    assert len(list(tmp_path.iterdir())) == 2
    fetcher.close()
    assert list(tmp_path.iterdir()) == []
