set -eu
bridge() {
	route=$1
	shift
	curl -sS --fail-with-body --no-buffer --unix-socket "$SOCKET_PATH" "http://bridge$route" "$@"
}

echo "hello from $(basename "$(dirname "$WORK_DIR")")" >greeting.txt
bridge /resources/send -o /dev/null -d '{"resource": {"type": "peers", "strategy": {"type": "All"}}, "path": "greeting.txt"}'

# The stream of events never ends, so wait for the file instead.
bridge /resources/receive -o /dev/null -d '{"resource": {"type": "peers"}, "path": "inbox"}' &
until [ -e inbox/greeting.txt ]; do sleep 0.1; done
echo "got: $(cat inbox/greeting.txt)"

bridge /metrics -o /dev/null -d '{"greetings": 1}'
