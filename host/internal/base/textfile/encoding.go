package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// An Encoding turns a file's bytes into UTF-8.
type Encoding = encoding.Encoding

// Lookup finds an encoding by a name such as windows-1251 or shift_jis.
func Lookup(name string) (Encoding, error) {
	if e, err := htmlindex.Get(name); err == nil {
		return e, nil
	}
	if e, err := ianaindex.IANA.Encoding(name); err == nil && e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("unknown encoding %q; examples are windows-1252, iso-8859-2, macintosh and shift_jis", name)
}

var (
	utf8Mark = []byte("\uFEFF")

	// These pass a byte-order mark through, and the reader drops it.
	utf16LE = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	utf16BE = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	utf32LE = utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	utf32BE = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
)

// decode returns r in UTF-8, or as it is if nothing says that it is not.
func decode(r io.Reader, named Encoding) io.Reader {
	src := bufio.NewReaderSize(r, chunkSize)
	head, err := src.Peek(4096)
	r = src
	if err != nil {
		// Peek has taken the error, and r need not repeat it.
		r = io.MultiReader(bytes.NewReader(head), failing{err})
	}
	e := detect(head)
	if e == nil {
		e = named
	}
	// The UTF-8 decoder would replace bad bytes, which the reader must see.
	if e == nil || e == unicode.UTF8 {
		return r
	}
	return e.NewDecoder().Reader(r)
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

// detect recognises a byte-order mark. Without one, UTF-16 and UTF-32 give
// themselves away by where the zero bytes of spaces, digits and line ends fall.
func detect(head []byte) Encoding {
	switch starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }; {
	case starts("\uFEFF"):
		return unicode.UTF8
	case starts("\xff\xfe\x00\x00"):
		return utf32LE
	case starts("\x00\x00\xfe\xff"):
		return utf32BE
	case starts("\xff\xfe"):
		return utf16LE
	case starts("\xfe\xff"):
		return utf16BE
	}
	var zeros [4]int
	for i, b := range head {
		if b == 0 {
			zeros[i%4]++
		}
	}
	words, even, odd := len(head)/4, zeros[0]+zeros[2], zeros[1]+zeros[3]
	switch {
	case len(head)%2 != 0 || even+odd <= len(head)/64:
		return nil
	case zeros[3] == words && zeros[2] > words/2:
		return utf32LE
	case zeros[0] == words && zeros[1] > words/2:
		return utf32BE
	case odd > 4*even:
		return utf16LE
	case even > 4*odd:
		return utf16BE
	}
	return nil
}
