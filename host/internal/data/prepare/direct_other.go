//go:build !linux

package prepare

import "os"

func writeDirect(*os.File, []byte) int { return 0 }
