package blobs

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// A folder is made in its final place, since what is in it may spell out its
// path. Beside the content, a file with its size says that it is whole.
const content, sizeFile = "content", "size"

// Folder returns the path of a folder that stays until release is called.
// Unless the store has it, fill must first make it. Callers that want the same
// folder share one fill. One that does not fit is removed once it is released.
func (s *Store) Folder(ctx context.Context, owner, name string, fill func(dir string) error) (dir string, release func(), err error) {
	name = fileName(owner, name)
	e, path := s.use(name, 0), filepath.Join(s.dir, name)
	release = func() {
		s.leave(e)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.makeRoom(0)
	}
	select {
	case e.filling <- struct{}{}:
		err = s.fillFolder(e, path, fill)
		<-e.filling
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		release()
		return "", nil, err
	}
	return filepath.Join(path, content), release, nil
}

func (s *Store) fillFolder(e *entry, path string, fill func(dir string) error) error {
	if os.Chtimes(filepath.Join(path, sizeFile), time.Time{}, time.Now()) == nil {
		return nil
	}
	dir := filepath.Join(path, content)
	err := errors.Join(removeFolder(path), os.MkdirAll(dir, 0o700))
	if err == nil {
		err = fill(dir)
	}
	size := Size(dir)
	if err == nil {
		syscall.Sync() // or a power cut could leave empty files in a folder that is marked as whole
		err = os.WriteFile(filepath.Join(path, sizeFile), strconv.AppendInt(nil, size, 10), 0o600)
	}
	if err != nil {
		return errors.Join(err, removeFolder(path))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.size, e.size = s.size+size-e.size, size
	s.makeRoom(0)
	return nil
}

// adoptFolder counts a folder that an earlier run has left, unless it is half made.
func (s *Store) adoptFolder(name string) {
	path := filepath.Join(s.dir, name, sizeFile)
	text, _ := os.ReadFile(path)
	size, unfinished := strconv.ParseInt(string(text), 10, 64)
	if info, err := os.Stat(path); err == nil && unfinished == nil {
		s.entries[name] = &entry{size: size, usedAt: info.ModTime(), filling: make(chan struct{}, 1)}
		s.size += size
	} else {
		_ = removeFolder(filepath.Dir(path)) // the next fill would report it
	}
}

// removeFolder first unmarks it, so that a part is never taken for the whole. It removes a file too.
func removeFolder(path string) error {
	_ = os.Remove(filepath.Join(path, sizeFile)) // it may have none
	return os.RemoveAll(path)
}

// Size adds up the files under dir.
func Size(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err == nil {
			if info, err := d.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil // files come and go while it is being filled
	})
	return size
}
