// This command is the stock plugin mlp as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/executors/mlp"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(mlp.Plugin()) }
