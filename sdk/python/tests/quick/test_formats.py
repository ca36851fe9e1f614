"""Python and Go must agree on every bit of what they exchange."""

import hashlib
import io
import json

import numpy as np
import pytest

from harness import ROOT
from hypha_bridge import _tensorfile
from hypha_bridge._tensorfile import FormatError, Info
from hypha_bridge._training import codecs
from hypha_bridge._training.layout import Layout
from hypha_bridge._training.model import Kind, Tensor
from hypha_bridge._training.rows import shuffle
from standin import pack

VECTORS = json.loads((ROOT / "sdk/diloco/testdata/vectors.json").read_text())
LOSSY = ["bf16", "int8", "int4", "topk", "topk/2"]


@pytest.mark.parametrize("case", VECTORS["codecs"], ids=lambda case: f"{case['codec']}-{case['direction']}")
def test_codec_matches_go_bit_for_bit(case):
    codec = codecs.named(case["codec"])[case["direction"] == "update"]
    residual = np.zeros((2, 256), np.float32)
    for values, step in zip(VECTORS["inputs"], case["steps"], strict=True):
        residual += np.frombuffer(bytes.fromhex(values), np.float32).reshape(2, 256)
        records = codec.encode_with_feedback(residual)
        assert records.tobytes().hex() == step["record"]
        assert hashlib.sha256(codec.decode(records).tobytes()).hexdigest() == step["decoded"]
        assert hashlib.sha256(residual.tobytes()).hexdigest() == step["residual"]


@pytest.mark.parametrize("case", VECTORS["shuffle"])
def test_shuffle_matches_go(case):
    assert shuffle(case["seed"], case["epoch"], case["slice"], len(case["order"])).tolist() == case["order"]


@pytest.mark.parametrize("case", VECTORS["partition"])
def test_pieces_match_go(case):
    layout = Layout([Tensor(Info("w", "F32", (case["length"],)), Kind.WEIGHT)], case["fragments"], case["stripes"])
    pieces = [layout.piece(f, s)[Kind.WEIGHT] for f in range(case["fragments"]) for s in range(case["stripes"])]
    assert [piece.start for piece in pieces] == case["bounds"][:-1]
    assert [piece.stop for piece in pieces] == case["bounds"][1:]


@pytest.mark.parametrize("name", LOSSY)
@pytest.mark.parametrize("bits", [0x7F800000, 0xFF800000, 0x7FC00000, 0x7F800001, 0xFFFFFFFF])
def test_no_codec_hides_nan_or_infinity_from_the_aggregator(name, bits):
    codec, _ = codecs.named(name)
    x = np.ones((1, 256), np.float32)
    x.view(np.uint32)[0, 200] = bits
    with np.errstate(all="ignore"):
        assert not np.isfinite(codec.decode(codec.encode(x))).all()


@pytest.mark.parametrize("name", LOSSY)
def test_any_bytes_of_the_right_length_decode(name):
    _, codec = codecs.named(name)
    with np.errstate(all="ignore"):
        decoded = codec.decode(np.random.default_rng(0).integers(0, 256, (500, codec.width), np.uint8))
    assert (decoded.shape, decoded.dtype) == ((500, 256), np.float32)


def test_damaged_file_is_refused_or_read_within_its_bounds():
    whole = pack({"format": "x"}, a=np.zeros((2, 3), np.float32), b=np.zeros(5, np.uint8))
    for length in range(len(whole)):
        with pytest.raises(FormatError):
            _tensorfile.parse(io.BytesIO(whole[:length]))
    for at in range(len(whole)):
        for byte in b'\0\xff9-"[{.e':
            try:
                _, parts = _tensorfile.parse(io.BytesIO(whole[:at] + bytes([byte]) + whole[at + 1 :]))
            except FormatError:
                continue
            assert all(part.offset + part.info.size <= len(whole) for part in parts.values())
