//go:build !amd64 || purego

package kernel

func fastest() loops { return portable }
