package prepare

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

const (
	zipMagic = "PK\x03\x04"
	// entryCost counts toward the limit for each entry: even an empty file takes a block.
	entryCost = 4096
)

func isTar(head []byte) bool { return len(head) >= 262 && string(head[257:262]) == "ustar" }

// An unpacker writes entries below one folder of the stage, and makes no
// symbolic link that could lead out of it.
type unpacker struct {
	*preparation
	root  *os.Root
	links []string
}

// unpack lists the files of an archive. All the archives of a source share one
// allowance, so that nesting them gains nothing.
func (p *preparation) unpack(f file) ([]file, error) {
	dir, err := os.MkdirTemp(p.stage.root, "unpacked")
	if err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	u := &unpacker{preparation: p, root: root}
	if bytes.HasPrefix(f.head(4), []byte(zipMagic)) || extension(f.name) == ".zip" {
		err = p.seekable(f, u.unzip)
	} else {
		err = p.stream(f, u.untar)
	}
	if err != nil {
		return nil, f.wrap(err)
	}
	if len(u.links) > 0 {
		p.notef("%s: left out %s, since links in an archive are not followed", f.where, list(u.links))
	}
	return p.listFolder(dir, f.where)
}

// reserve refuses an entry by the size that it declares, before it is written.
// Both formats' readers fail if an entry holds more than that.
func (u *unpacker) reserve(size uint64) error {
	limit := uint64(expansionLimit(u.packedSize))
	if u.unpackedSize += min(size, limit) + entryCost; u.unpackedSize > limit {
		return errExpands(u.packedSize)
	}
	return u.ctx.Err()
}

func (u *unpacker) unzip(r io.ReaderAt, size int64) error {
	archive, err := zip.NewReader(r, size)
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) { // write explains such a path
		return notWhole("ZIP archive", zipMagic, r, err)
	}
	for _, entry := range archive.File {
		if err := u.reserve(entry.UncompressedSize64); err != nil {
			return err
		}
	}
	for _, entry := range archive.File {
		if err := cmp.Or(u.ctx.Err(), u.unzipEntry(entry)); err != nil {
			return fmt.Errorf("entry %.200q: %w", entry.Name, err)
		}
	}
	return nil
}

func (u *unpacker) unzipEntry(entry *zip.File) error {
	const encrypted = 1 // a bit of the flags
	name := entry.Name
	if !utf8.ValidString(name) { // as Windows writes it
		name, _ = charmap.CodePage437.NewDecoder().String(name)
	}
	switch {
	case entry.Mode().IsDir(), strings.HasSuffix(name, `\`):
		return nil
	case entry.Mode()&fs.ModeSymlink != 0:
		u.links = append(u.links, name)
		return nil
	case entry.Flags&encrypted != 0:
		return errors.New("it needs a password; unpack the archive yourself")
	}
	r, err := entry.Open()
	if errors.Is(err, zip.ErrAlgorithm) {
		return errors.New("it is compressed by a method other than Deflate; unpack the archive yourself")
	} else if err != nil {
		return err
	}
	defer r.Close()
	return u.write(name, r)
}

func (u *unpacker) untar(r io.Reader) error {
	archive := tar.NewReader(r)
	for {
		entry, err := archive.Next()
		if errors.Is(err, io.EOF) {
			_, err = io.Copy(io.Discard, bounded(r, u.packedSize)) // the checksum comes last
			return err
		} else if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return err
		}
		if err := u.reserve(uint64(entry.Size)); err != nil {
			return err
		}
		switch entry.Typeflag {
		case tar.TypeReg, tar.TypeGNUSparse:
			err = u.write(entry.Name, archive)
		case tar.TypeLink: // how tar stores the second of two names for one file
			err = u.copyEntry(entry.Name, entry.Linkname)
		case tar.TypeSymlink:
			u.links = append(u.links, entry.Name)
		default:
			err = nil
		}
		if err != nil {
			return fmt.Errorf("entry %.200q: %w", entry.Name, err)
		}
	}
}

func (u *unpacker) copyEntry(name, original string) error {
	src, err := u.root.Open(original)
	if err != nil {
		return fmt.Errorf("it is a link to %.200q, which is not in the archive", original)
	}
	defer src.Close()
	stat, err := src.Stat()
	if err != nil {
		return err
	}
	if err := u.reserve(uint64(stat.Size())); err != nil {
		return err
	}
	return u.write(name, src)
}

func (u *unpacker) write(name string, r io.Reader) error {
	name = path.Clean(strings.ReplaceAll(name, `\`, "/"))
	if !filepath.IsLocal(name) {
		return errors.New("it would land outside the archive's folder, so the archive is refused; pack it again with relative names")
	}
	if err := u.root.MkdirAll(path.Dir(name), 0o700); err != nil {
		return err
	}
	dst, err := u.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return errors.New("the archive holds two files of this name; unpack it yourself, and keep the right one")
	} else if err != nil {
		return err
	}
	_, err = io.Copy(dst, r)
	return errors.Join(err, dst.Close())
}
