"""The stock executor for Hugging Face's causal language models. It trains or serves, as the job's kind says."""
