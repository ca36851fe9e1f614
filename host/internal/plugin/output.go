package plugin

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	"golang.org/x/time/rate"

	"github.com/hypha-host/hypha/host/internal/base/printable"
)

const (
	linesPerSecond = 10
	lineBurst      = 100
	maxLine        = 1000
	tailSize       = 800
)

// output turns what a plugin prints into a bounded stream of log lines, and
// keeps the end of it to explain a failure.
type output struct {
	log   *slog.Logger
	limit *rate.Limiter

	mu      sync.Mutex
	line    []byte
	tail    []byte
	crash   string // the line that begins a Go stack trace, which pushes it out of the tail
	dropped int
}

func newOutput(log *slog.Logger) *output {
	return &output{log: log, limit: rate.NewLimiter(linesPerSecond, lineBurst)}
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.tail = append(o.tail, p[max(0, len(p)-tailSize):]...)
	o.tail = o.tail[max(0, len(o.tail)-tailSize):]
	for rest, lines := p, 0; len(rest) > 0; lines++ {
		if lines == lineBurst {
			o.dropped += bytes.Count(rest, []byte("\n"))
			break
		}
		part, after, whole := bytes.Cut(rest, []byte("\n"))
		o.line = append(o.line, part[:min(len(part), maxLine-len(o.line))]...)
		if whole {
			o.emit()
		}
		rest = after
	}
	return len(p), nil
}

func (o *output) emit() {
	line := o.line
	o.line = o.line[:0]
	if bytes.HasPrefix(line, []byte("panic: ")) || bytes.HasPrefix(line, []byte("fatal error: ")) {
		o.crash = string(line)
	}
	switch {
	case len(line) == 0:
	case !o.limit.Allow():
		o.dropped++
	case o.dropped > 0:
		o.log.Info("plugin output", "line", printable.Brief(string(line)), "dropped_before", o.dropped)
		o.dropped = 0
	default:
		o.log.Info("plugin output", "line", printable.Brief(string(line)))
	}
}

// annotate adds the plugin's last words to err.
func (o *output) annotate(err error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	last := o.crash
	if last == "" {
		last = strings.ReplaceAll(strings.TrimSpace(string(o.tail)), "\n", " | ")
	}
	if last == "" {
		return err
	}
	return fmt.Errorf("%w; its last output: %s", err, printable.Brief(last))
}

func (o *output) forget() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.tail, o.crash = nil, ""
}
