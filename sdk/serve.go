//go:build !wasip1

package sdk

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/hypha-host/hypha/sdk/wire"
	"github.com/hypha-host/hypha/sdk/wire/process"
)

func serve(p Plugin) {
	if os.Getenv(wire.EnvTask) == "" {
		process.Serve(p.Handler())
		return
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	status := runTask(ctx, p)
	stop()
	os.Exit(status)
}
