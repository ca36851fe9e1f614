package worker

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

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
	// A line that is being redrawn is sent as often as a follower looks, and no wider than a terminal.
	redrawEvery, maxLive = 200 * time.Millisecond, 400
)

// A log ships a task's output to its scheduler, line by line and in order.
type log struct {
	task           *task
	stdout, stderr *stream
	secrets        *strings.Replacer
	pending        chan control.Line
	redrawn        wait.Bell
	shipped        chan struct{}
	open           context.Context // ends once no more lines can come
	end            context.CancelFunc

	mu   sync.Mutex
	live map[bool]string // by whether it is of standard error
	size int
	tail []string // the end of standard error
}

func newLog(t *task, secrets *strings.Replacer) *log {
	l := &log{task: t, secrets: secrets, pending: make(chan control.Line, maxPending), shipped: make(chan struct{})}
	l.live, l.redrawn = map[bool]string{}, wait.NewBell()
	l.open, l.end = context.WithCancel(t.ctx)
	l.stdout, l.stderr = l.stream(false), l.stream(true)
	go l.ship()
	return l
}

func (l *log) stream(stderr bool) *stream {
	return &stream{
		line: func(text string, more bool) { l.add(control.Line{Stderr: stderr, Text: text, More: more}) },
		live: func(text string) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.live[stderr] = text
			l.redrawn.Ring()
		},
	}
}

func (l *log) liveLines() (lines []control.Line) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, stderr := range []bool{false, true} {
		if text := l.live[stderr]; text != "" {
			lines = append(lines, control.Line{Stderr: stderr, Text: fmt.Sprintf("%.*s", maxLive, l.secrets.Replace(text))})
		}
	}
	return lines
}

func (l *log) add(line control.Line) {
	line.Text = l.secrets.Replace(line.Text)
	l.mu.Lock()
	if line.Stderr && strings.TrimSpace(line.Text) != "" {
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
	l.end()
	<-l.shipped
}

func (l *log) ship() {
	defer close(l.shipped)
	t := l.task
	batch := control.Logged{Ref: t.ref, Task: t.spec.ID}
	var redraw <-chan time.Time
	for {
		batch.Offset, batch.Lines = batch.Offset+len(batch.Lines), nil
		redrawn := l.redrawn
		if redraw != nil {
			redrawn = nil // until then
		}
		select {
		case <-redrawn:
			redraw = time.After(redrawEvery)
			continue
		case <-redraw:
			redraw = nil
		case line, open := <-l.pending:
			if !open {
				return
			}
			batch.Lines = append(batch.Lines, line)
			for size := len(line.Text); size < maxBatch && len(batch.Lines) < maxPending && len(l.pending) > 0; size += len(line.Text) {
				line = <-l.pending
				batch.Lines = append(batch.Lines, line)
			}
		}
		for batch.Live = l.liveLines(); t.ctx.Err() == nil; {
			ctx, cancel := context.WithTimeout(t.ctx, lease.Period)
			_, err := control.Log.Call(ctx, t.w.Calls, t.scheduler, batch)
			cancel()
			if err == nil {
				break
			}
			wait.Sleep(t.ctx, time.Second/2)
		}
		if len(l.pending) < maxPending/2 {
			wait.Sleep(l.open, 10*time.Millisecond) // lets lines gather, which bounds the rate of calls
		}
	}
}
