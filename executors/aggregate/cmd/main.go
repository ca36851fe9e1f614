// This command is the stock plugin aggregate as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/executors/aggregate"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(aggregate.Plugin()) }
