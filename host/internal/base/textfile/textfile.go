// Package textfile is the one place that decodes users' text files. Whatever
// an editor or spreadsheet did to a file, callers see UTF-8 with LF line ends
// and no byte-order mark.
package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// ErrNotUTF8 means that a file is in an encoding that it does not mark.
var ErrNotUTF8 = errors.New("is not valid UTF-8; save the file as UTF-8")

// Read returns the clean text of a file of at most limit bytes, such as a
// job, config or manifest. Errors name the path.
func Read(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	// The size is counted, not asked for, because path may be a pipe.
	raw, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return nil, err
	}
	if err := impostor(path, raw[:min(len(raw), HeadSize)]); err != nil {
		return nil, err
	}
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("%s is too large: the limit is %d bytes", path, limit)
	}
	text, err := io.ReadAll(NewReader(bytes.NewReader(raw), Options{}))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Options say what to do with a file that does not mark its encoding.
type Options struct {
	// Encoding is the one that the user named, if any. A byte-order mark wins.
	Encoding Encoding
	// OnLegacy, if set, lets a file that is not UTF-8 be read as Windows-1252.
	// That is a guess, so it is called once, to tell the user.
	OnLegacy func(line int)
}

const chunkSize = 64 << 10

// NewReader streams the clean text of r. Its errors name the line.
func NewReader(r io.Reader, opts Options) io.Reader {
	return &reader{
		src:      bufio.NewReaderSize(decode(r, opts.Encoding), chunkSize),
		onLegacy: opts.OnLegacy,
		line:     1,
	}
}

type reader struct {
	src      *bufio.Reader
	onLegacy func(line int)

	out []byte // clean text not yet read
	buf []byte // room for out, when it cannot be a view of src's buffer
	err error

	line    int  // of the start of the next chunk
	started bool // the first chunk has been seen
	afterCR bool // the last chunk ended in CR, so a leading LF is its other half
	sawUTF8 bool // a multi-byte character rules out a code page
	legacy  int  // the first line that is not UTF-8, once there is one
}

func (r *reader) Read(p []byte) (int, error) {
	for len(r.out) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.out, r.err = r.next()
	}
	n := copy(p, r.out)
	r.out = r.out[n:]
	return n, nil
}

// next cleans one chunk. The usual one, ASCII with LF, is not copied.
func (r *reader) next() ([]byte, error) {
	chunk, end := r.src.Peek(chunkSize)
	if end == nil {
		chunk = chunk[:lastBoundary(chunk)]
	}
	_, _ = r.src.Discard(len(chunk)) // these bytes are buffered, so it cannot fail
	if errors.Is(end, io.EOF) {
		chunk = bytes.TrimSuffix(chunk, []byte{0x1a}) // DOS's end-of-file mark
	}
	if !r.started {
		r.started = true
		for bytes.HasPrefix(chunk, utf8Mark) {
			chunk, r.sawUTF8 = chunk[len(utf8Mark):], true
		}
	}
	chunk = r.lineFeeds(chunk)
	if i := bytes.IndexByte(chunk, 0); i >= 0 {
		return nil, fmt.Errorf("line %d holds a NUL byte, so this is not a text file", r.lineAt(chunk, i))
	}
	chunk, err := r.toUTF8(chunk)
	if err != nil {
		return nil, err
	}
	r.line = r.lineAt(chunk, len(chunk))
	return chunk, end
}

// lastBoundary returns where the last character of chunk starts, since the
// rest of it may be in the next chunk.
func lastBoundary(chunk []byte) int {
	i := len(chunk) - 1
	for i > len(chunk)-utf8.UTFMax && !utf8.RuneStart(chunk[i]) {
		i--
	}
	return i
}

func (r *reader) lineAt(chunk []byte, i int) int {
	return r.line + bytes.Count(chunk[:i], []byte{'\n'})
}

// lineFeeds turns CRLF and a lone CR into LF.
func (r *reader) lineFeeds(chunk []byte) []byte {
	if r.afterCR {
		chunk = bytes.TrimPrefix(chunk, []byte{'\n'})
	}
	r.afterCR = bytes.HasSuffix(chunk, []byte{'\r'})
	if bytes.IndexByte(chunk, '\r') < 0 {
		return chunk
	}
	r.buf = r.buf[:0]
	for {
		line, rest, found := bytes.Cut(chunk, []byte{'\r'})
		r.buf = append(r.buf, line...)
		if !found {
			return r.buf
		}
		r.buf = append(r.buf, '\n')
		chunk = bytes.TrimPrefix(rest, []byte{'\n'})
	}
}

func (r *reader) toUTF8(chunk []byte) ([]byte, error) {
	if r.legacy == 0 {
		valid := validPrefix(chunk)
		r.sawUTF8 = r.sawUTF8 || !isASCII(chunk[:valid])
		if valid == len(chunk) {
			return chunk, nil
		}
		line := r.lineAt(chunk, valid)
		if r.sawUTF8 || r.onLegacy == nil {
			return nil, fmt.Errorf("line %d %w", line, ErrNotUTF8)
		}
		r.legacy = line
		r.onLegacy(line)
	}
	// A code page would garble such a line, so the file has no right reading.
	if line := lineInUTF8(chunk); line >= 0 {
		return nil, fmt.Errorf("line %d is UTF-8, but line %d %w", r.line+line, r.legacy, ErrNotUTF8)
	}
	return charmap.Windows1252.NewDecoder().Bytes(chunk)
}

// lineInUTF8 finds a line, from 0, that is UTF-8 by more than chance, or returns
// -1. One pair of bytes may be chance, as in ß“, unless it starts as accented
// Latin letters and punctuation do.
func lineInUTF8(chunk []byte) int {
	n := 0
	for line := range bytes.Lines(chunk) {
		if !isASCII(line) && utf8.Valid(line) {
			wide := 0
			for _, c := range line {
				if c >= 0xc2 {
					wide++
				}
				if wide > 1 || c >= 0xc2 && c <= 0xc5 || c == 0xe2 {
					return n
				}
			}
		}
		n++
	}
	return -1
}

func isASCII(b []byte) bool {
	var bits uint64
	for ; len(b) >= 8; b = b[8:] {
		bits |= binary.LittleEndian.Uint64(b)
	}
	for _, c := range b {
		bits |= uint64(c)
	}
	return bits&0x8080808080808080 == 0
}

func validPrefix(b []byte) int {
	if utf8.Valid(b) {
		return len(b)
	}
	for i := 0; ; {
		c, size := utf8.DecodeRune(b[i:])
		if c == utf8.RuneError && size == 1 {
			return i
		}
		i += size
	}
}
