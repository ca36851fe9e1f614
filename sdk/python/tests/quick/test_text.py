import bz2
import gzip
import json
import lzma
from pathlib import Path

import numpy as np
import pytest
from blake3 import blake3

from hypha_bridge import HyphaError, _documents, _textset
from standin import unpack

TEXT = "Größe und Maß,\nthe second line\n"
SAVED = {
    "bom.txt": TEXT.encode("utf-8-sig"),
    "crlf.txt": TEXT.replace("\n", "\r\n").encode(),
    "utf16.txt": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "bare16.txt": TEXT.encode("utf-16-be"),
    "utf32.txt": TEXT.encode("utf-32"),
    "windows.txt": TEXT.encode("cp1252"),
    "packed.txt.gz": gzip.compress(TEXT.encode()),
    "lines.jsonl": f"\r\n{json.dumps({'text': TEXT})}\r\n".encode("utf-8-sig"),
    "packed.txt.bz2": bz2.compress(TEXT.encode()),
    "packed.txt.xz": lzma.compress(TEXT.encode()),
    "array.json": json.dumps([{"id": 1, "text": TEXT}, {"text": None}], indent=2).encode(),
    "shard.json.gz": gzip.compress(f'{json.dumps({"text": TEXT})}\n{{"text": NaN}}'.encode()),
    "table.csv": f'id,text\n1,"{TEXT}"\n2,\n'.encode(),
    "excel.csv": f'Reviews;\n;\nId;Text\n1;"{TEXT}"\n;\n'.replace("\n", "\r\n").encode("cp1252"),
    "excel.tsv": f'text\tid\n"{TEXT}"\t1'.encode("utf-16"),
}


def read(path, content):
    path.write_bytes(content)
    return list(_documents.read([path], "text", None))


@pytest.mark.parametrize("name", SAVED)
def test_file_as_people_save_it_gives_the_same_text(tmp_path, name):
    assert read(tmp_path / name, SAVED[name]) == [TEXT, None]


@pytest.mark.parametrize("word", ["word  ", "字"])
def test_long_line_comes_in_pieces_and_loses_nothing(tmp_path, word):
    *pieces, end = read(tmp_path / "long.txt", word.encode() * 600_000)
    assert ("".join(pieces), end) == (word * 600_000, None)
    assert max(map(len, pieces)) < 600_000
    assert word == "字" or all(piece.startswith("  word") for piece in pieces[1:])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.jsonl", b'{"text": "a"}\n{"body": "b"}\n', "line 2 is not an object with text"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\x81" + b"x" * 100, "it is not text"),
        ("a.txt.gz", gzip.compress(b"text " * 100)[:-9], "ended before"),
        ("a.json", b'[{"text": "a"},\n{"text": "b"}', "cut short"),
        ("a.json", b'{"text": "a"}\n{text}\n{"text": "b"}', "line 2 is not valid JSON; correct"),
        ("a.csv", b"id,body\n1,a\n", 'no column "text"'),
        ("a.csv", b"id,text\n1,a, b\n", "line 2 has 3 cells"),
        ("a.csv", b'id,text\n1,"a\n2,b\n', "line 2 opens a quote"),
        ("a.json.gz", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        ("a.txt", b"<!DOCTYPE html>\n<title>Sign in</title>", "web page"),
    ],
)
def test_unreadable_file_is_named_with_the_cause(tmp_path, name, content, cause):
    with pytest.raises(HyphaError, match=f"{name}: .*{cause}"):
        read(tmp_path / name, content)


def test_records_that_straddle_reads_are_whole(tmp_path: Path) -> None:
    texts = [f"{i} " + "é" * (i * i % 9000) for i in range(100)]
    path = tmp_path / "long.json"
    path.write_text(json.dumps([{"text": text, "n": 1.5} for text in texts], indent=1))
    assert list(_documents.read([path], "text", None))[::2] == texts


def test_readme_is_text_only_among_pages(tmp_path: Path) -> None:
    (tmp_path / "README.md").write_text("about")
    (tmp_path / "a.txt").write_text("page")
    assert list(_documents.read([tmp_path], "text", None)) == ["about", None, "page", None]
    (tmp_path / "a.txt").unlink()
    (tmp_path / "a.csv").write_text("id,text\n1,row\n")
    assert list(_documents.read([tmp_path], "text", None)) == ["row", None]


def write(out, tokens):
    return _textset.write(out, tokens, context=1000, holdout=0.1, seed=0, vocabulary=9)


def test_each_token_lands_in_one_row_of_one_split(tmp_path):
    assert write(tmp_path / "out", [range(5), range(5, 2_000_007)]) == (1800, 200)
    manifest = json.loads((tmp_path / "out/dataset.json").read_text())
    rows = []
    for entry in manifest["train"] + manifest["test"]:
        content = (tmp_path / "out" / entry["file"]).read_bytes()
        rows.append(unpack(content)["input_ids"])
        assert (entry["rows"], entry["size"]) == (len(rows[-1]), len(content))
        assert entry["digest"] == blake3(content).hexdigest()
    assert len(rows) == 3
    assert np.array_equal(np.sort(np.concatenate(rows), axis=0).ravel(), np.arange(2_000_000))


def test_failure_leaves_nothing_and_replaces_nothing(tmp_path):
    with pytest.raises(HyphaError, match="has 5 tokens, too few"):
        write(tmp_path / "out", [range(5)])
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "mine").touch()
    with pytest.raises(HyphaError, match="is not empty"):
        write(tmp_path, [range(5000)])
