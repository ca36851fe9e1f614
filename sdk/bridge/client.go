// Package bridge is the client of the Job Bridge: the HTTP API, on a Unix
// socket, through which a task reaches its job's files, peers and DHT keys.
// Paths are relative to the task's work folder.
package bridge

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"
)

// A Client calls one task's bridge. It is safe for concurrent use.
type Client struct {
	http *http.Client
}

type transportKey struct{}

// WithTransport returns a context in which Dial reaches the bridge through t.
// A host uses it for executors that run in its own process, and a test to
// stand in for the host.
func WithTransport(ctx context.Context, t http.RoundTripper) context.Context {
	return context.WithValue(ctx, transportKey{}, t)
}

// Dial returns a client of the bridge at socket, which is a task's Socket.
func Dial(ctx context.Context, socket string) *Client {
	t, ok := ctx.Value(transportKey{}).(http.RoundTripper)
	if !ok {
		t = socketTransport(socket)
	}
	return &Client{&http.Client{Transport: t}}
}

// Close frees the client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Error is the bridge's refusal of a call.
type Error struct {
	Code   string `json:"error"` // "bad_request", "forbidden", "not_found" or "unavailable"
	Detail string `json:"detail"`
}

func (e *Error) Error() string { return e.Detail }

// Publish hands the file at path to the host, which serves it to the job's
// peers until Withdraw or the end of the task. The file is moved, not copied.
func (c *Client) Publish(ctx context.Context, path string) (Blob, error) {
	var b Blob
	err := c.call(ctx, http.MethodPost, "/blobs", map[string]string{"path": path}, &b)
	return b, err
}

// Withdraw undoes one Publish. Equal files share a digest, and are served
// until each has been withdrawn.
func (c *Client) Withdraw(ctx context.Context, b Blob) error {
	return c.call(ctx, http.MethodDelete, "/blobs/"+b.Digest, nil, nil)
}

// Order waits for an order newer than the one numbered after, and returns it
// with its number. Numbers start at 1.
func (c *Client) Order(ctx context.Context, after uint64) (Order, uint64, error) {
	var reply struct {
		Number uint64 `json:"number"`
		Order  Order  `json:"order"`
	}
	err := c.call(ctx, http.MethodGet, "/rounds/order?after="+strconv.FormatUint(after, 10), nil, &reply)
	return reply.Order, reply.Number, err
}

// Report replaces the task's report. It does not wait for the network.
func (c *Client) Report(ctx context.Context, r Report) error {
	return c.call(ctx, http.MethodPost, "/rounds/report", r, nil)
}

// Metrics sets values that the job shows, such as a batch task's accuracy.
func (c *Client) Metrics(ctx context.Context, values map[string]float64) error {
	return c.call(ctx, http.MethodPost, "/metrics", values, nil)
}

// Peers lists the workers of the job, this one included.
func (c *Client) Peers(ctx context.Context) ([]Peer, error) {
	var peers []Peer
	err := c.call(ctx, http.MethodGet, "/peers", nil, &peers)
	return peers, err
}

// A Peer is one worker of a job.
type Peer struct {
	ID   string `json:"peer_id"`
	Role string `json:"role"`
	Self bool   `json:"self"`
}

// Put stores a value that JSON can encode in the DHT, under a key that only
// this job sees. An empty subkey stores a plain value.
func (c *Client) Put(ctx context.Context, key, subkey string, value any, ttl time.Duration) error {
	body := map[string]any{"key": key, "subkey": subkey, "value": value, "ttl_seconds": ttl.Seconds()}
	return c.call(ctx, http.MethodPost, "/dht/put", body, nil)
}

// Get returns the latest entry under one of the job's keys. A missing key is
// an *Error with the code "not_found".
func (c *Client) Get(ctx context.Context, key string) (Entry, error) {
	var e Entry
	err := c.call(ctx, http.MethodPost, "/dht/get", map[string]any{"key": key, "latest": true}, &e)
	return e, err
}

// An Entry is a DHT value, or a dictionary of them.
type Entry struct {
	Value   json.RawMessage  `json:"value,omitempty"`
	Expires time.Time        `json:"expires,omitzero"`
	Subkeys map[string]Entry `json:"subkeys,omitempty"`
}

func (c *Client) call(ctx context.Context, method, route string, in, out any) error {
	body, err := c.open(ctx, method, route, in)
	if err != nil {
		return err
	}
	defer body.Close()
	data, err := io.ReadAll(body)
	if err != nil || out == nil {
		return err
	}
	return json.Unmarshal(data, out)
}

func (c *Client) open(ctx context.Context, method, route string, in any) (io.ReadCloser, error) {
	var body bytes.Buffer
	if in != nil {
		if err := json.NewEncoder(&body).Encode(in); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, "http://bridge"+route, &body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, fmt.Errorf("job bridge: %w", err)
	}
	if resp.StatusCode < 300 {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	refusal := new(Error)
	if json.NewDecoder(resp.Body).Decode(refusal) != nil {
		return nil, errors.New("job bridge: " + resp.Status)
	}
	return nil, refusal
}
