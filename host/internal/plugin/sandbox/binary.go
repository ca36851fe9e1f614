package sandbox

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
)

const header = "\x00asm\x01\x00\x00\x00"

// Section ids.
const (
	secCustom = iota
	secType
	secImport
	secFunction
	secTable
	secMemory
	secGlobal
	secExport
	secStart
	secElement
	secCode
	secData
	secDataCount
	secTag // not in WebAssembly 2.0
)

// sectionOrder lists the ids in the order in which sections must appear.
var sectionOrder = []byte{secType, secImport, secFunction, secTable, secMemory, secGlobal, secExport, secStart, secElement, secDataCount, secCode, secData}

// split returns a module's sections by id, without the custom ones.
func split(code []byte) (map[byte][]byte, error) {
	rest, ok := bytes.CutPrefix(code, []byte(header))
	if !ok {
		head := code[:min(len(code), textfile.HeadSize)]
		return nil, cmp.Or(textfile.Placeholder(head), textfile.WebPage(head), errors.New("it does not begin like one"))
	}
	sections := map[byte][]byte{}
	for r := (reader{data: rest}); r.more(); {
		id := r.byte()
		content := r.bytes(r.uint())
		switch {
		case r.err != nil:
			return nil, r.err
		case id == secCustom:
		case id == secTag:
			return nil, exceptions
		case sections[id] != nil || !slices.Contains(sectionOrder, id):
			return nil, fmt.Errorf("section %d is unknown or repeated", id)
		default:
			sections[id] = content
		}
	}
	return sections, nil
}

func join(sections map[byte][]byte) []byte {
	code := []byte(header)
	for _, id := range sectionOrder {
		if content := sections[id]; content != nil {
			code = sized(append(code, id), content)
		}
	}
	return code
}

// count returns how many entries a section declares.
func count(section []byte) uint32 { return (&reader{data: section}).uint() }

// extend appends entries to a section.
func extend(section []byte, entries ...[]byte) []byte {
	r := reader{data: section}
	n := r.uint()
	return slices.Concat(uleb(nil, n+uint32(len(entries))), r.data[r.at:], slices.Concat(entries...))
}

func uleb(to []byte, n uint32) []byte { return binary.AppendUvarint(to, uint64(n)) }

func sized(to, content []byte) []byte { return append(uleb(to, uint32(len(content))), content...) }

// A reader decodes WebAssembly's binary format. After an error it yields zeros.
type reader struct {
	data []byte
	at   int
	err  error
}

func (r *reader) more() bool { return r.at < len(r.data) }

func (r *reader) fail(err error) {
	if r.at = len(r.data); r.err == nil {
		r.err = err
	}
}

var errShort = errors.New("it is cut short")

func (r *reader) byte() byte {
	if !r.more() {
		r.fail(errShort)
		return 0
	}
	r.at++
	return r.data[r.at-1]
}

func (r *reader) bytes(n uint32) []byte {
	if uint64(n) > uint64(len(r.data)-r.at) {
		r.fail(errShort)
		return nil
	}
	r.at += int(n)
	return r.data[r.at-int(n) : r.at]
}

// uint reads a LEB128 number. It also skips a signed or a wider one.
func (r *reader) uint() (n uint32) {
	for shift := 0; ; shift += 7 {
		b := r.byte()
		if n |= uint32(b&0x7f) << shift; b < 0x80 {
			return n
		}
	}
}

// vector reads a count, and has entry read that many entries. Each takes at
// least a byte, so a false count soon fails.
func (r *reader) vector(entry func()) {
	for n := r.uint(); n > 0 && r.err == nil; n-- {
		entry()
	}
}
