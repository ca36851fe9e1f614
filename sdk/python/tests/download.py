"""Puts the model that the tests fine-tune in the cache, unless it is there."""

from huggingface_hub import hf_hub_download, try_to_load_from_cache

MODEL = "distilbert/distilgpt2"

for name in (
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "tokenizer.json",
    "tokenizer_config.json",
    "vocab.json",
    "merges.txt",
):
    if not isinstance(try_to_load_from_cache(MODEL, name), str):
        hf_hub_download(MODEL, name)
