// Package blobs is a host's lasting store of the files that it has downloaded,
// so that each crosses its link once.
//
// A file is kept for one owner, the scheduler that brought it, so knowing a
// digest opens nobody else's data. Tasks get copies, and never see the store.
package blobs

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

const partial = ".partial"

// A Store is a folder of files, of which the least recently used make room for
// new ones.
type Store struct {
	dir     string
	limit   int64
	reserve float64 // the part of the disk that it leaves free

	mu      sync.Mutex
	entries map[string]*entry // by file name
	size    int64
}

// An entry counts at its full size from the moment that its download begins.
type entry struct {
	size    int64
	due     int64 // what the download in hand may yet add to the disk
	usedAt  time.Time
	users   int           // it is not evicted while it has any
	filling chan struct{} // holds a token during a download
}

// Open returns the store in dir, which keeps at most limit bytes, and stays out
// of the last tenth of the disk.
func Open(dir string, limit int64) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	files, err := os.ReadDir(dir)
	s := &Store{dir: dir, limit: limit, reserve: 0.1, entries: map[string]*entry{}}
	for _, file := range files {
		if file.IsDir() {
			s.adoptFolder(file.Name())
		} else if info, err := file.Info(); err == nil {
			s.entries[strings.TrimSuffix(file.Name(), partial)] = &entry{size: info.Size(), usedAt: info.ModTime(), filling: make(chan struct{}, 1)}
			s.size += info.Size()
		}
	}
	s.makeRoom(0)
	return s, err
}

func fileName(owner, name string) string {
	sum := sha256.Sum256([]byte(owner + "\x00" + name))
	return hex.EncodeToString(sum[:])
}

// Open opens a file that is whole. It stays readable if it is evicted.
func (s *Store) Open(owner, name string) (*os.File, error) {
	return os.Open(filepath.Join(s.dir, fileName(owner, name)))
}

// Discard removes a file that has proved damaged, so that it is fetched again.
func (s *Store) Discard(owner, name string) error {
	return os.Remove(filepath.Join(s.dir, fileName(owner, name)))
}

// Copy writes a file of that size to dst. Unless the store has it, fetch must
// first complete and verify it, in a file that holds whatever an earlier attempt
// left. Callers that want the same file share one fetch. If there is no room, it
// is fetched straight to dst.
func (s *Store) Copy(ctx context.Context, owner, name string, size int64, dst *os.File, fetch func(*os.File) error) error {
	name = fileName(owner, name)
	e := s.use(name, size)
	if e == nil {
		return fetch(dst)
	}
	defer s.leave(e)
	path := filepath.Join(s.dir, name)
	if err := e.fill(ctx, path, fetch); err != nil {
		return err
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	_ = os.Chtimes(path, time.Time{}, time.Now()) // it only orders evictions after a restart
	_, err = io.Copy(dst, f)                      // which shares blocks, where the file system can
	return err
}

func (e *entry) fill(ctx context.Context, path string, fetch func(*os.File) error) error {
	select {
	case e.filling <- struct{}{}:
		defer func() { <-e.filling }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	f, err := os.OpenFile(path+partial, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if err = fetch(f); err == nil {
		err = f.Sync() // or a power cut could leave a damaged file under a whole one's name
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

// use returns the file's entry, or nil if there is no room for it.
func (s *Store) use(name string, size int64) *entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entries[name]
	if e == nil {
		e = &entry{filling: make(chan struct{}, 1)}
	}
	if e.users++; size > e.size && !s.makeRoom(size-e.size) {
		e.users--
		return nil
	}
	e.due += max(size-e.size, 0)
	s.size += max(size-e.size, 0)
	e.size, s.entries[name] = max(size, e.size), e
	return e
}

func (s *Store) leave(e *entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e.users, e.usedAt, e.due = e.users-1, time.Now(), 0
}

// makeRoom evicts until more bytes fit. If they never would, it evicts nothing.
func (s *Store) makeRoom(more int64) bool {
	excess := s.size + more - s.limit
	var disk syscall.Statfs_t
	if syscall.Statfs(s.dir, &disk) == nil {
		due := more
		for _, e := range s.entries {
			due += e.due
		}
		excess = max(excess, due+(int64(float64(disk.Blocks)*s.reserve)-int64(disk.Bavail))*int64(disk.Bsize)) //nolint:unconvert // not on macOS
	}
	if excess <= 0 {
		return true
	}
	var victims []string
	for _, name := range slices.SortedFunc(maps.Keys(s.entries), func(a, b string) int { return s.entries[a].usedAt.Compare(s.entries[b].usedAt) }) {
		if e := s.entries[name]; excess > 0 && e.users == 0 {
			victims, excess = append(victims, name), excess-e.size
		}
	}
	if excess > 0 && more > 0 {
		return false
	}
	for _, name := range victims {
		path := filepath.Join(s.dir, name)
		_, _ = os.Remove(path+partial), removeFolder(path) // only one of them is there
		s.size -= s.entries[name].size
		delete(s.entries, name)
	}
	return true
}
