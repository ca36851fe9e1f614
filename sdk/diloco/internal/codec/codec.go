// Package codec compresses deltas and updates, block by block, as
// docs/formats.md defines. Any bytes of the right length decode to something,
// so a reader need only check a record's length and the values that it gets.
package codec

import (
	"fmt"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// A Codec turns each block of values into Width bytes.
type Codec struct {
	Width int
	Lossy bool // if not, the bytes are the values' own
	// Encode fills dst. A lossy codec leaves in x what is still to be sent.
	Encode func(dst []byte, x []float32)
	Decode func(x []float32, src []byte)
}

// Size returns the bytes that n values take.
func (c Codec) Size(n int) int { return n / kernel.Block * c.Width }

// Exact is the codec that loses nothing.
func Exact() Codec {
	return Codec{
		Width:  4 * kernel.Block,
		Encode: func(dst []byte, x []float32) { copy(dst, kernel.Bytes(x)) },
		Decode: func(x []float32, src []byte) { copy(kernel.Bytes(x), src) },
	}
}

// A Scheme is what a job's codec setting stands for.
type Scheme struct {
	Name          string
	Delta, Update Codec
	Sparse        bool // a delta leaves out most of the progress

	// Rate and Momentum are settings of the outer optimizer that converge.
	Rate, Momentum float64
}

// Named returns the scheme that a job file calls name.
func Named(name string) (Scheme, error) {
	var c Codec
	switch name {
	case "none":
		c = Exact()
	case "bf16":
		c = Codec{kernel.BF16Width, true, kernel.EncodeBF16, kernel.DecodeBF16}
	case "int8":
		c = Codec{kernel.Int8Width, true, kernel.EncodeInt8, kernel.DecodeInt8}
	case "int4":
		c = Codec{kernel.Int4Width, true, kernel.EncodeInt4, kernel.DecodeInt4}
	case "topk":
		// Error feedback delays most of a sparse delta by many rounds, and
		// high momentum on late gradients oscillates, so a higher rate stands
		// in for it. An update merges several deltas, so it keeps more.
		return Scheme{name, topK(16), topK(32), true, 1.5, 0.2}, nil
	case "topk/2":
		// What is sent late was learnt at other weights, and makes momentum oscillate.
		// So most of it is forgotten. No job names this one: its scheduler sets each step.
		return Scheme{Name: name, Delta: picks(2, 0.5), Update: picks(1, 0.25), Sparse: true}, nil
	default:
		return Scheme{}, fmt.Errorf("there is no codec %q; use none, bf16, int8, int4 or topk", name)
	}
	return Scheme{name, c, c, false, 0.7, 0.9}, nil
}
