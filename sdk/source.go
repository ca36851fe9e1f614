package sdk

import (
	"embed"
	"io/fs"
)

//go:embed *.go bridge/*.go diloco/*.go diloco/internal safetensors/*.go sdktest/*.go wire
var source embed.FS

// Source returns the Go source of the SDK, which `hypha plugin new` writes out.
// Which files it holds is no part of the API.
// The linker leaves it out of a program that does not call Source.
func Source() fs.FS { return source }
