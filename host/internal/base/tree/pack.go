package tree

import (
	"archive/tar"
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

// syncs is how many files wait for the disk at once, and so share its flushes.
const syncs = 64

// Pack writes entries as one tar archive.
func Pack(w io.Writer, entries []Entry) error {
	buffered := bufio.NewWriterSize(w, 256<<10)
	archive := tar.NewWriter(buffered)
	for _, e := range entries {
		if err := packEntry(archive, e); err != nil {
			return fmt.Errorf("%s: %w", e.Name, err)
		}
	}
	return cmp.Or(archive.Close(), buffered.Flush())
}

func packEntry(archive *tar.Writer, e Entry) error {
	header := &tar.Header{Typeflag: tar.TypeDir, Name: e.Name, Mode: int64(e.Info.Mode().Perm())}
	if e.Name == "." {
		return nil
	} else if e.Info.IsDir() {
		return archive.WriteHeader(header)
	}
	f, err := os.Open(e.Path)
	if err != nil {
		return err
	}
	defer f.Close()
	header.Typeflag, header.Size = tar.TypeReg, e.Info.Size()
	if err = archive.WriteHeader(header); err == nil {
		_, err = io.CopyN(archive, f, header.Size)
	}
	return err
}

// Sound reports whether a peer's name for a file is well formed, and stays in its folder.
func Sound(name string, maxLength int) bool {
	return fs.ValidPath(name) && name != "." && len(name) <= maxLength && !strings.ContainsRune(name, 0) &&
		!slices.ContainsFunc(strings.Split(name, "/"), func(part string) bool { return len(part) > 255 })
}

// Limits bound what an archive from a peer may hold.
type Limits struct {
	Entries, NameLength int
	Bytes               int64
}

// Unpack writes an archive's files and folders into dir, durably. It makes no
// link and replaces no file. Only trouble with the disk is an *fs.PathError.
func Unpack(r io.Reader, dir string, limits Limits) (err error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	var syncing errgroup.Group
	syncing.SetLimit(syncs)
	defer func() { err = cmp.Or(err, syncing.Wait()) }()

	archive, folders := tar.NewReader(bufio.NewReaderSize(r, 256<<10)), map[string]bool{".": true}
	for n := 1; ; n++ {
		h, err := archive.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("its archive is malformed: %w", err)
		case !Sound(h.Name, limits.NameLength) || !folders[path.Dir(h.Name)] || h.Typeflag != tar.TypeDir && h.Typeflag != tar.TypeReg:
			return fmt.Errorf("its archive holds %.100q, which is no plain file or folder within it", h.Name)
		case n > limits.Entries || h.Size > limits.Bytes:
			return errors.New("its archive holds more than is allowed")
		}
		limits.Bytes -= max(h.Size, 0)
		if mode := fs.FileMode(h.Mode).Perm(); h.Typeflag == tar.TypeDir {
			folders[h.Name], err = true, root.Mkdir(h.Name, mode|0o700)
		} else {
			err = unpackFile(root, h.Name, mode|0o400, archive, &syncing)
		}
		if errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("it named %.100q twice", h.Name)
		} else if err != nil {
			return err
		}
	}
}

func unpackFile(root *os.Root, name string, mode fs.FileMode, data io.Reader, syncing *errgroup.Group) error {
	f, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	// Without ReadFrom, a short archive is not reported as a fault of the file.
	_, err = io.Copy(struct{ io.Writer }{f}, data)
	syncing.Go(func() error { return errors.Join(f.Sync(), f.Close()) })
	return err
}
