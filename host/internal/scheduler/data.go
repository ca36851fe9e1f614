package scheduler

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/shelf"
	"github.com/hypha-host/hypha/host/internal/transfer"
	"github.com/hypha-host/hypha/host/internal/wait"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	lookEvery    = time.Second // while the job has no data
	recheckEvery = 5 * time.Second
)

// findData waits until a data node serves the job's dataset, and pins it.
func (e *execution) findData() (dataset.Manifest, error) {
	for {
		manifest, err := e.fetchManifest()
		if err == nil {
			return manifest, nil
		}
		e.locked(func() { e.wait(err.Error()) })
		if !wait.Sleep(e.ctx, lookEvery) {
			return manifest, e.ctx.Err()
		}
	}
}

func (e *execution) fetchManifest() (dataset.Manifest, error) {
	blob, err := e.locate()
	if err != nil {
		return dataset.Manifest{}, err
	}
	if blob.Size > dataset.MaxManifestSize {
		return dataset.Manifest{}, fmt.Errorf("the manifest of %q is %d bytes; the limit is %d", e.Spec.Data.Dataset, blob.Size, dataset.MaxManifestSize)
	}
	// Fetched afresh at each start, so that a damaged copy here does not matter.
	_ = os.Remove(e.shelf.Path(blob.Digest))
	if err := e.shelf.Fill(blob.Digest, func(f *os.File) error { return e.fetch(e.ctx, blob.Digest, blob, f) }); err != nil {
		return dataset.Manifest{}, fmt.Errorf("it cannot fetch the manifest of %q: %w", e.Spec.Data.Dataset, err)
	}
	text, err := os.ReadFile(e.shelf.Path(blob.Digest))
	if err != nil {
		return dataset.Manifest{}, err
	}
	manifest, err := dataset.ParseManifest(text)
	if err != nil {
		return manifest, fmt.Errorf("the manifest of %q: %w", e.Spec.Data.Dataset, err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.Manifest, e.replicas = &bridge.Blob{Digest: blob.Digest, Size: blob.Size}, blob.Peers
	return manifest, e.s.store.put(e.record)
}

// locate returns the dataset's manifest, with the data nodes that answer.
func (e *execution) locate() (bridge.Blob, error) {
	digest := e.Spec.Data.Digest
	if e.Manifest != nil {
		digest = e.Manifest.Digest
	}
	listing, err := e.s.Catalog.Resolve(e.ctx, e.Spec.Data.Dataset, digest)
	if err != nil {
		return bridge.Blob{}, err
	}
	if !shelf.IsDigest(listing.Digest) {
		return bridge.Blob{}, fmt.Errorf("the dataset %q is announced with a malformed digest", listing.Name)
	}
	return bridge.Blob{Digest: listing.Digest, Size: listing.Manifest, Peers: listing.Replicas}, nil
}

// watchData keeps the list of replicas current.
func (e *execution) watchData() {
	known := e.replicas
	for pause := recheckEvery; wait.Sleep(e.ctx, pause); {
		blob, err := e.locate()
		if err != nil {
			// The DHT may have lost the announcement while its owner lives on.
			blob.Peers = e.s.Catalog.Reachable(e.ctx, known)
		}
		e.locked(func() {
			if len(blob.Peers) > 0 {
				known, e.replicas, e.noData, pause = blob.Peers, blob.Peers, "", recheckEvery
			} else {
				e.noData, pause = err.Error(), lookEvery
			}
			e.reassess()
		})
	}
}

func (e *execution) fetch(ctx context.Context, scope string, b bridge.Blob, into *os.File) error {
	return e.s.Transfer.Fetch(ctx, transfer.Request{Scope: scope, Digest: b.Digest, Size: b.Size, Peers: control.PeerIDs(b.Peers)}, into)
}

func sliceBlob(s dataset.Slice) bridge.Blob {
	return bridge.Blob{Digest: s.Digest, Size: s.Size, Dataset: true}
}
