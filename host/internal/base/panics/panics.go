// Package panics keeps a fault in one call from ending the process.
package panics

import (
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
)

var count atomic.Int64

// Contain runs f. If that panics, it logs and counts the panic, and returns an
// error that is fit for the caller: it does not say what f held.
func Contain(log *slog.Logger, call string, f func()) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			count.Add(1)
			log.Error("a call failed on a bug; please report it", "call", call, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
			err = fmt.Errorf("%s failed on a bug in the host that serves it; that host's log has the details", call)
		}
	}()
	f()
	return nil
}

// Count returns how many panics this process has contained.
func Count() int64 { return count.Load() }
