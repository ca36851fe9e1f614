//go:build !amd64 || purego

package matrix

func fastest() loops { return portable }
