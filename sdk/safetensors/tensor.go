// Package safetensors reads and writes SafeTensors files: an 8-byte length, a
// JSON header, and the tensors' bytes, little-endian and row-major.
//
// Only the header is held in memory, so a file may be of any size. The reader
// is meant for untrusted files. The package does no arithmetic on values.
package safetensors

import (
	"fmt"
	"math"
)

// A DType is the type of a tensor's elements, spelled as in the header.
type DType string

// The element types of the format.
const (
	Bool       DType = "BOOL"
	F4         DType = "F4"
	F6E2M3     DType = "F6_E2M3"
	F6E3M2     DType = "F6_E3M2"
	U8         DType = "U8"
	I8         DType = "I8"
	F8E5M2     DType = "F8_E5M2"
	F8E4M3     DType = "F8_E4M3"
	F8E8M0     DType = "F8_E8M0"
	F8E4M3FNUZ DType = "F8_E4M3FNUZ"
	F8E5M2FNUZ DType = "F8_E5M2FNUZ"
	I16        DType = "I16"
	U16        DType = "U16"
	F16        DType = "F16"
	BF16       DType = "BF16"
	I32        DType = "I32"
	U32        DType = "U32"
	F32        DType = "F32"
	C64        DType = "C64"
	F64        DType = "F64"
	I64        DType = "I64"
	U64        DType = "U64"
)

// Bits returns the width of one element, or 0 if the format has no such type.
func (d DType) Bits() int {
	switch d {
	case F4:
		return 4
	case F6E2M3, F6E3M2:
		return 6
	case Bool, U8, I8, F8E5M2, F8E4M3, F8E8M0, F8E4M3FNUZ, F8E5M2FNUZ:
		return 8
	case I16, U16, F16, BF16:
		return 16
	case I32, U32, F32:
		return 32
	case C64, F64, I64, U64:
		return 64
	}
	return 0
}

// Info describes one tensor. A scalar has an empty Shape.
type Info struct {
	Name  string
	DType DType
	Shape []int
}

// Len returns the number of elements. Like Size, it is meaningful for an Info
// that passes Validate, as all those of a File do.
func (t Info) Len() int64 {
	n := int64(1)
	for _, d := range t.Shape {
		n *= int64(d)
	}
	return n
}

// Size returns the number of bytes that the tensor takes in a file.
func (t Info) Size() int64 { return t.Len() * int64(t.DType.Bits()) / 8 }

// Validate reports why no file could hold the tensor, or nil if one could.
func (t Info) Validate() error {
	if t.Name == metadataKey {
		return fmt.Errorf("the name %s is reserved", metadataKey)
	}
	bits := int64(t.DType.Bits())
	if bits == 0 {
		return fmt.Errorf("tensor %.100q has the unknown dtype %.40q", t.Name, t.DType)
	}
	if len(t.Shape) > maxRank {
		return fmt.Errorf("tensor %.100q has %d dimensions; the limit is %d", t.Name, len(t.Shape), maxRank)
	}
	// Zeros are left out of the product, so that callers may multiply any of
	// the dimensions without overflow, even those of an empty tensor.
	product := bits
	for _, d := range t.Shape {
		if d < 0 || int64(d) > math.MaxInt64/product {
			return fmt.Errorf("tensor %.100q has the impossible shape %v", t.Name, t.Shape)
		}
		product *= int64(max(d, 1))
	}
	if t.Len()*bits%8 != 0 {
		return fmt.Errorf("tensor %.100q, %s %v, does not fill a whole number of bytes", t.Name, t.DType, t.Shape)
	}
	return nil
}
