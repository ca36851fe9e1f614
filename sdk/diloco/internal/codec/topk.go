package codec

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

const signBit = 1 << 31

// topK keeps the signs of the k largest values of each block, and their mean
// magnitude. k is a power of two, 8 or more.
func topK(k int) Codec {
	width := 4 + k + k/8
	return Codec{
		Width: width,
		Lossy: true,
		Encode: func(dst []byte, x []float32) {
			for ; len(x) > 0; dst, x = dst[width:], x[kernel.Block:] {
				encodeTop(dst[:width], (*[kernel.Block]float32)(x), k)
			}
		},
		Decode: func(x []float32, src []byte) {
			clear(x)
			for ; len(x) > 0; x, src = x[kernel.Block:], src[width:] {
				for j, i := range src[4 : 4+k] {
					x[i] = topValue(src, k, j)
				}
			}
		},
	}
}

// topValue returns the j-th value that a record keeps.
func topValue(record []byte, k, j int) float32 {
	sign := uint32(record[4+k+j/8]>>(j%8)) << 31
	return math.Float32frombits(binary.LittleEndian.Uint32(record) ^ sign)
}

func encodeTop(record []byte, x *[kernel.Block]float32, k int) {
	positions, signs := record[4:4], record[4+k:]
	for word, set := range kernel.Largest(x, k) {
		for ; set != 0; set &= set - 1 {
			positions = append(positions, byte(64*word+bits.TrailingZeros64(set)))
		}
	}
	clear(signs)
	var sum float32
	for j, i := range positions {
		value := math.Float32bits(x[i])
		sum += math.Float32frombits(value &^ signBit)
		signs[j/8] |= byte(value>>31) << (j % 8)
	}
	binary.LittleEndian.PutUint32(record, math.Float32bits(sum/float32(k)))
	for j, i := range positions {
		x[i] -= topValue(record, k, j)
	}
}
