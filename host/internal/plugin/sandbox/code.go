package sandbox

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tetratelabs/wazero"
)

// The modules that may be imported. Only a task's process provides the bridge.
const (
	wasi   = "wasi_snapshot_preview1"
	bridge = "hypha_v1"
)

// Tables and local variables lie outside the capped memory, and a few bytes
// can declare any number of them.
const (
	maxTableSize = 1 << 20
	maxLocals    = 50_000  // in a function, as in browsers
	maxAllLocals = 1 << 24 // in a module
)

// Code is a module that is safe to hand to wazero. Its decoder allocates on the
// word of each count, so one damaged byte could exhaust the host's memory.
type Code struct {
	sections map[byte][]byte
	command  bool

	tableSize, locals uint64
}

// Parse checks that a module holds all that it declares, and asks for nothing
// that a host does not give.
func Parse(module []byte) (*Code, error) {
	sections, err := split(module)
	if err != nil {
		return nil, invalid(err)
	}
	c := &Code{sections: sections}
	for _, id := range sectionOrder {
		if sections[id] == nil {
			continue
		}
		r := &reader{data: sections[id]}
		if id == secStart || id == secDataCount {
			r.uint()
		} else {
			r.vector(func() { c.readEntry(id, r) })
		}
		if r.more() {
			r.fail(errors.New("it is longer than its entries"))
		}
		if r.err != nil {
			return nil, invalid(fmt.Errorf("section %d: %w", id, r.err))
		}
	}
	return c, nil
}

// IsCommand reports whether the module runs once from _start, where a reactor
// waits for calls.
func (c *Code) IsCommand() bool { return c.command }

// Validate checks the instructions and their types, without the cost of Compile.
func (c *Code) Validate(ctx context.Context) error {
	_, err := abandonable(ctx, func() (*Module, error) {
		r := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfigInterpreter())
		defer r.Close(ctx)
		_, err := r.CompileModule(ctx, join(c.sections))
		if err == nil {
			return nil, nil
		} else if _, _, named := c.meter(); errors.As(named, new(feature)) {
			err = named
		}
		return nil, invalid(err)
	})
	return err
}

func invalid(err error) error { return fmt.Errorf("it is not a usable WebAssembly module: %w", err) }

func (c *Code) readEntry(section byte, r *reader) {
	const function = 0 // the kind of an import or export
	switch section {
	case secType:
		if r.byte() != typeFunc {
			r.fail(errors.New("it has a type that is not in WebAssembly 2.0"))
		}
		r.vector(r.valueType)
		r.vector(r.valueType)
	case secImport:
		module, name := r.bytes(r.uint()), r.bytes(r.uint())
		if string(module) == "env" && slices.Contains([]string{"abort", "trace", "seed"}, string(name)) {
			r.fail(fmt.Errorf("it imports env.%s, which AssemblyScript expects of a browser; build it with `--use %[1]s=`, or with @assemblyscript/wasi-shim", name))
		}
		if r.byte() != function || string(module) != wasi && string(module) != bridge {
			r.fail(fmt.Errorf("it imports %.40q from %.40q, and a host provides only the functions of %s", name, module, wasi))
		}
		r.uint()
	case secFunction:
		r.uint()
	case secTable:
		r.valueType()
		if c.tableSize += uint64(r.limits()) + 1; c.tableSize > maxTableSize {
			r.fail(fmt.Errorf("its tables have over %d entries", maxTableSize))
		}
	case secMemory:
		r.limits()
	case secGlobal:
		r.valueType()
		r.byte()
		r.constant()
	case secExport:
		name, kind := r.bytes(r.uint()), r.byte()
		r.uint()
		c.command = c.command || kind == function && string(name) == "_start"
	case secElement:
		r.elementSegment()
	case secCode:
		body := reader{data: r.bytes(r.uint())}
		n := body.locals()
		if c.locals += n; body.err != nil {
			r.fail(body.err)
		} else if n > maxLocals || c.locals > maxAllLocals {
			r.fail(fmt.Errorf("it has over %d local variables in a function, or %d in all", maxLocals, maxAllLocals))
		}
	case secData:
		r.placement(r.uint())
		r.bytes(r.uint())
	}
}

// limits returns the least size of a table or a memory.
func (r *reader) limits() uint32 {
	const bounded, shared = 1, 2
	flags, least := r.byte(), r.uint()
	if flags&shared != 0 {
		r.fail(threads)
	}
	if flags&bounded != 0 {
		r.uint()
	}
	return least
}

// locals returns how many variables a function's body declares.
func (r *reader) locals() (n uint64) {
	r.vector(func() {
		n += uint64(r.uint())
		r.valueType()
	})
	return n
}

// constant skips an expression of one instruction.
func (r *reader) constant() {
	switch op := r.byte(); op {
	case opGlobalGet:
		r.fail(errors.New("a constant reads a global, and none can be imported"))
	case opVector:
		r.skipVector()
	default:
		r.skipOperands(op)
	}
	if r.byte() != opEnd {
		r.fail(errors.New("it has a constant that is not in WebAssembly 2.0"))
	}
}

// The flags of an element or data segment.
const (
	segmentPassive     = 1 << iota // it is not copied at the start
	segmentIndexed                 // it names its table or memory
	segmentExpressions             // its elements are constants, not functions' indexes
)

// placement skips where a segment is copied to.
func (r *reader) placement(flags uint32) {
	if flags&segmentPassive != 0 {
		return
	}
	if flags&segmentIndexed != 0 {
		r.uint()
	}
	r.constant()
}

func (r *reader) elementSegment() {
	flags := r.uint()
	r.placement(flags)
	kind, element := func() { r.byte() }, func() { r.uint() }
	if flags&segmentExpressions != 0 {
		kind, element = r.valueType, r.constant
	}
	if flags&(segmentPassive|segmentIndexed) != 0 {
		kind()
	}
	r.vector(element)
}
