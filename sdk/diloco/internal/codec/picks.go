package codec

import (
	"encoding/binary"
	"math"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

const (
	// A block is cut into runs, so that one with nothing to say can stay silent.
	// Otherwise padding and idle rows would get noise, and dilute the scale.
	runs      = 16
	runLength = kernel.Block / runs
	// A run is silent below this part of the loudest, which chance alone seldom brings about.
	faint = 0.25
)

// picks keeps the sign of the largest of every 1<<bits values, and their mean
// magnitude. A position then costs bits and not a byte, so a record holds four
// times the values of topK's. It leaves in x only the part kept of what was lost.
func picks(bits int, kept float32) Codec {
	plane := kernel.Block >> bits / 8
	width := 4 + (1+bits)*plane
	return Codec{
		Width: width,
		Lossy: true,
		Encode: func(dst []byte, x []float32) {
			var sent [kernel.Block]float32
			for ; len(x) > 0; dst, x = dst[width:], x[kernel.Block:] {
				encodePicks(dst[:width], (*[kernel.Block]float32)(x), bits)
				decodePicks(&sent, dst[:width], bits)
				for i, v := range sent {
					x[i] = (x[i] - v) * kept
				}
			}
		},
		Decode: func(x []float32, src []byte) {
			for ; len(x) > 0; x, src = x[kernel.Block:], src[width:] {
				decodePicks((*[kernel.Block]float32)(x), src[:width], bits)
			}
		},
	}
}

func encodePicks(record []byte, x *[kernel.Block]float32, bits int) {
	group, plane, planes := 1<<bits, kernel.Block>>bits/8, record[4:]
	clear(planes)
	var sums [runs]float32
	for j := range kernel.Block >> bits {
		// Each key ends with its position, so near ties go to the lower one.
		var key uint32
		for i, v := range x[j<<bits:][:group] {
			key = max(key, math.Float32bits(v)&^(signBit|3)|uint32(3-i))
		}
		at := int(3 - key&3)
		value := math.Float32bits(x[j<<bits+at])
		sums[j<<bits/runLength] += math.Float32frombits(value &^ signBit)
		for p, code := 0, at<<1|int(value>>31); p <= bits; p++ {
			planes[p*plane+j/8] |= byte(code>>p&1) << (j % 8)
		}
	}
	var loudest, total, count float32
	for _, sum := range sums {
		loudest = max(loudest, sum)
	}
	var heard uint16
	for run, sum := range sums {
		if !(sum < loudest*faint) { // so that NaN is heard
			heard, total, count = heard|1<<run, total+sum, count+float32(int(runLength)>>bits)
		}
	}
	binary.LittleEndian.PutUint16(record, uint16(math.Float32bits(total/count)>>16))
	binary.LittleEndian.PutUint16(record[2:], heard)
}

func decodePicks(x *[kernel.Block]float32, record []byte, bits int) {
	scale, heard := uint32(binary.LittleEndian.Uint16(record))<<16, binary.LittleEndian.Uint16(record[2:])
	plane, planes := kernel.Block>>bits/8, record[4:]
	clear(x[:])
	for j := range kernel.Block >> bits {
		if heard>>(j<<bits/runLength)&1 == 0 {
			continue
		}
		var code int
		for p := range 1 + bits {
			code |= int(planes[p*plane+j/8]>>(j%8)&1) << p
		}
		x[j<<bits+code>>1] = math.Float32frombits(scale ^ uint32(code)<<31)
	}
}
