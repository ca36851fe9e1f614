"""Which batches count as learnt, for loops of many shapes."""

import copy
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


def test_tensors_that_are_trained_outside_the_model_are_named_once(caplog):
    model, head = nn.Linear(1, 1), nn.Linear(3, 2)
    model.bias.requires_grad_(False)
    with closing(Steps(model)):
        torch.optim.SGD(model.parameters()).step()
        assert not caplog.messages
        for _ in range(2):
            torch.optim.SGD([*model.parameters(), *head.parameters()]).step()
    (message,) = caplog.messages
    assert "the first of shape [2, 3]" in message


def test_script_may_replace_a_layer_but_not_go_on_with_a_copy(caplog):
    def step(module, times):
        optimizer = torch.optim.SGD(module.parameters())
        for _ in range(times):
            optimizer.step()

    model = nn.Sequential(nn.Linear(1, 1))
    with closing(Steps(model)) as steps:
        model[0] = nn.Linear(1, 1)
        steps.handed(10)
        step(model, 1)
        assert (steps.due, caplog.messages) == (0, [])
        for module, times in [(nn.Linear(2, 1), 40), (copy.deepcopy(model), 31), (model, 1)]:
            step(module, times)
        step(copy.deepcopy(model), 31)
        with pytest.raises(HyphaError, match="gone on to train a copy"):
            step(copy.deepcopy(model), 1)


def test_reading_in_another_thread_is_refused(play):
    reader = threading.Thread(target=play, args=["n"])
    reader.start()
    reader.join()
    with pytest.raises(HyphaError, match="read in one thread"):
        play("bs")
