package mlp

import (
	"encoding/binary"
	"math"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

// decoder returns a function that fills dst from values of a dtype, or nil if
// mlp cannot read it.
func decoder(dtype safetensors.DType) func(dst []float32, src []byte) {
	le := binary.LittleEndian
	one, ok := map[safetensors.DType]func([]byte) float32{
		safetensors.Bool: func(b []byte) float32 { return float32(b[0]) },
		safetensors.U8:   func(b []byte) float32 { return float32(b[0]) },
		safetensors.I8:   func(b []byte) float32 { return float32(int8(b[0])) },
		safetensors.U16:  func(b []byte) float32 { return float32(le.Uint16(b)) },
		safetensors.I16:  func(b []byte) float32 { return float32(int16(le.Uint16(b))) },
		safetensors.U32:  func(b []byte) float32 { return float32(le.Uint32(b)) },
		safetensors.I32:  func(b []byte) float32 { return float32(int32(le.Uint32(b))) },
		safetensors.U64:  func(b []byte) float32 { return float32(le.Uint64(b)) },
		safetensors.I64:  func(b []byte) float32 { return float32(int64(le.Uint64(b))) },
		safetensors.F16:  func(b []byte) float32 { return half(le.Uint16(b)) },
		safetensors.BF16: func(b []byte) float32 { return math.Float32frombits(uint32(le.Uint16(b)) << 16) },
		safetensors.F32:  func(b []byte) float32 { return math.Float32frombits(le.Uint32(b)) },
		safetensors.F64:  func(b []byte) float32 { return float32(math.Float64frombits(le.Uint64(b))) },
	}[dtype]
	if !ok {
		return nil
	}
	size := dtype.Bits() / 8
	return func(dst []float32, src []byte) {
		for i := range dst {
			dst[i] = one(src[i*size:])
		}
	}
}

// half widens an IEEE float16.
func half(h uint16) float32 {
	bits := uint32(h&0x8000)<<16 | uint32(h&0x7FFF)<<13
	if h&0x7C00 == 0x7C00 {
		return math.Float32frombits(bits | 0x7F800000) // infinity or NaN
	}
	return math.Float32frombits(bits) * 0x1p112 // the difference of the exponents' biases
}
