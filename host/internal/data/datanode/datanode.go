// Package datanode serves the datasets in a folder, and keeps them announced.
package datanode

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/shelf"
	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

const (
	rescan     = time.Second
	reannounce = time.Minute
)

// Config says what to serve.
type Config struct {
	Root    string            // each of its subfolders is a dataset
	Extra   map[string]string // more of them, by name
	Dir     string            // a folder of the node's own
	Catalog catalog.Catalog
	Logger  *slog.Logger
}

// A Node is a running host's data role.
type Node struct {
	Config
	manifests shelf.Shelf
	cancel    context.CancelFunc
	running   sync.WaitGroup
	seed      maphash.Seed

	mu      sync.Mutex
	folders map[string]*folder // by name; replaced whole by each scan
}

type folder struct {
	stamp   uint64 // of its files' names, sizes, modes and times
	err     error
	listing catalog.Listing
	files   map[string]string // paths, by digest
}

// Start serves what is there now, and watches for changes. A bad dataset under
// Root is reported and skipped. One in Extra is an error.
func Start(c Config) (*Node, error) {
	if c.Root != "" {
		if _, err := os.ReadDir(c.Root); err != nil {
			return nil, fmt.Errorf("--datasets: %w; name a folder that holds one subfolder for each dataset", err)
		}
		if dataset.IsDataset(c.Root) {
			return nil, fmt.Errorf("--datasets: %s is itself a dataset; name the folder above it", c.Root)
		}
	}
	if err := cmp.Or(os.RemoveAll(c.Dir), os.MkdirAll(c.Dir, 0o700)); err != nil {
		return nil, err
	}
	n := &Node{Config: c, manifests: shelf.Shelf(c.Dir), seed: maphash.MakeSeed()}
	folders := map[string]*folder{}
	for name, dir := range c.Extra {
		if folders[name] = n.load(context.Background(), name, dir, n.stamp(dir)); folders[name].err != nil {
			return nil, folders[name].err
		}
	}
	n.folders = folders
	ctx, cancel := context.WithCancel(context.Background())
	n.cancel = cancel
	announced := make(chan struct{})
	n.running.Go(func() { n.watch(ctx, sync.OnceFunc(func() { close(announced) })) })
	select {
	case <-announced:
	case <-time.After(2 * time.Second): // large datasets are checked in the background
	}
	return n, nil
}

func (n *Node) watch(ctx context.Context, ready func()) {
	var announced []catalog.Listing
	var due time.Time
	var complaint string
	for {
		began := time.Now()
		n.scan(ctx)
		listings := n.listings()
		var gone []string
		for _, old := range announced {
			if !slices.ContainsFunc(listings, func(l catalog.Listing) bool { return l.Name == old.Name }) {
				gone = append(gone, old.Name)
			}
		}
		same := slices.EqualFunc(listings, announced, func(a, b catalog.Listing) bool { return a.Name == b.Name && a.Digest == b.Digest })
		if !same || len(listings) > 0 && time.Now().After(due) {
			if err := n.Catalog.Announce(ctx, listings, gone); err == nil {
				announced, due, complaint = listings, time.Now().Add(reannounce), ""
			} else if ctx.Err() == nil && err.Error() != complaint {
				complaint = err.Error()
				n.Logger.Warn("cannot announce datasets; still trying", "error", err)
			}
		}
		ready()
		select {
		case <-time.After(min(max(rescan, 20*time.Since(began)), 10*rescan)):
		case <-ctx.Done():
			return
		}
	}
}

func (n *Node) scan(ctx context.Context) {
	dirs := map[string]string{}
	if n.Root != "" {
		entries, _ := os.ReadDir(n.Root) // a folder that has gone holds no datasets
		for _, e := range entries {
			if dir := filepath.Join(n.Root, e.Name()); !strings.HasPrefix(e.Name(), ".") && dataset.IsDataset(dir) {
				dirs[e.Name()] = dir
			}
		}
	}
	maps.Copy(dirs, n.Extra)
	folders := map[string]*folder{}
	for name, dir := range dirs {
		stamp, f := n.stamp(dir), n.folders[name]
		if f == nil || f.stamp != stamp {
			switch f = n.load(ctx, name, dir, stamp); {
			case ctx.Err() != nil:
				return
			case f.err != nil:
				n.Logger.Warn("not serving a dataset", "name", name, "error", f.err)
			default:
				n.Logger.Info("serving a dataset", "name", name, "rows", f.listing.Rows)
			}
		}
		folders[name] = f
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.folders = folders
}

func (n *Node) stamp(dir string) uint64 {
	var h maphash.Hash
	h.SetSeed(n.seed)
	// Whatever cannot be read is left out, and loading the dataset reports it.
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, _ error) error {
		if info, err := os.Stat(filepath.Join(dir, path)); err == nil && !info.IsDir() {
			fmt.Fprintln(&h, path, info.Size(), info.Mode(), info.ModTime().UnixNano())
		}
		return nil
	})
	return h.Sum64()
}

// load reads every slice once, so that a damaged one is named here rather than
// found by a worker in the middle of a job.
func (n *Node) load(ctx context.Context, name, dir string, stamp uint64) *folder {
	d, err := dataset.OpenVerified(ctx, dir)
	if err != nil {
		return &folder{stamp: stamp, err: err}
	}
	m := d.Manifest
	manifest, err := n.manifests.Copy(bytes.NewReader(m.Encode()))
	f := &folder{
		stamp: stamp, err: err, files: map[string]string{manifest.Digest: n.manifests.Path(manifest.Digest)},
		listing: catalog.Listing{
			Name: name, Digest: manifest.Digest, Manifest: manifest.Size,
			Rows: m.Rows(), TestRows: m.TestRows(), Size: m.Size(),
		},
	}
	for _, t := range m.Tensors[:min(len(m.Tensors), 16)] {
		f.listing.Tensors = append(f.listing.Tensors, t.String())
	}
	for _, s := range m.Slices() {
		f.files[s.Digest] = d.Path(s)
	}
	return f
}

func (n *Node) listings() (listings []catalog.Listing) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(n.folders)) {
		if f := n.folders[name]; f.err == nil {
			listings = append(listings, f.listing)
		}
	}
	return listings
}

// Problems says which folders are not served, and why.
func (n *Node) Problems() (problems []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(n.folders)) {
		if err := n.folders[name].err; err != nil {
			problems = append(problems, fmt.Sprintf("dataset %q is not served: %v", name, err))
		}
	}
	return problems
}

// Open opens a file of the dataset whose digest is scope.
func (n *Node) Open(scope, digest string) (*os.File, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, f := range n.folders {
		if path, ok := f.files[digest]; ok && f.listing.Digest == scope {
			return os.Open(path)
		}
	}
	return nil, fs.ErrNotExist
}

// Close withdraws the node's announcements, as far as a second allows.
func (n *Node) Close() {
	n.cancel()
	n.running.Wait()
	var gone []string
	for _, l := range n.listings() {
		gone = append(gone, l.Name)
	}
	if len(gone) > 0 {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = n.Catalog.Announce(ctx, nil, gone) // they expire in any case
	}
}
