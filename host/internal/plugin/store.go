package plugin

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// A store holds private copies of plugins' files. What was verified is then
// what runs, also after a crash, whatever has since happened to the folder.
type store struct {
	cache string

	mu  sync.Mutex
	dir *os.File // nil until needed; locked for as long as it is in use
}

func (st *store) keep(name string, content []byte) (path string, remove func(), err error) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.dir == nil {
		if err := st.open(); err != nil {
			return "", nil, err
		}
	}
	dir, err := os.MkdirTemp(st.dir.Name(), "")
	if err != nil {
		return "", nil, err
	}
	path, remove = filepath.Join(dir, name), func() { os.RemoveAll(dir) }
	// A process forked now would hold the file open for writing, and so
	// make it "busy" to execute.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := os.WriteFile(path, content, 0o500); err != nil {
		remove()
		return "", nil, err
	}
	return path, remove, nil
}

func (st *store) open() error {
	parent, err := filepath.Abs(cmp.Or(st.cache, os.TempDir()))
	if err != nil {
		return err
	}
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return err
	}
	const prefix = "hypha-programs-"
	entries, _ := os.ReadDir(parent)
	for _, entry := range entries {
		if entry.IsDir() && strings.HasPrefix(entry.Name(), prefix) {
			removeAbandoned(filepath.Join(parent, entry.Name()))
		}
	}
	path, err := os.MkdirTemp(parent, prefix)
	if err != nil {
		return err
	}
	if st.dir, err = os.Open(path); err != nil {
		return err
	}
	return syscall.Flock(int(st.dir.Fd()), syscall.LOCK_EX)
}

// removeAbandoned deletes the copies of a host that was killed. An empty
// folder may be one that another host is about to lock.
func removeAbandoned(path string) {
	dir, err := os.Open(path)
	if err != nil {
		return
	}
	defer dir.Close()
	if names, _ := dir.Readdirnames(1); len(names) > 0 && syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil {
		os.RemoveAll(path)
	}
}

func (st *store) close() error {
	dir := st.dir
	if dir == nil {
		return nil
	}
	st.dir = nil
	return errors.Join(os.RemoveAll(dir.Name()), dir.Close())
}
