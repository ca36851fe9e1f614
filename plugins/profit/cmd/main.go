// This command is the stock plugin profit as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(profit.Plugin()) }
