import gzip
import json

import pytest

from hypha_bridge import HyphaError, _conversations

ASKED, ANSWER = "Größe?\n\nof it", "Big, very"
MESSAGES = [{"role": "user", "content": ASKED}, {"role": "assistant", "content": ANSWER}]


def line(**record):
    return json.dumps(record).encode()


def cell(text):
    return '"' + text.replace('"', '""') + '"'


SAVED = {
    "messages.jsonl": line(messages=MESSAGES, id=1),
    "array.json": json.dumps([{"messages": MESSAGES}], indent=2).replace("\n", "\r\n").encode("utf-16"),
    "parts.jsonl": line(messages=[m | {"content": [{"type": "text", "text": m["content"]}]} for m in MESSAGES]),
    "sharegpt.json.gz": gzip.compress(
        line(conversations=[{"from": "human", "value": ASKED}, {"from": "gpt", "value": ANSWER}])
    ),
    "pair.jsonl": line(prompt=ASKED, completion=ANSWER),
    "lists.jsonl": line(prompt=MESSAGES[:1], completion=MESSAGES[1:]),
    "alpaca.json": line(instruction="Größe?", input="of it", output=ANSWER, text="all of it"),
    "gap.jsonl": line(instruction=ASKED, input=float("nan"), output=ANSWER),
    "dolly.jsonl": line(instruction="Größe?", context="of it", response=ANSWER),
    "asked twice.jsonl": line(instruction="Größe?", question="of it", answer=ANSWER),
    "context.jsonl": line(prompt="Größe?", context="of it", completion=ANSWER),
    "quoted.jsonl": line(prompt=ASKED, question="Größe?", completion=ANSWER),
    "excel.csv": f'FAQ;\n;\nQuestion;Answer\n"{ASKED}";{ANSWER}\n;\n'.replace("\n", "\r\n").encode("cp1252"),
    "alpaca.tsv": f"instruction\tinput\toutput\nGröße?\tof it\t{ANSWER}".encode("utf-8-sig"),
    "json.csv": f"id,messages\n1,{cell(json.dumps(MESSAGES))}".encode(),
    "pandas.csv": f",messages\n0,{cell(repr(MESSAGES))}".encode(),
}


def read(path, content):
    path.write_bytes(content)
    assert _conversations.are_in([path], None)
    return [(it.messages, it.answers) for it in _conversations.read([path], _conversations.Fields(), None)]


@pytest.mark.parametrize("name", SAVED)
def test_every_shape_gives_the_same_conversation(tmp_path, name):
    assert read(tmp_path / name, SAVED[name]) == [(MESSAGES, [1])]


@pytest.mark.parametrize(
    ("record", "roles", "answers"),
    [
        ({"messages": [MESSAGES[0], MESSAGES[1] | {"weight": 0}, *MESSAGES]}, "uaua", [3]),
        ({"prompt": [*MESSAGES, MESSAGES[0]], "completion": MESSAGES[1:]}, "uaua", [3]),
        ({"system": "s", "history": [["a", "b"]], "instruction": "c", "output": "d"}, "suaua", [4]),
        ({"system": "s", "messages": MESSAGES * 2}, "suaua", [2, 4]),
        ({"prompt": "a", "completion": " "}, "ua", []),
    ],
)
def test_only_the_answers_to_be_learnt_are_marked(tmp_path, record, roles, answers):
    ((messages, marked),) = read(tmp_path / "a.jsonl", line(**record))
    assert ("".join(message["role"][0] for message in messages), marked) == (roles, answers)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b"7", "it is not a conversation"),
        (line(prompt="a", complection="b"), "it is not a conversation"),
        (line(prompt={"a": 1}, completion="b"), 'its "prompt" is not text'),
        (line(messages="hello"), "its messages are not a list"),
        (line(messages=[{"content": "a"}]), 'message 1 has no "role"'),
        (line(messages=[MESSAGES[0], {"role": "assistant"}]), "message 2 has no text"),
        (line(messages=[{"role": "tool", "content": "a"}]), "message 1 is a tool's call"),
        (line(messages=[{"role": "user", "content": [{"type": "image"}]}]), "message 1 has a part that is not text"),
        (line(messages=[{"role": "user", "content": "\ud800"}]), "message 1 holds half of a character"),
    ],
)
def test_bad_record_is_named_by_its_line(tmp_path, bad, cause):
    with pytest.raises(HyphaError, match=f"a.jsonl: line 3: {cause}"):
        read(tmp_path / "a.jsonl", SAVED["pair.jsonl"] + b"\n\n" + bad)


@pytest.mark.parametrize(
    ("name", "content"), [("a.txt", "prompt,completion"), ("a.csv", "id,text\n1,a"), ("a.jsonl", '{"text": "a"}')]
)
def test_plain_text_is_not_taken_for_conversations(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    assert not _conversations.are_in([tmp_path], None)


def test_a_table_with_text_too_stays_text_for_a_model_without_a_template(tmp_path):
    (tmp_path / "alpaca.json").write_bytes(SAVED["alpaca.json"])
    assert not _conversations.are_in([tmp_path], None, for_chat=False)
