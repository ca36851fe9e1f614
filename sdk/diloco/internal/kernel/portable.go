package kernel

import (
	"encoding/binary"
	"math"
	"slices"
)

// Products are wrapped in float32(), which forbids the compiler to fuse them
// with an addition, as it otherwise does on arm64.
var portable = loops{
	outerStep:  outerStep,
	add:        add,
	order:      order,
	sumSquares: sumSquares,
	encodeBF16: encodeBF16, encodeInt8: encodeInt8, encodeInt4: encodeInt4,
	decodeBF16: decodeBF16, decodeInt8: decodeInt8, decodeInt4: decodeInt4,
	largest: largest,
}

const signBit = 1 << 31

func outerStep(dst, m []float32, deltas [][]float32, shares []float32, rate, momentum float32) {
	for lo := 0; lo < len(dst); lo += Block {
		var g [Block]float32
		for k, delta := range deltas {
			share := shares[k]
			for i, d := range (*[Block]float32)(delta[lo:]) {
				g[i] += float32(share * d)
			}
		}
		dst, m := (*[Block]float32)(dst[lo:]), (*[Block]float32)(m[lo:])
		for i := range g {
			m[i] = float32(momentum*m[i]) + g[i]
			dst[i] += float32(rate * (g[i] + float32(momentum*m[i])))
		}
	}
}

func add(dst, x []float32) {
	for i, v := range x {
		dst[i] += v
	}
}

func order(low, high []float32) {
	for i, a := range low {
		if b := high[i]; b < a {
			low[i], high[i] = b, a
		}
	}
}

func sumSquares(sums *[16]float64, x []float32) {
	for i, v := range x {
		sums[i%16] += float64(v) * float64(v) // exact, so fusing changes nothing
	}
}

func encodeBF16(dst []byte, x []float32) {
	const nan = 0x7FC00000 // larger ones would wrap round to zero
	for i, v := range x {
		b := math.Float32bits(v)
		b = min(b&^signBit, nan) | b&signBit
		h := (b + 0x7FFF + b>>16&1) >> 16
		binary.LittleEndian.PutUint16(dst[2*i:], uint16(h))
		x[i] = v - math.Float32frombits(h<<16)
	}
}

func decodeBF16(x []float32, src []byte) {
	for i := range x {
		x[i] = math.Float32frombits(uint32(binary.LittleEndian.Uint16(src[2*i:])) << 16)
	}
}

// quantize rounds the first block of x to multiples of a scale, which it
// writes to dst.
func quantize(dst []byte, x []float32, limit float32) (q [Block]int8) {
	const leastNormal = 0x00800000
	var largest uint32 // as integers, so that a NaN wins and spoils the scale
	for _, v := range x[:Block] {
		largest = max(largest, math.Float32bits(v)&^signBit)
	}
	bits := max(math.Float32bits(math.Float32frombits(largest)/limit), leastNormal)
	binary.LittleEndian.PutUint32(dst, bits)
	scale := math.Float32frombits(bits)
	for i, v := range x[:Block] {
		q[i] = int8(math.RoundToEven(float64(v / scale)))
		x[i] = v - float32(float32(q[i])*scale)
	}
	return q
}

func encodeInt8(dst []byte, x []float32) {
	for ; len(x) > 0; dst, x = dst[Int8Width:], x[Block:] {
		for i, q := range quantize(dst, x, 127) {
			dst[4+i] = byte(q)
		}
	}
}

func encodeInt4(dst []byte, x []float32) {
	for ; len(x) > 0; dst, x = dst[Int4Width:], x[Block:] {
		q := quantize(dst, x, 7)
		for i := range Block / 2 {
			dst[4+i] = byte(q[i]+8) | byte(q[i+Block/2]+8)<<4
		}
	}
}

func decodeInt8(x []float32, src []byte) {
	for ; len(x) > 0; x, src = x[Block:], src[Int8Width:] {
		scale := math.Float32frombits(binary.LittleEndian.Uint32(src))
		for i, q := range src[4:Int8Width] {
			x[i] = float32(int8(q)) * scale
		}
	}
}

func decodeInt4(x []float32, src []byte) {
	for ; len(x) > 0; x, src = x[Block:], src[Int4Width:] {
		scale := math.Float32frombits(binary.LittleEndian.Uint32(src))
		for i, q := range src[4:Int4Width] {
			x[i] = float32(int(q&15)-8) * scale
			x[i+Block/2] = float32(int(q>>4)-8) * scale
		}
	}
}

func largest(x *[Block]float32, k int) (chosen [4]uint64) {
	var keys, candidates [Block]uint32 // each ends with its position, so no two are equal
	for i, v := range x {
		keys[i] = math.Float32bits(v)&^(signBit|0xFF) | uint32(0xFF-i)
	}
	// At least k keys reach the least of the maxima of k groups, so only
	// those that do need sorting.
	floor := uint32(math.MaxUint32)
	for group := range slices.Chunk(keys[:], Block/k) {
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
	for _, key := range candidates[n-k : n] {
		i := 0xFF - byte(key)
		chosen[i/64] |= 1 << (i % 64)
	}
	return chosen
}
