"""What hypha_bridge.tokenize makes of conversations."""

import json

import pyarrow
import pyarrow.parquet
import pytest
import torch
from safetensors.torch import load_file

from hypha_bridge import tokenize
from tiny import CHAT_ML, ROWS, run_command, save, save_tokenizer, train

TALK = [("system", "Be brief"), ("user", "Größe?"), ("assistant", "Groß"), ("user", "Sure?"), ("assistant", "Yes")]


def record(*turns):
    return {"messages": [{"role": role, "content": content} for role, content in turns]}


def rows(folder, source, *flags, template=CHAT_ML, split="train"):
    """Return each row's text, and the part of it that has labels."""
    tokenizer = save_tokenizer(folder / "m", template)
    if isinstance(source, list):
        (folder / "a.jsonl").write_text("".join(json.dumps(line) + "\n" for line in source))
        source = folder / "a.jsonl"
    run_command(tokenize, source, "--model", folder / "m", "--out", folder / "out", "--holdout", 0, *flags)
    tensors = load_file(next(folder.glob(f"out/**/{split}-00000.safetensors")))
    found = []
    for tokens, labels in zip(tensors["input_ids"], tensors["labels"], strict=True):
        (taught,) = torch.where(labels != -100)
        assert tokens[taught].tolist() == labels[taught].tolist()
        found.append((tokenizer.decode(tokens[: taught[-1] + 1]), tokenizer.decode(labels[taught])))
    return sorted(found)


def test_each_conversation_has_a_row_and_only_answers_have_labels(tmp_path):
    assert rows(tmp_path, [record(*TALK), {"prompt": "Hi", "completion": "Ho"}]) == [
        ("".join(f"<start>{role}\n{text}<end>\n" for role, text in TALK).rstrip(), "Groß<end>Yes<end>"),
        ("<start>user\nHi<end>\n<start>assistant\nHo<end>", "Ho<end>"),
    ]


def test_model_without_a_template_gets_the_plain_one(tmp_path, capsys):
    assert rows(tmp_path, [record(*TALK[1:3])], template=None) == [
        ("User:\nGröße?\nAssistant:\nGroß<end>", "Groß<end>")
    ]
    assert "has no chat template" in capsys.readouterr().err


def test_answer_that_a_template_later_rewrites_is_learnt_as_it_was_given(tmp_path):
    forgets = CHAT_ML.replace("m.content", "(m.content if loop.last else m.content.split('|')[-1])")
    talk = record(("user", "a"), ("assistant", "hm|b"), ("user", "c"), ("assistant", "so|d"))
    found = rows(tmp_path, [talk] * 2, "--holdout", 0.5, template=forgets, split="test")
    assert [taught for _, taught in found] == ["so|d<end>", "hm|b<end>"], "and both rows are in one split"
    assert "hm|" not in found[0][0]


def test_what_is_cut_or_left_out_is_reported_by_line(tmp_path, capsys):
    pairs = [("a", "b"), ("a", "b" * 30), ("a" * 50, "b"), ("a", "")]
    found = rows(tmp_path, [{"prompt": prompt, "completion": answer} for prompt, answer in pairs], "--context", 30)
    assert [taught for _, taught in found] == ["b<end>", "b" * 10]
    assert capsys.readouterr().err.replace(f"{tmp_path}/", "").splitlines() == [
        "note: truncated 1 of 4 conversations to 30 tokens, which lost 21 tokens (a.jsonl: line 2)",
        "note: left out 1 of 4 conversations, whose answers begin after 30 tokens (a.jsonl: line 3)",
        "note: --context 71 would keep every conversation whole, if the model takes that many",
        "note: left out 1 of 4 conversations, which lack a question or an answer (a.jsonl: line 4)",
    ]


def test_templates_refusal_is_named_by_line_and_leaves_nothing(tmp_path):
    strict = "{{ raise_exception('No system role') if messages[0].role == 'system' }}" + CHAT_ML
    with pytest.raises(SystemExit, match=r"a\.jsonl: line 2: .*refuses these messages: No system role"):
        rows(tmp_path, [record(*TALK[1:]), record(*TALK)], template=strict)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.jsonl", "m"]


def test_parquet_gives_the_rows_that_json_does(tmp_path):
    records, path = [record(*TALK), record(*TALK[3:])], tmp_path / "a.parquet"
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), path)
    assert rows(tmp_path / "parquet", path) == rows(tmp_path / "json", records)
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist([*records, record(("oracle", "?"))]), path)
    with pytest.raises(SystemExit, match=r"a\.parquet: row 3: message 1 has the role 'oracle'"):
        rows(tmp_path / "bad", path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(SystemExit, match="cut short"):
        rows(tmp_path / "cut", path)


def test_other_columns_can_be_named(tmp_path):
    found = rows(tmp_path, [{"Frage": "a", "Antwort": 7}], "--prompt", "Frage", "--completion", "Antwort")
    assert [taught for _, taught in found] == ["7<end>"]


def test_padding_is_not_computed_and_changes_no_loss(tmp_path):
    model, labels = save(tmp_path / "m"), ROWS.clone()
    for row, end in enumerate([3, 9, 2, 7, 3, 8]):
        labels[row, end:] = -100
    batch = {"input_ids": ROWS, "labels": labels}
    run, shapes = train(tmp_path, [batch], micro_batch_size=3), []
    assert run.losses == pytest.approx([model(**batch).loss.item()], rel=1e-5)
    run.model.get_input_embeddings().register_forward_pre_hook(lambda _, inputs: shapes.append(inputs[0].shape))
    with torch.no_grad():
        run.evaluate(run.model, batch)
    assert shapes == [(3, 9), (3, 3)]
