// This command is the stock plugin norm as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/plugins/norm"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(norm.Plugin()) }
