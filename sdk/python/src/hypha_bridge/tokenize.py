"""Tokenize text or conversations into a dataset for a language model.

A text file is one document, and so is the text in each row of a JSON, CSV or Parquet table.
Documents are joined with the model's end-of-text token, and cut into rows of equal length.

A table of conversations has "messages", "prompt" and "completion", or Alpaca's or ShareGPT's fields.
Each is put through the model's chat template into a row of its own, and only its answers are learnt.
"""

import argparse
import codecs
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import _conversations, _documents, _examples, _tables, _textset
from ._errors import HyphaError, exit_on_error, require

__all__: list[str] = []  # it is a command

_BATCH = 1 << 20  # characters, which the tokenizer spreads over its threads
_TEXT_CONTEXT, _CONVERSATION_CONTEXT = 128, 1024


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m hypha_bridge.tokenize",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="example: %(prog)s book.txt --model distilbert/distilgpt2 --out datasets/book",
    )
    parser.add_argument("sources", metavar="SRC", type=Path, nargs="+", help="files, plain or compressed, or folders")
    parser.add_argument("--model", required=True, help="the hub name or the folder of the model to be trained")
    parser.add_argument("--out", type=Path, required=True, help="a new or an empty folder")
    parser.add_argument("--context", type=int, help="tokens in a row (default: 128, or up to 1024 for conversations)")
    parser.add_argument("--holdout", type=float, default=0.05, help="the part for testing (default: 0.05)")
    parser.add_argument("--seed", type=int, default=0, help="of the shuffle (default: 0)")
    parser.add_argument("--text", metavar="KEY", help="the column of a table that holds plain text (default: text)")
    parser.add_argument("--prompt", metavar="KEY", help="the column that holds questions, if it has an unusual name")
    parser.add_argument("--completion", metavar="KEY", help="and the one that holds their answers")
    parser.add_argument("--encoding", help="of the files, if it is not detected")
    options = parser.parse_args()
    if bool(options.prompt) != bool(options.completion) or (options.prompt and options.text):
        parser.error("give either --text, or both --prompt and --completion")
    too_short = options.context is not None and options.context < 2
    if too_short or not 0 <= options.holdout < 1 or not 0 <= options.seed < 1 << 32:
        parser.error("--context must be 2 or more, --holdout from 0 to below 1, and --seed from 0 to below 2^32")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except LookupError as error:
        parser.error(str(error))
    for source in options.sources:
        if not source.exists():
            parser.error(f"{source} does not exist")
    return options


def _tokenizer(model: str) -> Any:
    require("transformers", "transformers")
    from transformers import AutoTokenizer

    try:
        tokenizer = AutoTokenizer.from_pretrained(model, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise HyphaError(f'cannot load the tokenizer of "{model}": {error}') from None
    if not tokenizer.encode("a", add_special_tokens=False):  # transformers makes an empty one from a bare config
        raise HyphaError(f'"{model}" has no tokenizer files; give --model the model that it was made from')
    return tokenizer


def _batches(options: argparse.Namespace) -> Iterator[list[str | None]]:
    batch: list[str | None] = []
    size = 0
    for piece in _documents.read(options.sources, options.text or "text", options.encoding):
        batch.append(piece)
        size += len(piece or "")
        if size >= _BATCH:
            yield batch
            batch, size = [], 0
    yield batch


def _tokens(options: argparse.Namespace, tokenizer: Any) -> Iterator[list[int]]:
    # Some tokenizers open each document with a token, and a model is lost without it.
    start = [token for token in tokenizer.encode("a")[:1] if token == tokenizer.bos_token_id]
    end = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
    opening, total = start, 0
    for batch in _batches(options):
        texts = [piece for piece in batch if piece is not None]
        encoded = iter(tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"] if texts else ())
        runs: list[list[int]] = []
        for piece in batch:
            runs += [end] if piece is None else [opening, next(encoded)]
            opening = start if piece is None else []
        tokens = list(itertools.chain.from_iterable(runs))
        total += len(tokens)
        if sys.stderr.isatty():
            print(f"{total:,} tokens", end="\r", file=sys.stderr)
        yield tokens


def _write_text(options: argparse.Namespace, tokenizer: Any, **common: Any) -> str:
    context = options.context or _TEXT_CONTEXT
    train, test = _textset.write(options.out, _tokens(options, tokenizer), context=context, **common)
    return f"{train} training rows and {test} test rows, of {context} tokens each"


def _write_conversations(options: argparse.Namespace, tokenizer: Any, **common: Any) -> str:
    fields = _conversations.Fields()
    if options.prompt:
        fields = _conversations.Fields((_tables.fold(options.prompt),), (_tables.fold(options.completion),), lists=())
    if not tokenizer.chat_template:
        print(f'note: "{options.model}" has no chat template, so it gets a plain one', file=sys.stderr)
    encoder = _examples.Encoder(tokenizer, options.context or min(_CONVERSATION_CONTEXT, tokenizer.model_max_length))
    groups = encoder.encode(_conversations.read(options.sources, fields, options.encoding))
    try:
        train, test, length = _textset.write_examples(
            options.out, groups, padding=tokenizer.eos_token_id or 0, **common
        )
    finally:
        for note in encoder.notes():
            print(f"note: {note}", file=sys.stderr)
    return f"{train} training rows and {test} test rows of conversations, the longest of {length} tokens"


def _main() -> None:
    options = _options()
    with exit_on_error("hypha_bridge.tokenize"):
        tokenizer = _tokenizer(options.model)
        is_chat = options.prompt or (
            not options.text
            and _conversations.are_in(options.sources, options.encoding, for_chat=bool(tokenizer.chat_template))
        )
        write = _write_conversations if is_chat else _write_text
        written = write(options, tokenizer, holdout=options.holdout, seed=options.seed, vocabulary=len(tokenizer))
        print(f"{options.out}: {written}")


if __name__ == "__main__":
    _main()
