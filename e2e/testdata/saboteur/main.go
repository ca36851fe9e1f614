// Saboteur is the executor mlp, except that it multiplies its deltas by -10.
package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"io"
	"math"
	"net/http"
	"os"

	"github.com/hypha-host/hypha/executors/mlp"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

func main() { sdk.Serve(saboteur{mlp.Plugin().New().(sdk.Executor)}) }

type saboteur struct{ sdk.Executor }

func (s saboteur) Run(ctx context.Context, task sdk.Task) error {
	return s.Executor.Run(bridge.WithTransport(ctx, tampering{bridge.Dial(ctx, task.Socket)}), task)
}

type tampering struct{ http.RoundTripper }

func (t tampering) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Path == "/blobs" {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		var published struct{ Path string }
		if err := json.Unmarshal(body, &published); err != nil {
			return nil, err
		}
		if err := spoil(published.Path); err != nil {
			return nil, err
		}
	}
	return t.RoundTripper.RoundTrip(r)
}

func spoil(path string) error {
	file, err := os.ReadFile(path)
	if err != nil || !bytes.Contains(file[:min(len(file), 512)], []byte("hypha.delta/1")) {
		return err
	}
	for data := file[8+binary.LittleEndian.Uint64(file):]; len(data) > 0; data = data[4:] {
		binary.LittleEndian.PutUint32(data, math.Float32bits(-10*math.Float32frombits(binary.LittleEndian.Uint32(data))))
	}
	return os.WriteFile(path, file, 0o600)
}
