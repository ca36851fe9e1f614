package codec

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

const signBit = 1 << 31

// topK keeps the signs of the k largest values of each block, and their mean
// magnitude. k is a multiple of 8.
func topK(k int) Codec {
	width := 4 + k + k/8
	return Codec{
		Width: width,
		Lossy: true,
		Encode: func(dst []byte, x []float32) {
			for ; len(x) > 0; dst, x = dst[width:], x[kernel.Block:] {
				encodeTop(dst[:width], x[:kernel.Block], k)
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

func encodeTop(record []byte, x []float32, k int) {
	positions, signs := record[4:4+k], record[4+k:]
	largest(positions, x)
	clear(signs)
	var sum float32
	for j, i := range positions {
		bits := math.Float32bits(x[i])
		sum += math.Float32frombits(bits &^ signBit)
		signs[j/8] |= byte(bits>>31) << (j % 8)
	}
	binary.LittleEndian.PutUint32(record, math.Float32bits(sum/float32(k)))
	for j, i := range positions {
		x[i] -= topValue(record, k, j)
	}
}

// largest fills positions, in ascending order, with those of the block's
// largest magnitudes. A key ends with its position, so no two are equal.
func largest(positions []byte, x []float32) {
	var keys, candidates [kernel.Block]uint32
	for i, v := range x {
		keys[i] = math.Float32bits(v)&^(signBit|0xFF) | uint32(0xFF-i)
	}
	// At least k keys reach the least of the maxima of k groups, so only
	// those that do need sorting.
	k, floor := len(positions), uint32(math.MaxUint32)
	for group := range slices.Chunk(keys[:], kernel.Block/k) {
		floor = min(floor, slices.Max(group))
	}
	n := 0
	for _, key := range keys {
		candidates[n] = key
		if key >= floor {
			n++
		}
	}
	slices.Sort(candidates[:n])
	for j, key := range candidates[n-k : n] {
		positions[j] = 0xFF - byte(key)
	}
	slices.Sort(positions)
}
