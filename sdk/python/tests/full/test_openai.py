"""A replica's server, on tiny random models and with no host, as the official client sees it."""

import http.client
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import openai
import pytest
import torch
from transformers import AutoModelForCausalLM

from harness import PATIENCE, until
from hypha_bridge._httpd import Server
from hypha_bridge.causal_lm import _engine, _load, _serve
from hypha_bridge.causal_lm._served import Served
from tiny import loader, no_hub, save, save_tokenizer

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # the client says so of /v1/completions

CONTEXT = 400
HELLO = [{"role": "user", "content": "Hello"}]
ENDLESS = {"logit_bias": {"0": -100}, "max_tokens": 300}


@contextmanager
def replica(folder, kind="llama", size=4, generation=None, **config):
    sizes = {"vocab_size": 258, "max_position_embeddings": CONTEXT, "initializer_range": 0.3}
    saved = save(folder / "m", kind, **sizes, bos_token_id=1, eos_token_id=0, pad_token_id=None, **config)
    saved.generation_config.update(**generation or {})
    saved.generation_config.save_pretrained(folder / "m")
    tokenizer, reference = save_tokenizer(folder / "m"), AutoModelForCausalLM.from_pretrained(folder / "m")
    model, files = loader(folder, "replica", no_hub, {})("")
    served, engine = Served(model, _load.tokenizer(files, trusted=False), "m"), _engine.Engine(model, size)
    it = SimpleNamespace(engine=engine, tokenizer=tokenizer, passes=[], before_pass=lambda: None)

    def on_pass(_, inputs):
        it.passes.append(len(inputs[0]))
        it.before_pass()

    def greedy(prompt, tokens):
        prompt = torch.tensor([tokenizer.encode(prompt)])
        made = reference.generate(prompt, attention_mask=torch.ones_like(prompt), max_new_tokens=tokens)
        return tokenizer.decode(made[0, prompt.shape[1] :], skip_special_tokens=True)

    model.get_input_embeddings().register_forward_pre_hook(on_pass)
    with Server(0, _serve.handler(served, engine)) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        it.greedy, it.address = greedy, server.server_address
        try:
            with openai.OpenAI(base_url=server.url + "/v1", api_key="any", max_retries=0) as it.client:
                it.complete = lambda prompt="a", **more: it.client.completions.create(model="m", prompt=prompt, **more)
                it.chat = lambda **more: it.client.chat.completions.create(**{"model": "m", "messages": HELLO, **more})
                yield it
        finally:
            server.shutdown()
            thread.join()
            engine.close(0)


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    with replica(tmp_path_factory.mktemp("llama")) as it:
        yield it


@contextmanager
def held(it):
    """Keep the model from its next pass."""
    gate = threading.Event()
    it.before_pass = gate.wait
    it.passes.clear()
    try:
        yield
    finally:
        gate.set()


@pytest.mark.parametrize(
    ("kind", "config", "is_batched"),
    [
        ("llama", {"generation": {"repetition_penalty": 1.3}}, True),
        ("gpt2", {}, True),
        ("mistral", {"sliding_window": 5, "num_key_value_heads": 1}, True),
        ("bloom", {}, True),
        ("mamba", {}, False),
    ],
)
def test_greedy_replies_are_those_of_generate_alone_and_in_a_batch(tmp_path, kind, config, is_batched):
    asked = [("a", 20), ("Größe " * 4, 3), ("long " * 60, 12), ("bc", 1), ("middle " * 5, 16), ("z" * 9, 9)]
    with replica(tmp_path, kind, **config) as it, ThreadPoolExecutor(len(asked)) as pool:

        def complete(case):
            return it.complete(case[0], max_tokens=case[1], temperature=0).choices[0].text

        expected = [it.greedy(*case) for case in asked]
        assert list(map(complete, asked)) == expected
        with held(it):
            together = pool.map(complete, asked)
            until(lambda: it.engine.in_progress == len(asked))
        assert list(together) == expected
        assert (max(it.passes) > 1, it.engine.is_batched) == (is_batched, is_batched)
        assert max(it.passes) <= 4


def test_chat_follows_the_template_streamed_or_not(llama):
    prompt = "<start>user\nHello<end>\n<start>assistant\n"
    whole = llama.chat(temperature=0, max_completion_tokens=12, model="any name")
    (choice,) = whole.choices
    assert (choice.message.role, choice.message.content) == ("assistant", llama.greedy(prompt, 12))
    assert (choice.finish_reason, whole.model) == ("length", llama.client.models.list().data[0].id)
    assert (whole.usage.prompt_tokens, whole.usage.completion_tokens) == (len(llama.tokenizer.encode(prompt)), 12)

    *chunks, last = llama.chat(temperature=0, max_tokens=12, stream=True, stream_options={"include_usage": True})
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == choice.message.content
    assert [chunk.choices[0].finish_reason for chunk in chunks] == [None] * (len(chunks) - 1) + ["length"]
    assert (chunks[0].choices[0].delta.role, last.choices, last.usage) == ("assistant", [], whole.usage)


def test_reply_ends_at_the_models_end_or_at_its_context(llama):
    ended = llama.chat(logit_bias={"0": 100})
    assert (ended.choices[0].message.content, ended.choices[0].finish_reason) == ("", "stop")
    full = llama.complete("a" * (CONTEXT - 3), **ENDLESS)
    assert (full.usage.total_tokens, full.choices[0].finish_reason) == (CONTEXT, "length")


@pytest.mark.parametrize("stream", [False, True])
def test_stop_sequence_is_never_shown_though_it_spans_tokens(llama, stream):
    letters = {str(token): 100 for token in llama.tokenizer.encode("abcdefgh")}

    def complete(**more):
        reply = llama.complete(max_tokens=30, logit_bias=letters, seed=1, stream=stream, **more)
        choices = [chunk.choices[0] for chunk in (reply if stream else [reply])]
        return "".join(choice.text for choice in choices), choices[-1].finish_reason

    text, _ = complete()
    assert complete(stop=["zz", text[10:14]]) == (text[: text.index(text[10:14])], "stop")
    assert complete(stop=text[-2:] + "z") == (text, "length"), "what only begins like one is not lost"


def test_seed_means_the_same_in_any_batch(llama):
    alone = [llama.complete(prompt, seed=5, echo=True).choices[0].text for prompt in ("a", "bcd")]
    many = llama.complete(["a", "bcd"], seed=5, n=2, echo=True)
    texts = [choice.text for choice in many.choices]
    assert (texts[::2], len(set(texts)), many.usage.prompt_tokens) == (alone, 4, 4)
    assert alone[1].startswith("bcd")


def test_sampling_fields_have_their_effect(llama):
    def text(**fields):
        return llama.complete(**{"seed": 1, "max_tokens": 8, **fields}).choices[0].text

    assert text(top_p=0) == text(extra_body={"top_k": 1}) == text(temperature=1e-40) == llama.greedy("a", 8) != text()
    favoured = {"temperature": 0, "max_tokens": 40, "logit_bias": {str(llama.tokenizer.encode("x")[0]): 20}}
    assert text(**favoured) == "x" * 40 != text(**favoured, frequency_penalty=2)


@pytest.mark.parametrize(
    ("fields", "param", "cause"),
    [
        ({"messages": [{"role": "user", "content": "a" * 500}], "stream": True}, "messages", f"is {CONTEXT} tokens"),
        ({"messages": []}, "messages", "must be a list"),
        ({"temperature": "hot"}, "temperature", "from 0 to 2"),
        ({"max_tokens": 0}, "max_tokens", "from 1 up"),
        ({"n": 1000}, "n", "from 1 to 128"),
        ({"stop": [1]}, "stop", "texts"),
        ({"logit_bias": {"999": 1}}, "logit_bias", "from 0 to 257"),
        ({"tools": [{"type": "function"}]}, "tools", "does not support tools"),
    ],
)
def test_bad_request_gets_400_in_openais_format_and_the_replica_goes_on(llama, fields, param, cause):
    with pytest.raises(openai.BadRequestError, match=cause) as refusal:
        llama.chat(**fields)
    assert (refusal.value.param, refusal.value.type) == (param, "invalid_request_error")
    assert llama.chat(max_tokens=1).usage.completion_tokens == 1


def test_body_may_come_in_chunks_and_other_routes_are_named(llama):
    with closing(http.client.HTTPConnection(*llama.address, timeout=PATIENCE)) as connection:
        connection.request("POST", "/v1/completions?version=1", iter([b'{"prompt": [5, ', b'6], "max_tokens": 1}']))
        assert json.load(connection.getresponse())["usage"]["total_tokens"] == 3
    with pytest.raises(openai.NotFoundError, match="/v1/chat/completions"):
        llama.client.embeddings.create(model="m", input="a")


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("kind", ["llama", "mamba"])
def test_request_whose_client_has_left_stops_generating(tmp_path, kind, stream):
    with replica(tmp_path, kind, size=1) as it:
        with held(it):
            with closing(http.client.HTTPConnection(*it.address)) as connection:
                connection.request("POST", "/v1/completions", json.dumps({"prompt": "a", "stream": stream, **ENDLESS}))
                until(lambda: it.passes)
            until(lambda: not it.engine.in_progress)
        it.complete(max_tokens=1)  # it waits for the one place
        assert len(it.passes) == 2


def test_full_queue_gets_429(llama):
    with ThreadPoolExecutor(1) as pool:
        with held(llama):
            first = pool.submit(llama.complete, n=_engine.MAX_WAITING, max_tokens=1)
            until(lambda: llama.engine.in_progress)
            with pytest.raises(openai.RateLimitError):
                llama.complete(n=5)
        assert len(first.result().choices) == _engine.MAX_WAITING


@pytest.mark.parametrize("failing_pass", [1, 3])
def test_failure_of_the_model_is_an_error_and_the_replica_goes_on(llama, failing_pass):
    def fail():
        if len(llama.passes) == failing_pass:
            raise RuntimeError("out of memory")

    llama.before_pass = fail
    for stream in (False, True):
        llama.passes.clear()
        with pytest.raises(openai.APIError, match="the model failed: out of memory"):
            list(llama.complete(stream=stream, **ENDLESS))
    assert llama.complete(temperature=0).choices[0].text == llama.greedy("a", 16)


def test_health_fails_while_the_model_fails_on_any_input_or_hangs(tmp_path, monkeypatch):
    def health():
        with closing(http.client.HTTPConnection(*it.address)) as connection:
            connection.request("GET", "/health")
            return connection.getresponse().status

    def fail_passes(count):
        faults = [RuntimeError("a fault of the device")] * count

        def before_pass():
            if faults:
                raise faults.pop()

        it.before_pass = before_pass
        with pytest.raises(openai.InternalServerError):
            it.complete(max_tokens=1)

    with replica(tmp_path) as it:
        fail_passes(1)
        assert health() == 200
        monkeypatch.setattr(_engine, "_HUNG", 0)
        with ThreadPoolExecutor() as pool, held(it):
            pool.submit(it.complete, max_tokens=1)
            until(lambda: health() == 500)
        until(lambda: health() == 200)
        fail_passes(2)
        assert health() == 500
