"""A script's own loader, given the job's indices."""

from collections import UserDict

import pytest
import torch
from torch.utils import data

from hypha_bridge import HyphaError
from hypha_bridge._orders import Range, Turn
from hypha_bridge._training.feed import Feed, scan
from hypha_bridge._training.ranks import Ranks

ROWS = range(100, 112)


def take(feed, done, *ranges):
    turn = Turn(0, 0, sum(end - start for _, start, end in ranges), 0, 0, tuple(Range(e, 0, *r) for e, *r in ranges))
    return feed.take(feed.own.take([turn], done))


def epoch(source, number=0):
    feed = Feed(source, 4, 7, Ranks(1))
    rows = feed.own.rows
    return [take(feed, done, (number, 0, rows)).tolist() for done in range(0, rows, feed.own.batch_size)]


def test_samplers_keep_their_meaning():
    assert epoch(data.DataLoader(ROWS, 5)) == [list(ROWS[:5]), list(ROWS[5:10]), list(ROWS[10:])]
    assert epoch(data.DataLoader(torch.eye(2), batch_size=None)) == [[1, 0], [0, 1]]
    assert sorted(*epoch(data.DataLoader(ROWS, 3, sampler=data.SubsetRandomSampler([1, 4, 5])))) == [101, 104, 105]
    shuffled = epoch(data.DataLoader(ROWS, 4, shuffle=True))
    assert sorted(row for batch in shuffled for row in batch) == list(ROWS)
    assert shuffled == epoch(ROWS) != epoch(ROWS, 1)


def test_processes_follow_a_change_of_plan():
    feed = Feed(data.DataLoader(ROWS, 2, num_workers=2, collate_fn=tuple), 4, 7, Ranks(1))
    assert take(feed, 0, (0, 0, 12)) == (100, 101)
    assert take(feed, 2, (0, 0, 2), (0, 11, 12), (1, 0, 3)) == (111, 100)
    assert take(feed, 4, (0, 0, 2), (0, 11, 12), (1, 0, 3)) == (101, 102)
    assert take(feed, 0, (0, 2, 4)) == (102, 103)


def test_one_rank_scores_the_test_rows_of_all():
    from accelerate.data_loader import prepare_data_loader

    by_torch = data.DataLoader(ROWS, 5, sampler=data.DistributedSampler(ROWS, num_replicas=2, rank=0))
    by_accelerate = prepare_data_loader(data.DataLoader(ROWS, 5), num_processes=2, process_index=0)
    for loader in (by_torch, by_accelerate):
        assert [(batch.rows, batch.item[0]) for batch in scan(loader)] == [(5, 100), (5, 105), (2, 110)]


def test_scores_are_weighted_by_rows_whatever_makes_the_batches():
    listed = data.DataLoader(ROWS, batch_sampler=[[0, 1, 2], [3]], collate_fn=lambda r: UserDict(x=torch.tensor(r)))
    sized = data.DataLoader(ROWS, batch_sampler=data.BatchSampler(range(4), 3, False), collate_fn=str)
    for loader in (listed, sized):
        assert [batch.rows for batch in scan(loader)] == [3, 1]


def test_ranks_may_not_share_out_the_rows_themselves(monkeypatch):
    gathered = []

    def gather(values, value, group):
        gathered.append(value)
        values[:] = gathered

    monkeypatch.setattr("torch.distributed.all_gather_object", gather)
    ranks = Ranks(1)
    ranks._group = "gloo"
    for _ in range(2):
        Feed(data.Subset(ROWS, range(0, 12, 2)), 4, 7, ranks)
    with pytest.raises(HyphaError, match="give each rank all the rows"):
        Feed(data.Subset(ROWS, range(1, 12, 2)), 4, 7, ranks)


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(ROWS)


@pytest.mark.parametrize(
    ("source", "name"),
    [
        (data.DataLoader(ROWS, sampler=data.WeightedRandomSampler([1] * 12, 12)), "WeightedRandomSampler"),
        (data.DataLoader(ROWS, sampler=data.RandomSampler(ROWS, replacement=True)), "RandomSampler"),
        (data.DataLoader(ROWS, batch_sampler=[[0, 1], [2]]), "loader's list"),
        (data.DataLoader(Stream()), "Stream is an IterableDataset"),
        (Stream(), "Stream is an IterableDataset"),
        (iter(ROWS), "range_iterator is neither"),
        ([], "no rows"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(source, name):
    with pytest.raises(HyphaError, match=name):
        Feed(source, 4, 7, Ranks(1))
