//go:build !purego

package kernel

import "golang.org/x/sys/cpu"

func fastest() loops {
	if !cpu.X86.HasAVX2 {
		return portable
	}
	return loops{
		outerStep:  outerStepAVX2,
		add:        addAVX2,
		order:      orderAVX2,
		sumSquares: sumSquaresAVX2,
		encodeBF16: encodeBF16AVX2, encodeInt8: encodeInt8AVX2, encodeInt4: encodeInt4AVX2,
		decodeBF16: decodeBF16AVX2, decodeInt8: decodeInt8AVX2, decodeInt4: decodeInt4AVX2,
		largest: largestAVX2,
	}
}
