package sandbox

import (
	"errors"
	"fmt"
	"slices"
)

// The parts of WebAssembly 2.0 that the gauge writes or must notice.
const (
	opBlock     = 0x02
	opLoop      = 0x03
	opIf        = 0x04
	opEnd       = 0x0b
	opCall      = 0x10
	opGlobalGet = 0x23
	opGlobalSet = 0x24
	opI32Const  = 0x41
	opI32LtS    = 0x48
	opI32Sub    = 0x6b
	opI32ShrU   = 0x76
	opBulk      = 0xfc
	opVector    = 0xfd

	typeI32   = 0x7f
	typeFunc  = 0x60
	typeEmpty = 0x40
)

// A gauge is the code that burns fuel.
type gauge struct {
	fuel uint32 // the index of its global; a scratch one follows
	step []byte // burns one unit
	bulk []byte // burns by the length on top of the stack, and leaves it there
}

func newGauge(fuel, tick uint32) *gauge {
	burn := func(amount ...[]byte) []byte {
		return slices.Concat(
			indexed(opGlobalGet, fuel), slices.Concat(amount...), []byte{opI32Sub}, indexed(opGlobalSet, fuel),
			indexed(opGlobalGet, fuel), i32Const(0), []byte{opI32LtS, opIf, typeEmpty}, indexed(opCall, tick), []byte{opEnd})
	}
	length := indexed(opGlobalGet, fuel+1)
	return &gauge{
		fuel: fuel,
		step: burn(i32Const(1)),
		bulk: slices.Concat(indexed(opGlobalSet, fuel+1), burn(length, i32Const(6), []byte{opI32ShrU}), length),
	}
}

func indexed(op byte, index uint32) []byte { return uleb([]byte{op}, index) }

func i32Const(n uint32) []byte {
	code := indexed(opI32Const, n)
	if last := len(code) - 1; code[last]&0x40 != 0 { // or it would read as negative
		code[last] |= 0x80
		code = append(code, 0)
	}
	return code
}

// rewriteAll returns a code section with the gauge in every function.
func (g *gauge) rewriteAll(section []byte) ([]byte, error) {
	if section == nil {
		return nil, nil
	}
	r := reader{data: section}
	n := r.uint()
	out := uleb(make([]byte, 0, len(section)+len(section)/8), n)
	var body []byte
	for i := uint32(0); i < n && r.err == nil; i++ {
		var err error
		if body, err = g.rewrite(body[:0], r.bytes(r.uint())); r.err == nil && err != nil {
			return nil, fmt.Errorf("function %d: %w", i, err)
		}
		out = sized(out, body)
	}
	return out, r.err
}

func (g *gauge) rewrite(out, body []byte) ([]byte, error) {
	r := &reader{data: body}
	r.locals()
	copied := 0
	insert := func(at int, code []byte) {
		out = append(append(out, body[copied:at]...), code...)
		copied = at
	}
	insert(r.at, g.step)
	for r.more() {
		start := r.at
		switch op := r.byte(); op {
		case opLoop:
			r.blockType()
			insert(r.at, g.step)
		case opGlobalGet, opGlobalSet:
			if r.uint() >= g.fuel {
				r.fail(errors.New("it uses a global that it does not have"))
			}
		case opBulk:
			if r.skipBulk() {
				insert(start, g.bulk)
			}
		case opVector:
			r.skipVector()
		default:
			r.skipOperands(op)
		}
	}
	return append(out, body[copied:]...), r.err
}

// The methods below must agree with wazero on where each instruction ends, or
// a loop could hide in an operand. So they refuse whatever they do not know.

func (r *reader) valueType() {
	if t := r.byte(); (t < 0x7b || t > typeI32) && t != 0x70 && t != 0x6f {
		r.fail(fmt.Errorf("the type %#x is not in WebAssembly 2.0", t))
	}
}

func (r *reader) blockType() {
	if r.more() && r.data[r.at] > typeEmpty && r.data[r.at] < 0x80 {
		r.valueType()
	} else {
		r.uint()
	}
}

func (r *reader) skipOperands(op byte) {
	switch {
	case op >= 0x45 && op <= 0xc4, op <= 0x01, op == 0x05, op == opEnd, op == 0x0f, op == 0x1a, op == 0x1b, op == 0xd1:
	case op >= 0x20 && op <= 0x26, op >= 0x3f && op <= 0x42, op == 0x0c, op == 0x0d, op == opCall, op == 0xd2:
		r.uint()
	case op >= 0x28 && op <= 0x3e, op == 0x11: // loads and stores, call_indirect
		r.uint()
		r.uint()
	case op == opBlock, op == opIf:
		r.blockType()
	case op == 0x0e: // br_table
		for n := uint64(r.uint()) + 1; n > 0 && r.err == nil; n-- {
			r.uint()
		}
	case op == 0x1c: // select with a type
		r.byte()
		r.valueType()
	case op == 0xd0: // ref.null
		r.valueType()
	case op == 0x43: // f32.const
		r.bytes(4)
	case op == 0x44: // f64.const
		r.bytes(8)
	default:
		r.fail(unknownInstruction(op))
	}
}

// skipBulk reports whether the instruction takes time by a length.
func (r *reader) skipBulk() (long bool) {
	switch op := r.byte(); op {
	case 0, 1, 2, 3, 4, 5, 6, 7: // saturating conversions
	case 8, 10, 12, 14: // init and copy, of memory and tables
		r.uint()
		r.uint()
		return true
	case 11, 17: // fill
		r.uint()
		return true
	case 9, 13, 16: // drop, table.size
		r.uint()
	case 15:
		r.fail(errors.New("table.grow would get round the memory limit"))
	default:
		r.fail(fmt.Errorf("the instruction 0xfc %#x is not in WebAssembly 2.0", op))
	}
	return false
}

func (r *reader) skipVector() {
	// wazero takes one byte as the opcode. The second byte of a longer one is
	// 1, which it and we then pass over as a nop.
	switch op := r.byte(); {
	case op >= 0x80 && r.more() && r.data[r.at] == 2:
		r.fail(relaxedSIMD)
	case op <= 11, op == 92, op == 93: // loads and stores
		r.uint()
		r.uint()
	case op <= 13: // const, shuffle
		r.bytes(16)
	case op >= 21 && op <= 34: // lanes
		r.byte()
	case op >= 84 && op <= 91: // loads and stores of lanes
		r.uint()
		r.uint()
		r.byte()
	}
}
