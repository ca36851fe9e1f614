package bridge

import (
	"crypto/rand"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"sync"

	"github.com/hypha-host/hypha/host/internal/core/shelf"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

// published counts the uses of each file that a task has handed over.
type published struct {
	shelf shelf.Shelf
	limit int64

	mu    sync.Mutex
	uses  map[string]int
	sizes map[string]int64
	bytes int64
}

func newPublished(dir string, limit int64) *published {
	return &published{shelf: shelf.Shelf(dir), limit: limit, uses: map[string]int{}, sizes: map[string]int64{}}
}

// add counts the file that place puts on the shelf. Holding the lock meanwhile
// keeps an equal file's withdrawal from deleting it.
func (p *published) add(place func() (api.Blob, error)) (api.Blob, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	b, err := place()
	if err != nil {
		return b, err
	}
	if p.uses[b.Digest]++; p.uses[b.Digest] == 1 {
		p.sizes[b.Digest] = b.Size
		if p.bytes += b.Size; p.limit > 0 && p.bytes > p.limit {
			p.drop(b.Digest)
			return b, refuse("forbidden", "the task has published more than this worker's task_disk, %d bytes", p.limit)
		}
	}
	return b, nil
}

func (p *published) remove(digest string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.drop(digest)
}

func (p *published) drop(digest string) {
	if p.uses[digest] > 1 {
		p.uses[digest]--
	} else if p.uses[digest] == 1 {
		p.bytes -= p.sizes[digest]
		delete(p.uses, digest)
		delete(p.sizes, digest)
		_ = os.Remove(p.shelf.Path(digest)) // the whole folder goes when the task ends
	}
}

// Open opens a file that the task has published.
func (b *Bridge) Open(digest string) (*os.File, error) { return b.published.shelf.Open(digest) }

// Publish moves a file from the work folder to where peers can fetch it.
func (b *Bridge) Publish(path string) (api.Blob, error) {
	path, err := b.local(path)
	if err != nil {
		return api.Blob{}, err
	}
	if info, err := b.Work.Lstat(path); err != nil {
		return api.Blob{}, err
	} else if !info.Mode().IsRegular() {
		return api.Blob{}, refuse("bad_request", "%s is not a regular file", path)
	}
	// Only a name directly in the work folder can be used outside the root
	// without some link along the way being followed.
	top := ".publishing-" + rand.Text()
	if err := b.Work.Rename(path, top); err != nil {
		return api.Blob{}, err
	}
	return b.published.add(func() (api.Blob, error) { return b.published.shelf.Take(filepath.Join(b.Work.Name(), top)) })
}

func (b *Bridge) publish(_ *http.Request, in struct {
	Path string `json:"path"`
}) (any, error) {
	return b.Publish(in.Path)
}

func (b *Bridge) withdraw(r *http.Request, _ struct{}) (any, error) {
	b.published.remove(r.PathValue("digest"))
	return nil, nil
}

// Create writes a new file in the work folder, whole or not at all.
func (b *Bridge) Create(path string, mode fs.FileMode, fill func(*os.File) error) (api.File, error) {
	path, err := b.local(path)
	if err != nil {
		return api.File{}, err
	}
	if err := b.Work.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return api.File{}, err
	}
	partial := filepath.Join(filepath.Dir(path), ".partial-"+rand.Text())
	f, err := b.Work.OpenFile(partial, os.O_RDWR|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return api.File{}, err
	}
	defer f.Close()
	var info fs.FileInfo
	if err = fill(f); err == nil {
		info, err = f.Stat()
	}
	if err == nil {
		err = b.Work.Rename(partial, path)
	}
	if err != nil {
		_ = b.Work.Remove(partial) // err is the one to report
		return api.File{}, fmt.Errorf("%s: %w", path, err)
	}
	return api.File{Path: path, Size: info.Size()}, nil
}
