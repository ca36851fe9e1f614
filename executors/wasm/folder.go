package wasm

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	wasi "github.com/tetratelabs/wazero/experimental/sys"
	"github.com/tetratelabs/wazero/experimental/sysfs"
	"github.com/tetratelabs/wazero/sys"
)

// folder is the work folder as a guest's file system. Every path goes through
// os.Root, because wazero's own mount follows ".." and links out of a folder.
// A guest cannot make links, which would be traps for whoever collects its files.
type folder struct {
	wasi.UnimplementedFS
	root *os.Root
}

var openFlags = map[wasi.Oflag]int{
	wasi.O_RDWR: os.O_RDWR, wasi.O_WRONLY: os.O_WRONLY, wasi.O_APPEND: os.O_APPEND, wasi.O_CREAT: os.O_CREATE,
	wasi.O_EXCL: os.O_EXCL, wasi.O_TRUNC: os.O_TRUNC, wasi.O_DIRECTORY: syscall.O_DIRECTORY,
}

func (f *folder) OpenFile(path string, flag wasi.Oflag, perm fs.FileMode) (wasi.File, wasi.Errno) {
	o := &opener{root: f.root, perm: perm.Perm()}
	for theirs, ours := range openFlags {
		if flag&theirs != 0 {
			o.flag |= ours
		}
	}
	adapted, errno := (&sysfs.AdaptFS{FS: o}).OpenFile(path, flag&^wasi.O_DIRECTORY, perm)
	if errno != 0 {
		return nil, errno
	}
	return &file{adapted, o}, 0
}

// An opener lends wazero's adapter one file, opened as the guest asked. The
// adapter opens a folder again to list it from the start.
type opener struct {
	root *os.Root
	flag int
	perm fs.FileMode
	file *os.File
}

func (o *opener) Open(path string) (fs.File, error) {
	file, err := o.root.OpenFile(local(path), o.flag, o.perm)
	if err != nil {
		return nil, errno(err)
	}
	o.file = file
	return file, nil
}

// file adds what the adapter lacks.
type file struct {
	wasi.File
	opener *opener
}

func (f *file) IsAppend() bool                 { return f.opener.flag&os.O_APPEND != 0 }
func (f *file) Truncate(size int64) wasi.Errno { return errno(f.opener.file.Truncate(size)) }
func (f *file) Sync() wasi.Errno               { return errno(f.opener.file.Sync()) }
func (f *file) Datasync() wasi.Errno           { return f.Sync() }

func (f *folder) Stat(path string) (sys.Stat_t, wasi.Errno)  { return stat(f.root.Stat(local(path))) }
func (f *folder) Lstat(path string) (sys.Stat_t, wasi.Errno) { return stat(f.root.Lstat(local(path))) }
func (f *folder) Rename(from, to string) wasi.Errno {
	return errno(f.root.Rename(local(from), local(to)))
}
func (f *folder) Unlink(path string) wasi.Errno { return f.remove(path, false, wasi.EISDIR) }
func (f *folder) Rmdir(path string) wasi.Errno  { return f.remove(path, true, wasi.ENOTDIR) }

func (f *folder) Mkdir(path string, perm fs.FileMode) wasi.Errno {
	return errno(f.root.Mkdir(local(path), perm.Perm()))
}

func (f *folder) Readlink(path string) (string, wasi.Errno) {
	target, err := f.root.Readlink(local(path))
	return target, errno(err)
}

func (f *folder) Utimens(path string, accessed, modified int64) wasi.Errno {
	at := func(nanos int64) time.Time {
		if nanos == wasi.UTIME_OMIT {
			return time.Time{}
		}
		return time.Unix(0, nanos)
	}
	return errno(f.root.Chtimes(local(path), at(accessed), at(modified)))
}

func (f *folder) remove(path string, dir bool, otherwise wasi.Errno) wasi.Errno {
	if info, err := f.root.Lstat(local(path)); err == nil && info.IsDir() != dir {
		return otherwise
	}
	return errno(f.root.Remove(local(path)))
}

// local drops the slash that wazero puts before a path under an open root.
func local(path string) string { return cmp.Or(strings.TrimLeft(path, "/"), ".") }

func stat(info fs.FileInfo, err error) (sys.Stat_t, wasi.Errno) {
	if err != nil {
		return sys.Stat_t{}, errno(err)
	}
	return sys.NewStat_t(info), 0
}

func errno(err error) wasi.Errno {
	if err == nil {
		return 0
	}
	if system, ok := errors.AsType[syscall.Errno](err); ok {
		return wasi.UnwrapOSError(system)
	}
	return wasi.EPERM // the path leaves the root
}
