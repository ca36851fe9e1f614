// Package shelf keeps files under their digests, for peers to fetch.
package shelf

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A Shelf is a folder. A file appears in it whole or not at all.
type Shelf string

// Open opens the file with that digest, which may come from a peer.
func (s Shelf) Open(digest string) (*os.File, error) {
	if !IsDigest(digest) {
		return nil, fs.ErrNotExist
	}
	return os.Open(s.Path(digest))
}

// IsDigest reports whether text is well formed, and so safe in a path.
func IsDigest(text string) bool {
	raw, err := hex.DecodeString(text)
	return err == nil && len(raw) == 32
}

// Path returns where the file with that digest is kept.
func (s Shelf) Path(digest string) string { return filepath.Join(string(s), digest) }

func (s Shelf) scratch() string { return s.Path("partial-" + rand.Text()) }

// Take moves the file at path onto the shelf. It does not follow a link.
func (s Shelf) Take(path string) (bridge.Blob, error) {
	scratch := s.scratch()
	if err := os.Rename(path, scratch); err != nil {
		return bridge.Blob{}, err
	}
	defer os.RemoveAll(scratch)
	if info, err := os.Lstat(scratch); err != nil || !info.Mode().IsRegular() {
		return bridge.Blob{}, errors.New("it is not a regular file")
	}
	f, err := os.Open(scratch)
	if err != nil {
		return bridge.Blob{}, err
	}
	defer f.Close()
	var b bridge.Blob
	if b.Digest, b.Size, err = transfer.Hash(f); err != nil {
		return bridge.Blob{}, err
	}
	return b, os.Rename(scratch, s.Path(b.Digest))
}

// Copy puts what r holds on the shelf, durably.
func (s Shelf) Copy(r io.Reader) (b bridge.Blob, err error) {
	err = s.write(func(f *os.File) (string, error) {
		b.Digest, b.Size, err = transfer.Hash(io.TeeReader(r, f))
		return b.Digest, err
	})
	return b, err
}

// Fill puts the file with that digest on the shelf, durably, unless it is
// there already. fetch writes it, and vouches for its content.
func (s Shelf) Fill(digest string, fetch func(*os.File) error) error {
	if !IsDigest(digest) {
		return fmt.Errorf("%.80q is not a digest", digest)
	}
	if _, err := os.Stat(s.Path(digest)); err == nil {
		return nil
	}
	return s.write(func(f *os.File) (string, error) { return digest, fetch(f) })
}

func (s Shelf) write(fill func(*os.File) (digest string, err error)) error {
	f, err := os.OpenFile(s.scratch(), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	digest, err := fill(f)
	if err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), s.Path(digest)); err != nil {
		return err
	}
	dir, err := os.Open(string(s))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Verify checks that the shelf still holds b.
func (s Shelf) Verify(b bridge.Blob) error {
	f, err := s.Open(b.Digest)
	if err != nil {
		return err
	}
	defer f.Close()
	digest, size, err := transfer.Hash(f)
	if err == nil && digest != b.Digest {
		err = fmt.Errorf("%s is damaged: its %d bytes, of %d expected, do not match its digest", f.Name(), size, b.Size)
	}
	return err
}

// Keep removes every file but those of blobs. Nothing may be being written.
func (s Shelf) Keep(blobs []bridge.Blob) error {
	keep := map[string]bool{}
	for _, b := range blobs {
		keep[b.Digest] = true
	}
	entries, err := os.ReadDir(string(s))
	for _, e := range entries {
		if !keep[e.Name()] {
			err = errors.Join(err, os.Remove(s.Path(e.Name())))
		}
	}
	return err
}
