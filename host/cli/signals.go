package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// stopSignals are the ways in which a host is asked to leave.
type stopSignals struct{ interrupts, hangups, pipes chan os.Signal }

func watchStopSignals() stopSignals {
	s := stopSignals{make(chan os.Signal, 2), make(chan os.Signal, 1), make(chan os.Signal, 1)}
	signal.Notify(s.interrupts, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		signal.Notify(s.hangups, syscall.SIGHUP)
	}
	// Go ends a program whose log has lost its reader, unless the signal is taken.
	// Ignoring it instead would pass on to tasks.
	signal.Notify(s.pipes, syscall.SIGPIPE)
	return s
}

// awaitFirst returns when the host should begin to drain.
func (s stopSignals) awaitFirst(ctx context.Context) (interrupted bool) {
	select {
	case <-ctx.Done():
		return true
	case <-s.hangups:
		return false
	}
}

// awaitImpatience returns at a further interrupt, or when ctx ends. A hangup is
// none, since a terminal that closes sends several.
func (s stopSignals) awaitImpatience(ctx context.Context, interrupted bool) {
	awaited := 1
	if interrupted {
		awaited++ // the one that ended the command's context
	}
	for range awaited {
		select {
		case <-s.interrupts:
		case <-ctx.Done():
		}
	}
}

func (s stopSignals) stop() {
	for _, c := range []chan os.Signal{s.interrupts, s.hangups, s.pipes} {
		signal.Stop(c)
	}
}
