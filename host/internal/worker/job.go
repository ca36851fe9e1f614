package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

// This file makes a task the bridge.Job of its own bridge.

const maxMetrics = 256

func (t *task) setOrder(o control.Numbered) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if o.Number > t.order.Number {
		t.order = o
		t.ordered.Broadcast()
	}
}

func (t *task) Order(ctx context.Context, after uint64) (uint64, json.RawMessage, error) {
	if role := t.lease.Terms[0].Role; role == sdk.RoleTask || role == sdk.RoleReplica {
		return 0, nil, &api.Error{Code: "bad_request", Detail: "a job of this kind gives its tasks no orders; check kind in the job file"}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.order.Number <= after {
		if !t.ordered.Wait(ctx, &t.mu) {
			return 0, nil, ctx.Err()
		}
	}
	return t.order.Number, t.order.Order, nil
}

func (t *task) Report(report json.RawMessage) {
	t.update(func(s *control.Status) { s.Report = report })
}

func (t *task) Metrics(values map[string]float64) {
	t.update(func(s *control.Status) {
		if len(s.Metrics) < maxMetrics {
			// Snapshots share the map, so it is replaced rather than changed.
			merged := map[string]float64{}
			maps.Copy(merged, s.Metrics)
			maps.Copy(merged, values)
			values = merged
		}
		s.Metrics = values
	})
}

func (t *task) Assigned() []api.Blob {
	if t.spec.Input != nil {
		return []api.Blob{t.spec.Input.Blob}
	}
	t.mu.Lock()
	order := t.order.Order
	t.mu.Unlock()
	return t.w.SlicesOf(order)
}

func (t *task) Peers(ctx context.Context) ([]api.Peer, error) {
	return control.Peers.Call(ctx, t.w.Calls, t.scheduler, t.ref)
}

// Deliver gives a peer's task a moment to start, since all of a job's tasks
// are told to at once.
func (t *task) Deliver(ctx context.Context, to, name string, b api.Blob) error {
	id, err := peer.Decode(to)
	if err != nil {
		return err
	}
	for start := time.Now(); time.Since(start) < 5*time.Second; wait.Sleep(ctx, 100*time.Millisecond) {
		receipt, err := control.Deliver.Call(ctx, t.w.Calls, id, control.Delivery{Key: t.spec.Key, File: control.File{Path: name, Blob: b}})
		if err != nil || !receipt.NoTask {
			return err
		}
	}
	return errors.New("it runs no task of this job")
}

// deliver takes a file from a peer. Knowing the job's key is not enough, since
// a worker that has left the job still does.
func (w *Worker) deliver(ctx context.Context, from peer.ID, d control.Delivery) (control.Receipt, error) {
	tasks := w.tasksOf(d.Key)
	if len(tasks) > 1 {
		tasks = slices.DeleteFunc(tasks, func(t *task) bool { return t.lease.Terms[0].Role.Auxiliary() })
	}
	if len(tasks) == 0 {
		return control.Receipt{NoTask: true}, nil
	}
	b := tasks[0].bridge.Load()
	if b == nil {
		return control.Receipt{NoTask: true}, nil
	}
	peers, err := tasks[0].Peers(ctx)
	if err != nil {
		return control.Receipt{}, err
	}
	if !slices.ContainsFunc(peers, func(p api.Peer) bool { return p.ID == from.String() }) {
		return control.Receipt{}, errors.New("only the job's own peers may send to its tasks")
	}
	return control.Receipt{}, b.Accept(ctx, from.String(), d.File.Path, d.File.Blob)
}

// dhtKey cannot collide between jobs: a peer id has no slash, and the job's id
// is preceded by its length.
func (t *task) dhtKey(key string) string {
	return fmt.Sprintf("job/%s/%d:%s/%s", t.lease.Holder.Peer, len(t.lease.Job), t.lease.Job, key)
}

func (t *task) Put(ctx context.Context, key, subkey string, value any, ttl time.Duration) error {
	entry := dht.Entry{Key: t.dhtKey(key), Value: value, Expires: t.w.Now().Add(ttl)}
	if subkey != "" {
		entry.Subkey = subkey
	}
	if err := t.w.DHT.Store(ctx, entry); err != nil {
		return &api.Error{Code: "forbidden", Detail: err.Error()}
	}
	return nil
}

func (t *task) Get(ctx context.Context, key string, latest bool) (json.Marshaler, error) {
	var options []dht.GetOption
	if latest {
		options = append(options, dht.Latest())
	}
	result, err := t.w.DHT.Get(ctx, t.dhtKey(key), options...)
	if errors.Is(err, dht.ErrNotFound) {
		return nil, &api.Error{Code: "not_found", Detail: fmt.Sprintf("the job has no key %.200q, or it has expired", key)}
	}
	return result, err
}
