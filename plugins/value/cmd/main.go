// This command is the stock plugin value as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/plugins/value"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(value.Plugin()) }
