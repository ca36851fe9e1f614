//go:build !purego

package matrix

import "golang.org/x/sys/cpu"

func fastest() loops {
	if cpu.X86.HasAVX2 && cpu.X86.HasFMA {
		return loops{tileAVX2, adamWAVX2}
	}
	return portable
}
