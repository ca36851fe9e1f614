//go:build !purego

package prepare

import "golang.org/x/sys/cpu"

// putVectors converts the start of a line eight pixels at a time, and returns how
// many it has done.
func putVectors(row, luma, blue, red []byte, shift uint) int {
	n := len(luma) &^ 7
	switch {
	case n == 0 || !cpu.X86.HasAVX2:
		return 0
	case shift == 0:
		putFullAVX2(row[:3*n], luma[:n], blue[:n], red[:n])
	default:
		putHalvedAVX2(row[:3*n], luma[:n], blue[:n/2], red[:n/2])
	}
	return n
}
