package wasm

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	maxOpenCalls = 64
	maxBody      = 32 << 20
	chunkSize    = 32 << 10
)

// What the bridge's host functions return besides a handle, a status or a size.
const (
	notYet = -1 // nothing came within the wait
	failed = -2 // a bad argument, too many open calls, or a broken response
)

// bridgeCalls are a guest's HTTP calls to the Job Bridge. A guest has one
// thread, so each call runs here in the background while the guest polls it.
type bridgeCalls struct {
	transport http.RoundTripper
	open      map[int32]*bridgeCall
	last      int32
	wg        sync.WaitGroup
}

type bridgeCall struct {
	cancel   context.CancelFunc
	answered chan struct{}
	status   int32       // set before answered is closed
	chunks   chan []byte // of the response's body
	broken   bool        // set before chunks is closed
	unread   []byte
}

func newBridgeCalls(transport http.RoundTripper) *bridgeCalls {
	return &bridgeCalls{transport: transport, open: map[int32]*bridgeCall{}}
}

func (b *bridgeCalls) export(ctx context.Context, r wazero.Runtime) error {
	_, err := r.NewHostModuleBuilder("hypha_v1").
		NewFunctionBuilder().WithFunc(b.send).Export("bridge_send").
		NewFunctionBuilder().WithFunc(b.status).Export("bridge_status").
		NewFunctionBuilder().WithFunc(b.read).Export("bridge_read").
		NewFunctionBuilder().WithFunc(b.close).Export("bridge_close").
		Instantiate(ctx)
	return err
}

// send starts a call. Its line is a method and a route, such as "GET /peers".
func (b *bridgeCalls) send(ctx context.Context, m api.Module, lineAt, lineSize, bodyAt, bodySize uint32) int32 {
	line, lineOK := m.Memory().Read(lineAt, lineSize)
	body, bodyOK := m.Memory().Read(bodyAt, bodySize)
	if !lineOK || !bodyOK || lineSize > chunkSize || bodySize > maxBody || len(b.open) == maxOpenCalls {
		return failed
	}
	method, route, _ := strings.Cut(string(line), " ")
	ctx, cancel := context.WithCancel(ctx)
	req, err := http.NewRequestWithContext(ctx, method, "http://bridge"+route, bytes.NewReader(bytes.Clone(body)))
	if err != nil || !strings.HasPrefix(route, "/") {
		cancel()
		return failed
	}
	req.Header.Set("Content-Type", "application/json")
	c := &bridgeCall{cancel: cancel, answered: make(chan struct{}), chunks: make(chan []byte, 1)}
	for b.last = b.last%(1<<30) + 1; b.open[b.last] != nil; {
		b.last++
	}
	b.open[b.last] = c
	b.wg.Go(func() { c.do(b.transport, req) })
	return b.last
}

func (c *bridgeCall) do(transport http.RoundTripper, req *http.Request) {
	defer close(c.chunks)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		c.status = http.StatusBadGateway
		close(c.answered)
		refusal, _ := json.Marshal(bridge.Error{Code: "unavailable", Detail: fmt.Sprint("job bridge: ", err)})
		c.chunks <- refusal
		return
	}
	defer resp.Body.Close()
	c.status = int32(resp.StatusCode)
	close(c.answered)
	for err == nil {
		chunk := make([]byte, chunkSize)
		var n int
		if n, err = resp.Body.Read(chunk); n == 0 {
			continue
		}
		select {
		case c.chunks <- chunk[:n]:
		case <-req.Context().Done():
			err = req.Context().Err()
		}
	}
	c.broken = !errors.Is(err, io.EOF)
}

// status returns a call's HTTP status. A negative wait has no end.
func (b *bridgeCalls) status(handle, waitMillis int32) int32 {
	c := b.open[handle]
	if c == nil {
		return failed
	}
	if _, _, came := receive(c.answered, waitMillis); !came {
		return notYet
	}
	return c.status
}

// read copies more of a response's body to the guest, and returns 0 at its end.
func (b *bridgeCalls) read(_ context.Context, m api.Module, handle int32, at, size uint32, waitMillis int32) int32 {
	c := b.open[handle]
	buffer, ok := m.Memory().Read(at, size)
	if c == nil || !ok || size == 0 {
		return failed
	}
	if len(c.unread) == 0 {
		chunk, more, came := receive(c.chunks, waitMillis)
		if !came {
			return notYet
		}
		if !more && c.broken {
			return failed
		}
		c.unread = chunk
	}
	n := copy(buffer, c.unread)
	c.unread = c.unread[n:]
	return int32(n)
}

func receive[T any](from <-chan T, waitMillis int32) (value T, more, came bool) {
	select {
	case value, more = <-from:
		return value, more, true
	default:
	}
	var timeout <-chan time.Time
	if waitMillis >= 0 {
		timeout = time.After(time.Duration(waitMillis) * time.Millisecond)
	}
	select {
	case value, more = <-from:
		return value, more, true
	case <-timeout:
		return value, false, false
	}
}

func (b *bridgeCalls) close(handle int32) {
	if c := b.open[handle]; c != nil {
		c.cancel()
		delete(b.open, handle)
	}
}

func (b *bridgeCalls) closeAll() {
	for handle := range b.open {
		b.close(handle)
	}
	b.wg.Wait()
}
