//go:build !amd64 || purego

package prepare

func putVectors(_, _, _, _ []byte, _ uint) int { return 0 }
