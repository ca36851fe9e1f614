"""docs/chat.md: its commands are run as they stand, in a copy of examples/chat, on a free port."""

import json
import re
import shlex
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openai
import peft
import pytest
from huggingface_hub import hf_hub_download
from transformers import AutoTokenizer

from harness import ROOT, Background, run

PAGE = (ROOT / "docs/chat.md").read_text()
EXAMPLE = ROOT / "examples/chat"


def blocks(language):
    return re.findall(f"(?s)```{language}\n(.*?)```", PAGE)


def test_page_shows_the_examples_files():
    files = [(EXAMPLE / name).read_text() for name in ("train.toml", "serve.toml", "ask.py")]
    assert blocks("toml") + blocks("python") == files
    assert blocks("json")[0] in (EXAMPLE / "ferry.jsonl").read_text()


def test_two_workers_teach_a_chat_model_that_openais_client_then_asks(tmp_path, monkeypatch):
    _install, tokenize, train, serve, ask = (shlex.split(block.replace("\\\n", "")) for block in blocks("sh"))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for name in ("train.toml", "serve.toml", "ask.py"):
        (tmp_path / name).write_text((EXAMPLE / name).read_text().replace("8080", str(port)))
    shutil.copy(EXAMPLE / "ferry.jsonl", tmp_path)
    monkeypatch.chdir(tmp_path)
    with open("train.toml", "a") as file:
        file.write('grace = "10m"\n')  # on a busy machine too, no trainer is late

    assert run(*tokenize).stdout in PAGE
    job = json.loads(run(*train, "--json").stdout)
    losses = [float(loss) for loss in re.findall(r'"test_loss": ?([\d.e-]+)', Path("tuned/metrics.jsonl").read_text())]
    base = Path(hf_hub_download("HuggingFaceTB/SmolLM2-135M-Instruct", "model.safetensors")).stat().st_size
    print(f"held-out losses {losses}; {job['total_bytes']} bytes moved, for a base of {base}")
    assert job["metrics"]["test_loss"] < losses[0] / 5
    assert len([worker for worker in job["workers"] if worker["samples"]]) == 2
    assert 0 < job["total_bytes"] < base / 5
    assert job["checkpoint"] == str(tmp_path / "tuned/adapter_model.safetensors")

    with Background(*serve) as served, openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="any") as client:
        model, tokenizer = (
            peft.AutoPeftModelForCausalLM.from_pretrained("tuned"),
            AutoTokenizer.from_pretrained("tuned"),
        )

        def generate(question):
            prompt = tokenizer.apply_chat_template([question], add_generation_prompt=True, return_tensors="pt")
            tokens = model.generate(**prompt, max_new_tokens=8)[0, prompt["input_ids"].shape[1] :]
            return tokenizer.decode(tokens, skip_special_tokens=True)

        def reply(question):
            answer = client.chat.completions.create(model="tuned", messages=[question], temperature=0, max_tokens=8)
            return answer.choices[0].message.content

        questions = [{"role": "user", "content": text} for text in ("Fare?", "Add  12 and 30, and explain how.")]
        expected = list(map(generate, questions))
        served.expect("is ready")
        assert "four shells" in run(*ask).stdout
        with pytest.raises(openai.BadRequestError, match="maximum context length is 8192 tokens"):
            reply({"role": "user", "content": "word " * 9000})
        assert list(map(reply, questions)) == expected
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(reply, questions)) == expected
