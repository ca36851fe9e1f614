// Command mlp is the mlp executor as a plugin of its own.
package main

import (
	"github.com/hypha-host/hypha/executors/mlp"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(mlp.Plugin) }
