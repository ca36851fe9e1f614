// This command is the stock plugin cheapest as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(cheapest.Plugin()) }
