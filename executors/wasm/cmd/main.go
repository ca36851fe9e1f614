// This command is the stock plugin wasm as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/executors/wasm"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(wasm.Plugin()) }
