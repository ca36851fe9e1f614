package bridge

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

const maxWaiting = 1024 // files that a task has been sent and has not received

type mailCall struct {
	Resource struct {
		Type     string   `json:"type"`
		Peers    []string `json:"peers"`
		Strategy struct {
			Type api.Delivery `json:"type"`
		} `json:"strategy"`
	} `json:"resource"`
	Path string `json:"path"`
}

func (b *Bridge) send(r *http.Request, call mailCall) (any, error) {
	how := call.Resource.Strategy.Type
	if call.Resource.Type != "peers" || !slices.Contains([]api.Delivery{"", api.All, api.One, api.Random}, how) {
		return nil, refuse("bad_request", `resource.type must be "peers", and its strategy.type "All", "One" or "Random"`)
	}
	peers, err := b.recipients(r.Context(), call.Resource.Peers)
	if err != nil {
		return nil, err
	}
	blob, err := b.copyOut(call.Path)
	if err != nil {
		return nil, err
	}
	defer b.published.remove(blob.Digest)

	if how == api.Random {
		rand.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	}
	failures := make([]error, len(peers))
	deliver := func(i int) {
		if err := b.Job.Deliver(r.Context(), peers[i], filepath.Base(call.Path), blob); err != nil {
			failures[i] = fmt.Errorf("peer %s: %w", peers[i], err)
		}
	}
	var all sync.WaitGroup
	for i := range peers {
		if how == "" || how == api.All {
			all.Go(func() { deliver(i) })
		} else if deliver(i); failures[i] == nil {
			return nil, nil
		}
	}
	all.Wait()
	return nil, errors.Join(failures...)
}

func (b *Bridge) recipients(ctx context.Context, named []string) ([]string, error) {
	peers, err := b.Job.Peers(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range named {
		if !slices.ContainsFunc(peers, func(p api.Peer) bool { return p.ID == name }) {
			return nil, refuse("forbidden", "peer %.80q is not in this job", name)
		}
	}
	if len(named) == 0 {
		for _, p := range peers {
			if !p.Self && !slices.Contains(named, p.ID) {
				named = append(named, p.ID)
			}
		}
	}
	return named, nil
}

// copyOut publishes a copy, since a task may go on writing to a file it sent.
func (b *Bridge) copyOut(path string) (api.Blob, error) {
	path, err := b.local(path)
	if err != nil {
		return api.Blob{}, err
	}
	f, err := b.Work.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a named pipe would block
	if err != nil {
		return api.Blob{}, err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return api.Blob{}, refuse("bad_request", "%s is not a regular file", path)
	}
	return b.published.add(func() (api.Blob, error) { return b.published.shelf.Copy(f) })
}

// A letter is a file that has arrived, and waits for the task to receive it.
type letter struct {
	from, name, file string
	size             int64
}

type inbox struct {
	mu      sync.Mutex
	letters []letter
	count   int // letters, and those on their way
	bytes   int64
	arrived wait.Cond
}

func (in *inbox) reserve(count int, size, limit int64) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	if count > 0 && (in.count >= maxWaiting || size < 0 || limit > 0 && size > limit-in.bytes) {
		return false
	}
	in.count, in.bytes = in.count+count, in.bytes+size
	return true
}

func (in *inbox) put(l letter) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.letters = append(in.letters, l)
	in.arrived.Broadcast()
}

func (in *inbox) take(ctx context.Context, from []string) (letter, bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for ; ctx.Err() == nil; in.arrived.Wait(ctx, &in.mu) {
		i := slices.IndexFunc(in.letters, func(l letter) bool { return len(from) == 0 || slices.Contains(from, l.from) })
		if i >= 0 {
			l := in.letters[i]
			in.letters = slices.Delete(in.letters, i, i+1)
			return l, true
		}
	}
	return letter{}, false
}

// Accept fetches a file that a peer of the job sends, and keeps it for the task.
func (b *Bridge) Accept(ctx context.Context, from, name string, blob api.Blob) error {
	if !filepath.IsLocal(name) || name != filepath.Base(name) || name == "." || len(name) > 200 || strings.ContainsRune(name, 0) {
		return fmt.Errorf("%.80q is not a plain file name", name)
	}
	if !b.inbox.reserve(1, blob.Size, b.Disk) {
		return errors.New("its task has too much waiting to be received")
	}
	f, err := os.CreateTemp(b.Private, "letter-")
	if err == nil {
		blob.Peers, blob.Dataset = []string{from}, false
		if err = errors.Join(b.Job.FetchBlob(ctx, blob, f), f.Close()); err != nil {
			_ = os.Remove(f.Name()) // err is the one to report
		}
	}
	if err != nil {
		b.inbox.reserve(-1, -blob.Size, 0)
		return err
	}
	b.inbox.put(letter{from, name, f.Name(), blob.Size})
	return nil
}

func (b *Bridge) receive(w http.ResponseWriter, r *http.Request) {
	var call mailCall
	err := decode(w, r, &call)
	dir := artifacts
	if err == nil && call.Path != "" {
		dir, err = b.local(call.Path)
	}
	if err == nil {
		err = b.Work.MkdirAll(dir, 0o755)
	}
	if err != nil {
		fail(w, err)
		return
	}
	w.Header().Set("Content-Type", "text/event-stream")
	for http.NewResponseController(w).Flush() == nil {
		l, ok := b.inbox.take(r.Context(), call.Resource.Peers)
		if !ok {
			return
		}
		file, err := b.unpack(l, dir)
		if err != nil {
			b.inbox.put(l)
			return
		}
		event, _ := json.Marshal(file)
		fmt.Fprintf(w, "data: %s\n\n", event)
	}
}

// unpack puts a letter in dir, under a name that replaces nothing there.
func (b *Bridge) unpack(l letter, dir string) (api.File, error) {
	place := filepath.Join(dir, l.name)
	for n := 2; ; n++ {
		if _, err := b.Work.Lstat(place); err != nil {
			break
		}
		place = filepath.Join(dir, fmt.Sprintf("%d-%s", n, l.name))
	}
	file, err := b.Create(place, 0o644, func(into *os.File) error {
		f, err := os.Open(l.file)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = io.Copy(into, f)
		return err
	})
	if err != nil {
		return file, err
	}
	b.inbox.reserve(-1, -l.size, 0)
	file.From = l.from
	return file, os.Remove(l.file)
}
