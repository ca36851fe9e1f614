package scheduler

import (
	"context"
	"fmt"
	"maps"
	"os"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/shelf"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	lookEvery    = time.Second // while the job has no data
	recheckEvery = 5 * time.Second
)

// findData waits until a data node serves the job's dataset, if it has one, and pins it.
func (e *Execution) findData() error {
	for e.Spec.Data.Dataset != "" {
		err := e.fetchManifest()
		if err == nil {
			e.Go(e.watchData)
			break
		}
		e.Do(func() { e.Lack(err.Error()) })
		if !wait.Sleep(e.ctx, lookEvery) {
			return e.ctx.Err()
		}
	}
	return nil
}

func (e *Execution) fetchManifest() error {
	blob, err := e.locate()
	if err != nil {
		return err
	}
	if blob.Size > dataset.MaxManifestSize {
		return fmt.Errorf("the manifest of %q is %d bytes; the limit is %d", e.Spec.Data.Dataset, blob.Size, dataset.MaxManifestSize)
	}
	// Fetched afresh at each start, so that a damaged copy here does not matter.
	_ = os.Remove(e.Shelf.Path(blob.Digest))
	if err := e.Shelf.Fill(blob.Digest, func(f *os.File) error { return e.Fetch(e.ctx, blob.Digest, blob, f) }); err != nil {
		return fmt.Errorf("it cannot fetch the manifest of %q: %w", e.Spec.Data.Dataset, err)
	}
	text, err := os.ReadFile(e.Shelf.Path(blob.Digest))
	if err != nil {
		return err
	}
	manifest, err := dataset.ParseManifest(text)
	if err != nil {
		return fmt.Errorf("the manifest of %q: %w", e.Spec.Data.Dataset, err)
	}
	e.Do(func() {
		e.Dataset, e.Manifest, e.Replicas = manifest, &bridge.Blob{Digest: blob.Digest, Size: blob.Size}, blob.Peers
		e.Lack("")
		err = e.save()
	})
	return err
}

// locate returns the dataset's manifest, with the data nodes that answer.
func (e *Execution) locate() (bridge.Blob, error) {
	digest := e.Spec.Data.Digest
	if e.Manifest != nil {
		digest = e.Manifest.Digest
	}
	listing, err := e.resolve(e.ctx, e.Spec.Data.Dataset, digest)
	if err != nil {
		return bridge.Blob{}, err
	}
	if !shelf.IsDigest(listing.Digest) {
		return bridge.Blob{}, fmt.Errorf("the dataset %q is announced with a malformed digest", listing.Name)
	}
	return bridge.Blob{Digest: listing.Digest, Size: listing.Manifest, Peers: listing.Replicas}, nil
}

// listings are the latest look-ups, which all the jobs on one dataset share.
type listings struct {
	mu     sync.Mutex
	recent map[[2]string]*lookup
}

type lookup struct {
	done    chan struct{}
	ended   time.Time // guarded by the listings' lock
	listing catalog.Listing
	err     error
}

func (s *services) resolve(ctx context.Context, name, digest string) (catalog.Listing, error) {
	all, key := &s.listings, [2]string{name, digest}
	all.mu.Lock()
	maps.DeleteFunc(all.recent, func(_ [2]string, l *lookup) bool { return !l.ended.IsZero() && time.Since(l.ended) > lookEvery/2 })
	l := all.recent[key]
	if l == nil {
		l = &lookup{done: make(chan struct{})}
		all.recent[key] = l
		s.executions.Go(func() {
			defer close(l.done)
			l.listing, l.err = s.Catalog.Resolve(s.alive, name, digest)
			all.mu.Lock()
			defer all.mu.Unlock()
			l.ended = time.Now()
		})
	}
	all.mu.Unlock()
	select {
	case <-l.done:
		return l.listing, l.err
	case <-ctx.Done():
		return catalog.Listing{}, ctx.Err()
	}
}

// watchData keeps the list of replicas current.
func (e *Execution) watchData(ctx context.Context) {
	known := e.Replicas
	for pause := recheckEvery; wait.Sleep(ctx, pause); {
		blob, err := e.locate()
		if err != nil {
			// The DHT may have lost the announcement while its owner lives on.
			blob.Peers = e.Catalog.Reachable(ctx, known)
		}
		e.Do(func() {
			if len(blob.Peers) > 0 {
				known, e.Replicas, pause = blob.Peers, blob.Peers, recheckEvery
				e.Lack("")
			} else {
				pause = lookEvery
				e.Lack(err.Error())
			}
		})
	}
}

// Fetch gets a blob from its peers. The scope is the job's key, or its dataset's digest.
func (e *Execution) Fetch(ctx context.Context, scope string, b bridge.Blob, into *os.File) error {
	return e.Transfer.Fetch(ctx, transfer.Request{Scope: scope, Digest: b.Digest, Size: b.Size, Peers: control.PeerIDs(b.Peers), Meter: &e.Meter}, into)
}
