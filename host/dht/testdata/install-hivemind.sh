#!/bin/sh
# Installs hivemind for the live test and BenchmarkDHT, which look for it in
# ~/.cache/hypha/hivemind. PyTorch is borrowed from ~/.cache/hypha/venv if that
# has it, so run this after making that environment to save a large download.
set -eu

cache="$HOME/.cache/hypha"
venv="$cache/hivemind"
packages='import sysconfig; print(sysconfig.get_path("purelib"))'
has_torch='import importlib.util, sys; sys.exit(not importlib.util.find_spec("torch"))'

[ -x "$venv/bin/python" ] || python3 -m venv "$venv"
if [ -x "$cache/venv/bin/python" ] && "$cache/venv/bin/python" -c "$has_torch"; then
	"$cache/venv/bin/python" -c "$packages" >"$("$venv/bin/python" -c "$packages")/torch.pth"
fi
"$venv/bin/python" -m pip install --quiet --only-binary hivemind hivemind==1.1.12
