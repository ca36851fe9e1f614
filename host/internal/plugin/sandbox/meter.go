package sandbox

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
)

// Compiled code runs until it returns: Go can neither stop nor preempt it.
// wazero's remedy leaves the guest at every turn of every loop, which makes Go
// guests many times slower, and it misses recursion. So we add a fuel gauge to
// the module instead. Loops, calls and bulk copies burn fuel, and when it runs
// out the guest calls a new function, tick, on which the host listens.
//
// The new type, function and globals all go last, so no index changes.

// tank is the fuel between two ticks: well under a millisecond of work.
const tank = 20_000

const header = "\x00asm\x01\x00\x00\x00"

// Section ids.
const (
	secCustom   = 0
	secType     = 1
	secImport   = 2
	secFunction = 3
	secTable    = 4
	secGlobal   = 6
	secCode     = 10
)

// sectionOrder lists the ids in the order in which sections must appear.
var sectionOrder = []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 10, 11}

const maxTableSize = 1 << 20

// meter returns code with the gauge added, and the index of tick.
func meter(code []byte) (metered []byte, tick uint32, err error) {
	sections, err := split(code)
	if err != nil {
		return nil, 0, err
	}
	imported, err := countImports(sections[secImport])
	if err != nil {
		return nil, 0, err
	}
	if err := checkTables(sections[secTable]); err != nil {
		return nil, 0, err
	}
	types, globals := count(sections[secType]), count(sections[secGlobal])
	tick = imported + count(sections[secFunction])
	g := newGauge(globals, tick)

	bodies, err := g.rewriteAll(sections[secCode])
	if err != nil {
		return nil, 0, err
	}
	refill := slices.Concat([]byte{0}, i32Const(tank), indexed(opGlobalSet, g.fuel), []byte{opEnd})
	variable := slices.Concat([]byte{typeI32, 1}, i32Const(tank), []byte{opEnd})
	sections[secType] = extend(sections[secType], []byte{typeFunc, 0, 0})
	sections[secFunction] = extend(sections[secFunction], uleb(nil, types))
	sections[secGlobal] = extend(sections[secGlobal], variable, variable)
	sections[secCode] = extend(bodies, sized(nil, refill))

	metered = append(make([]byte, 0, len(code)+len(bodies)), header...)
	for _, id := range sectionOrder {
		if content := sections[id]; content != nil {
			metered = sized(append(metered, id), content)
		}
	}
	return metered, tick, nil
}

// split returns a module's sections by id, without the custom ones.
func split(code []byte) (map[byte][]byte, error) {
	rest, ok := bytes.CutPrefix(code, []byte(header))
	if !ok {
		return nil, errors.New("it does not begin like one")
	}
	sections := map[byte][]byte{}
	for r := (reader{data: rest}); r.more(); {
		id := r.byte()
		content := r.bytes(r.uint())
		switch {
		case r.err != nil:
			return nil, r.err
		case id == secCustom:
		case sections[id] != nil || !slices.Contains(sectionOrder, id):
			return nil, fmt.Errorf("section %d is unknown or repeated", id)
		default:
			sections[id] = content
		}
	}
	return sections, nil
}

// countImports admits only functions, which are all that a host provides.
func countImports(section []byte) (uint32, error) {
	if section == nil {
		return 0, nil
	}
	r := reader{data: section}
	n := r.uint()
	for i := uint32(0); i < n && r.err == nil; i++ {
		module, name := r.bytes(r.uint()), r.bytes(r.uint())
		if kind := r.byte(); r.err == nil && (kind != 0 || string(module) != wasi && string(module) != bridge) {
			return 0, fmt.Errorf("it imports %.40q from %.40q, and a host provides only the functions of %s", name, module, wasi)
		}
		r.uint()
	}
	return n, r.err
}

// The modules that may be imported. Only a task's process provides the bridge.
const (
	wasi   = "wasi_snapshot_preview1"
	bridge = "hypha_v1"
)

// checkTables keeps tables small, because they lie outside the capped memory.
func checkTables(section []byte) error {
	if section == nil {
		return nil
	}
	r := reader{data: section}
	var total uint64
	for n := r.uint(); n > 0 && r.err == nil; n-- {
		r.byte()
		bounded := r.byte()&1 != 0
		if total += uint64(r.uint()) + 1; total > maxTableSize {
			return fmt.Errorf("its tables have over %d entries", maxTableSize)
		}
		if bounded {
			r.uint()
		}
	}
	return r.err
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
