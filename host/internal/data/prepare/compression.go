package prepare

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// Real data shrinks to a tenth or a twentieth. What expands far more than that
// is a mistake or a trap, and would fill the disk. A small file may expand
// further, since it does no harm.
const (
	maxExpansion  = 200
	freeExpansion = 256 << 20
	maxZstdWindow = 128 << 20 // what zstd itself takes without being told to
)

func expansionLimit(size int64) int64 { return max(maxExpansion*size, freeExpansion) }

func errExpands(size int64) error {
	return fmt.Errorf("it expands to more than %d MiB; the limit is %d times its size, or %d MiB if that is more. If you trust it, unpack it yourself",
		expansionLimit(size)>>20, maxExpansion, freeExpansion>>20)
}

// bounded fails once r has given more than a file of this size may expand to.
func bounded(r io.Reader, size int64) io.Reader {
	return &boundedReader{r: r, size: size, left: expansionLimit(size)}
}

type boundedReader struct {
	r          io.Reader
	size, left int64
}

func (b *boundedReader) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if b.left -= int64(n); b.left < 0 {
		return 0, errExpands(b.size)
	}
	return n, err
}

// A compression opens a stream that was so many bytes on disk.
type compression func(r io.Reader, size int64) (io.ReadCloser, error)

// compressionOf goes by the first bytes, since names often lie.
func compressionOf(head []byte) compression {
	switch starts := func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }; {
	case starts("\x1f\x8b"): // the format bounds its own expansion
		return func(r io.Reader, _ int64) (io.ReadCloser, error) { return gzip.NewReader(r) }
	case starts("\x28\xb5\x2f\xfd"), starts("\x50\x2a\x4d\x18"):
		return openZstd
	case starts("BZh") && len(head) >= 10 && string(head[4:10]) == "1AY&SY":
		return func(r io.Reader, size int64) (io.ReadCloser, error) {
			return io.NopCloser(bounded(bzip2.NewReader(r), size)), nil
		}
	case starts("\xfd7zXZ\x00"):
		return func(r io.Reader, size int64) (io.ReadCloser, error) {
			plain, err := xz.NewReader(r)
			return io.NopCloser(bounded(plain, size)), err
		}
	}
	return nil
}

func openZstd(r io.Reader, size int64) (io.ReadCloser, error) {
	plain, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{bounded(plain, size), plain.IOReadCloser()}, nil
}

// decompress lends read what raw, the bytes of f, holds.
func (f file) decompress(raw io.Reader, read func(io.Reader) error) error {
	src := bufio.NewReader(raw)
	head, _ := src.Peek(10) // a shorter file is not compressed
	open := compressionOf(head)
	if open == nil {
		return read(src)
	}
	plain, err := open(src, f.size)
	if err != nil {
		return f.wrap(err)
	}
	defer plain.Close()
	return read(plain)
}

// withoutCompression drops an ending such as ".gz" from a name.
func withoutCompression(name string) string {
	switch ext := path.Ext(name); strings.ToLower(ext) {
	case ".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz":
		return strings.TrimSuffix(name, ext)
	}
	return name
}

// extension is that of what the file holds, in lower case.
func extension(name string) string { return strings.ToLower(path.Ext(withoutCompression(name))) }
