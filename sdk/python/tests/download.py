"""Puts the models that the tests fine-tune in the cache, unless they are there."""

from huggingface_hub import hf_hub_download, try_to_load_from_cache

FILES = (
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "tokenizer.json",
    "tokenizer_config.json",
    "vocab.json",
    "merges.txt",
)

for model in ("distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"):
    for name in FILES:
        if not isinstance(try_to_load_from_cache(model, name), str):
            hf_hub_download(model, name)
