// This command is the stock plugin gpu as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/executors/gpu"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(gpu.Plugin()) }
