// This command is the stock plugin process as a program of its own.
package main

import (
	"github.com/hypha-host/hypha/executors/process"
	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(process.Plugin()) }
