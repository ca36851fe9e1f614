package worker

import (
	"context"
	"io"
	"math"
	"os"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/shelf"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

// meterEvery is how often a task's downloads are reported while they move.
const meterEvery = time.Second

// A batch reads a slice once. Below worthKeeping, a later job fetches it again in
// less time than this one would wait for the store's disk.
const worthKeeping = 64 << 10

// FetchBlob shows the job's key, or the digest of its dataset, so that a task
// gets no other job's files whatever it asks for.
func (t *task) FetchBlob(ctx context.Context, b api.Blob, into *os.File) error {
	req := transfer.Request{Scope: t.spec.Key, Digest: b.Digest, Size: b.Size, Peers: control.PeerIDs(b.Peers), Meter: &t.meter}
	if b.Dataset {
		req.Scope = t.spec.DatasetDigest
		// Start at different replicas, so that they share the load.
		if n := len(req.Peers); n > 1 && b.Digest != "" {
			first := (int(b.Digest[0]) + int(t.lease.ID[0])) % n
			req.Peers = slices.Concat(req.Peers[first:], req.Peers[:first])
		}
	}
	// What one task sends to another is wanted once, and would only push out what lasts.
	passing := !b.Dataset && len(req.Peers) == 1 && req.Peers[0] != t.scheduler
	passing = passing || b.Dataset && t.spec.Input != nil && b.Size < worthKeeping
	if passing || t.w.Transfer.Holds(req.Scope, b.Digest) || !shelf.IsDigest(b.Digest) {
		return t.w.Transfer.Fetch(ctx, req, into)
	}
	req.Resume = true
	t.asked.Store(b.Digest, !b.Dataset)
	owner, fetched := t.owner(), false
	err := t.w.Blobs.Copy(ctx, owner, b.Digest, b.Size, into, func(f *os.File) error {
		fetched = true
		return t.w.Transfer.Fetch(ctx, req, f)
	})
	if err != nil || fetched {
		return err
	}
	// It may have lain on this disk for months.
	if digest, _, err := transfer.Hash(io.NewSectionReader(into, 0, math.MaxInt64)); err != nil || digest == b.Digest {
		return err
	}
	req.Resume, _ = false, t.w.Blobs.Discard(owner, b.Digest) // it is checked again next time
	return t.w.Transfer.Fetch(ctx, req, into)
}

// Open opens a file that a task has published or downloaded, for a peer that
// knows its job's key.
func (w *Worker) Open(key, digest string) (*os.File, error) {
	for _, t := range w.tasksOf(key) {
		if b := t.bridge.Load(); b != nil {
			if f, err := b.Open(digest); err == nil {
				return f, nil
			}
		}
		if ofJob, _ := t.asked.Load(digest); ofJob == true {
			if f, err := w.Blobs.Open(t.owner(), digest); err == nil {
				return f, nil
			}
		}
	}
	return nil, os.ErrNotExist
}

// reportDownloads tells the scheduler of bytes that move while the task is silent.
func (t *task) reportDownloads() {
	for last := [3]int64{}; wait.Sleep(t.ctx, meterEvery); {
		uplink, _ := t.w.Transfer.Uplink()
		if now := [3]int64{t.meter.Moved.Load(), t.meter.Left.Load(), int64(uplink)}; now != last {
			last = now
			t.update(func(*control.Status) {})
		}
	}
}
