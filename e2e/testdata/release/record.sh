#!/usr/bin/env bash
# `record.sh HYPHA CHECKOUT` has a released binary write the files in
# COMMIT.tar.gz. They stand for all that users have stored, so an archive is
# never made again: a new release gets one of its own. Its keys guard nothing.
set -euo pipefail
hypha=$1 checkout=$2 here=$(cd "$(dirname "$0")" && pwd)
mkdir /tmp/hypha-release # jobs record their paths
cd /tmp/hypha-release
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -r /tmp/hypha-release' EXIT

awk 'BEGIN { srand(1); print "x,y,label"; for (i = 0; i < 500; i++) { x = rand() - .5; y = rand() - .5; print x "," y "," (x > y ? "below" : "above") } }' >points.csv
"$hypha" data prepare points.csv --out sets/points
mkdir -p plugins/limit-c
cp "$checkout/examples/plugins/limit-c/plugin.json" plugins/limit-c
clang --target=wasm32 -O2 -fno-builtin -nostdlib -Wl,--no-entry -o plugins/limit-c/plugin.wasm "$checkout/examples/plugins/limit-c/limit.c"

listen=/ip4/127.0.0.1/tcp/47470
"$hypha" net init --state founder
token=$("$hypha" net invite --state founder --addr $listen --roles worker --json | sed -nE 's/.*"token": ?"([^"]*)".*/\1/p')
"$hypha" host --state founder --listen $listen --datasets sets --allow-commands --cpu 8 &
founder=$!
"$hypha" host --state member --listen /ip4/127.0.0.1/tcp/0 --join "$token" --allow-commands --cpu 8 &
member=$!
until "$hypha" peers --state member 2>/dev/null | grep -q gateway; do sleep 0.1; done

start() { # NAME UNTIL JOB
	printf '%b\n' "$3" >"$1.toml"
	"$hypha" job run "$1.toml" --state founder --detach
	until "$hypha" job show "$1" --state founder --json | grep -qE "$2"; do sleep 0.05; done
}
train='kind = "train"\nworkers = {executor = "mlp", count = 2, min = 1}\nexecutor = {hidden = [8], learning_rate = 0.01}\ntrain = {samples_per_round = 5000, checkpoint_every = "0s"}\ndata = {dataset = "points", batch_size = 10, epochs = '
start finished '"succeeded"' "${train}20}"
start served '"done": ?1' 'kind = "serve"\nworkers.executor = "process"\nexecutor.command = ["sh", "-c", "exec python3 -m http.server --bind 127.0.0.1 $PORT"]'
"$hypha" job cancel served --state founder
start half-done '"saved_round": ?[1-9][0-9]' "${train}1000}"
kill -KILL $founder $member
wait $founder $member || true
rm -rf {founder,member}/{tasks,plugin-cache,admin.sock}
tar --owner 0 --group 0 -czf "$here/$(git -C "$checkout" rev-parse --short=7 HEAD).tar.gz" founder member sets plugins
