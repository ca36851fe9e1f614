"""Which batches count as learnt, for loops of many shapes."""

import threading
from contextlib import closing

import pytest
import torch
from torch import nn

from hypha_bridge import HyphaError
from hypha_bridge._training.steps import Steps


@pytest.fixture
def play():
    """Follow a loop, spelled as n for the next batch of 10 rows, b for backward, s for step and z for zero_grad."""
    model = nn.Linear(1, 1)
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    with closing(Steps(model)) as steps:
        acts = {"b": lambda: model(torch.ones(1)).backward(), "s": optimizer.step, "z": optimizer.zero_grad}
        acts["n"] = lambda: (steps.asked(), steps.handed(10))

        def play(loop):
            for act in loop.replace(" ", ""):
                acts[act]()
            return steps

        yield play


@pytest.mark.parametrize(
    ("loop", "moved", "held"),
    [
        ("nbsz nbsz", True, 0),
        ("nzbs nzbs", True, 0),
        ("nb nbsz nb", True, 10),
        ("nb nb nb", False, 30),
        ("n nbsz nbsz", True, 10),
        ("n nb nbsz nb", True, 20),
        ("nbsz nbz n", True, 0),  # skipped on purpose
        ("nbz nbz", True, 0),  # changed by hand
    ],
)
def test_rows_are_held_until_a_step_includes_them(play, loop, moved, held):
    assert play(loop).held(moved) == held


@pytest.mark.parametrize(
    ("loop", "more", "cause"),
    [
        ("n" * 63, "n", "do not make a list"),
        ("nbsz" * 31, "nbsz", "learning rate is above 0"),
        ("nb" * 1023, "nb", r"call optimizer.step()"),
    ],
    ids=["list", "no rate", "no step"],
)
def test_loop_that_changes_nothing_is_told_why(play, loop, more, cause):
    assert play(loop).doubt(0.1, last=False) == ""
    assert cause in play(more).doubt(0.1, last=False)


def test_short_run_in_a_list_is_refused_at_its_first_step(play):
    play("n" * 20).ended(lambda: None)
    with pytest.raises(HyphaError, match="took all its 20 batches"):
        play("bs")


def test_reading_in_another_thread_is_refused(play):
    reader = threading.Thread(target=play, args=["n"])
    reader.start()
    reader.join()
    with pytest.raises(HyphaError, match="read in one thread"):
        play("bs")
