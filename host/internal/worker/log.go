package worker

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
)

const (
	maxLog     = 64 << 20 // bytes of one task's output that are kept
	maxLine    = 16 << 10 // much longer ones travel in pieces
	maxPending = 1024     // lines; beyond them the task's writes wait
	maxBatch   = 256 << 10
	tailLines  = 20
)

// A log ships a task's output to its scheduler, line by line and in order.
type log struct {
	task           *task
	stdout, stderr *stream
	secrets        *strings.Replacer
	pending        chan control.Line
	shipped        chan struct{}

	mu   sync.Mutex
	size int
	tail []string // the end of standard error
}

func newLog(t *task, secrets *strings.Replacer) *log {
	l := &log{task: t, secrets: secrets, pending: make(chan control.Line, maxPending), shipped: make(chan struct{})}
	l.stdout, l.stderr = &stream{log: l}, &stream{log: l, stderr: true}
	go l.ship()
	return l
}

// A stream cuts what is written to it into lines.
type stream struct {
	log     *log
	stderr  bool
	partial []byte
}

func (s *stream) Write(p []byte) (int, error) {
	for piece := range bytes.Lines(p) {
		s.partial = append(s.partial, piece...)
		for len(s.partial) > 2*maxLine {
			cut := maxLine
			for cut > maxLine-utf8.UTFMax && !utf8.RuneStart(s.partial[cut]) {
				cut--
			}
			s.log.add(control.Line{Stderr: s.stderr, Text: string(s.partial[:cut]), More: true})
			s.partial = s.partial[cut:]
		}
		if bytes.HasSuffix(piece, []byte("\n")) {
			s.flush()
		}
	}
	return len(p), nil
}

func (s *stream) flush() {
	if len(s.partial) > 0 {
		s.log.add(control.Line{Stderr: s.stderr, Text: strings.TrimRight(string(s.partial), "\r\n")})
		s.partial = s.partial[:0]
	}
}

func (l *log) add(line control.Line) {
	line.Text = l.secrets.Replace(line.Text)
	l.mu.Lock()
	if line.Stderr && strings.TrimSpace(line.Text) != "" {
		// A progress bar redraws its line; only its last state is worth keeping.
		line.Text = line.Text[strings.LastIndexByte(line.Text, '\r')+1:]
		l.tail = append(l.tail[max(0, len(l.tail)+1-tailLines):], fmt.Sprintf("%.400s", line.Text))
	}
	before := l.size
	l.size += len(line.Text) + 1
	over := l.size > maxLog
	l.mu.Unlock()
	if before > maxLog {
		return
	} else if over {
		line = control.Line{Stderr: true, Text: fmt.Sprintf("the rest of this task's output is dropped: it is over %d MiB", maxLog>>20)}
	}
	select {
	case l.pending <- line:
	case <-l.task.ctx.Done():
	}
}

// ending returns the end of standard error, to follow an error's text. The
// task's process is gone.
func (l *log) ending() string {
	l.stderr.flush()
	if len(l.tail) == 0 {
		return ""
	}
	return "\n  " + strings.Join(l.tail, "\n  ")
}

// close returns once the scheduler has every line, or the task is stopped.
func (l *log) close() {
	l.stdout.flush()
	l.stderr.flush()
	close(l.pending)
	<-l.shipped
}

func (l *log) ship() {
	defer close(l.shipped)
	t := l.task
	batch := control.Logged{Ref: t.ref, Task: t.spec.ID}
	for line := range l.pending {
		batch.Offset, batch.Lines = batch.Offset+len(batch.Lines), []control.Line{line}
		for size := len(line.Text); size < maxBatch && len(batch.Lines) < maxPending && len(l.pending) > 0; size += len(line.Text) {
			line = <-l.pending
			batch.Lines = append(batch.Lines, line)
		}
		for t.ctx.Err() == nil {
			ctx, cancel := context.WithTimeout(t.ctx, lease.Period)
			_, err := control.Log.Call(ctx, t.w.Calls, t.scheduler, batch)
			cancel()
			if err == nil {
				break
			}
			wait.Sleep(t.ctx, time.Second/2)
		}
		if len(l.pending) < maxPending/2 {
			wait.Sleep(t.ctx, 10*time.Millisecond) // lets lines gather, which bounds the rate of calls
		}
	}
}
