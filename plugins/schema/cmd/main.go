// This command is the stock plugin schema as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/plugins/schema"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(schema.Plugin()) }
