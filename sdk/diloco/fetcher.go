package diloco

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	// Slices have a lane of their own, so that an update never queues behind
	// them. The other lane is wide, so that stalled peers do not fill it.
	sliceLane = 4
	otherLane = 256

	// cacheSize bounds the slices that are kept for the next epoch.
	cacheSize = 1 << 30

	firstPause   = 25 * time.Millisecond
	longestPause = 2 * time.Second
)

// A fetcher keeps the work folder holding the blobs that are wanted, and few
// others. It never gives up on a wanted blob.
type fetcher struct {
	ctx     context.Context
	client  *bridge.Client
	dir     string
	log     *slog.Logger
	arrived func()
	cache   int64 // bytes

	mu      sync.Mutex
	wanted  []*download          // most urgent first
	known   map[string]*download // by digest: the wanted and the cached
	lists   int                  // calls of want
	active  map[bool]int         // attempts in flight, by Blob.Dataset
	running sync.WaitGroup
}

type download struct {
	blob     bridge.Blob
	list     int                // the last that wanted it
	path     string             // once it is here
	cancel   context.CancelFunc // during an attempt and the pause after it
	failures int
}

// newFetcher returns a fetcher that works until ctx ends.
func newFetcher(ctx context.Context, client *bridge.Client, dir string, arrived func()) *fetcher {
	_, stderr := sdk.Output(ctx)
	return &fetcher{ctx: ctx, client: client, dir: dir, log: slog.New(slog.NewTextHandler(stderr, nil)), arrived: arrived, cache: cacheSize,
		known: make(map[string]*download), active: make(map[bool]int)}
}

// want replaces the list of wanted blobs. Later attempts ask the peers that
// this list names.
func (f *fetcher) want(blobs []bridge.Blob) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lists++
	f.wanted = f.wanted[:0]
	for _, b := range blobs {
		d := f.known[b.Digest]
		switch {
		case d == nil:
			d = new(download)
			f.known[b.Digest] = d
		case d.list == f.lists:
			// Equal files, from different peers: any of them will do.
			for _, peer := range b.Peers {
				if !slices.Contains(d.blob.Peers, peer) {
					d.blob.Peers = append(slices.Clip(d.blob.Peers), peer)
				}
			}
			continue
		}
		d.blob, d.list = b, f.lists
		f.wanted = append(f.wanted, d)
	}
	f.evict()
	f.launch()
}

// evict drops what is not wanted, except the most recently wanted slices.
func (f *fetcher) evict() {
	var spare []*download
	var size int64
	for _, d := range f.known {
		switch {
		case d.list == f.lists:
		case d.blob.Dataset && d.path != "":
			spare = append(spare, d)
			size += d.blob.Size
		default:
			f.drop(d)
		}
	}
	if size <= f.cache {
		return
	}
	slices.SortFunc(spare, func(a, b *download) int { return cmp.Compare(a.list, b.list) })
	for ; size > f.cache; spare = spare[1:] {
		size -= spare[0].blob.Size
		f.drop(spare[0])
	}
}

func (f *fetcher) drop(d *download) {
	delete(f.known, d.blob.Digest)
	if d.cancel != nil {
		d.cancel()
	}
	if d.path != "" {
		os.Remove(d.path)
	}
}

func (f *fetcher) launch() {
	for _, d := range f.wanted {
		lane := otherLane
		if d.blob.Dataset {
			lane = sliceLane
		}
		if d.path != "" || d.cancel != nil || f.active[d.blob.Dataset] >= lane || f.ctx.Err() != nil {
			continue
		}
		ctx, cancel := context.WithCancel(f.ctx)
		blob := d.blob
		d.cancel = cancel
		f.active[blob.Dataset]++
		f.running.Go(func() {
			defer cancel()
			f.attempt(ctx, d, blob)
		})
	}
}

func (f *fetcher) attempt(ctx context.Context, d *download, b bridge.Blob) {
	path, err := f.client.FetchBlob(ctx, b)

	f.mu.Lock()
	f.active[b.Dataset]--
	if err == nil {
		d.path = filepath.Join(f.dir, path)
		if f.known[b.Digest] != d {
			os.Remove(d.path)
		}
	} else {
		d.failures++
	}
	failures := d.failures
	f.launch()
	f.mu.Unlock()

	if err == nil {
		f.arrived()
		return
	}
	if failures == 3 && ctx.Err() == nil {
		f.log.Warn("a file cannot be fetched; still trying", "digest", b.Digest, "peers", b.Peers, "error", err)
	}
	select {
	case <-ctx.Done():
	case <-time.After(min(firstPause<<min(failures-1, 10), longestPause)):
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	d.cancel = nil
	f.launch()
}

// files are open blobs. They stay readable if the fetcher drops them.
type files []*os.File

func (fs files) close() {
	for _, f := range fs {
		f.Close()
	}
}

// has reports whether all the blobs are here.
func (f *fetcher) has(blobs ...bridge.Blob) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return !slices.ContainsFunc(blobs, f.lacks)
}

func (f *fetcher) lacks(b bridge.Blob) bool {
	d := f.known[b.Digest]
	return d == nil || d.path == ""
}

// open opens all the blobs, or returns errNotYet if one is not here.
func (f *fetcher) open(blobs ...bridge.Blob) (files, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if slices.ContainsFunc(blobs, f.lacks) {
		return nil, errNotYet
	}
	var opened files
	for _, b := range blobs {
		file, err := os.Open(f.known[b.Digest].path)
		if err != nil {
			opened.close()
			return nil, err
		}
		opened = append(opened, file)
	}
	return opened, nil
}

// close deletes the fetcher's files. Its context must have ended.
func (f *fetcher) close() {
	f.running.Wait()
	for _, d := range f.known {
		f.drop(d)
	}
}
