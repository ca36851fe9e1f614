package scheduler

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk"
)

const (
	maxJobLog    = 512 << 20
	maxLogPage   = 1 << 20
	maxUnwritten = 1 << 20
	maxLive      = 16 // lines, which must fit on a terminal
)

// The streams of a job's log.
const (
	Stdout = "stdout"
	Stderr = "stderr"
	Event  = "event" // from the scheduler
)

// An Entry is one line of a job's log.
type Entry struct {
	Time   time.Time `json:"time"`
	Stream string    `json:"stream"`
	PeerID string    `json:"peer_id,omitempty"`
	Name   string    `json:"name,omitempty"` // that peer's
	Role   sdk.Role  `json:"role,omitempty"`
	Text   string    `json:"text"`
	More   bool      `json:"more,omitempty"` // the line goes on in that task's next entry
	Live   bool      `json:"live,omitempty"` // the task is still redrawing it
}

// A Page is a part of a job's log, and the offset of the next.
type Page struct {
	Entries []Entry `json:"entries"`
	Next    int64   `json:"next"`
	Live    []Entry `json:"live,omitempty"` // which are in no page until they end
}

// A jobLog is a file of entries, one to a line. A job outlives a failure to
// write it.
type jobLog struct {
	path   string
	now    func() time.Time
	logger *slog.Logger

	mu   sync.Mutex
	file *os.File
	size int64
	live map[*crew.Participant][]Entry
	// unwritten is what a full disk has refused. It goes first at the next write.
	unwritten []byte
}

func (l *jobLog) note(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	l.logger.Info(text)
	l.append(Entry{Time: l.now(), Stream: Event, Text: text})
}

func (l *jobLog) output(m *crew.Participant, name string, lines []control.Line) {
	l.append(l.entries(m, name, lines, false)...)
}

// redraw replaces the lines that m's task has yet to end.
func (l *jobLog) redraw(m *crew.Participant, name string, lines []control.Line) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.live == nil {
		l.live = map[*crew.Participant][]Entry{}
	}
	l.live[m] = l.entries(m, name, lines[:min(len(lines), 2)], true)
}

// leave keeps those lines as they were when the task was stopped.
func (l *jobLog) leave(m *crew.Participant) {
	l.mu.Lock()
	last := l.live[m]
	delete(l.live, m)
	l.mu.Unlock()
	for _, e := range last {
		e.Live = false
		l.append(e)
	}
}

func (l *jobLog) liveEntries() []Entry {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := slices.Concat(slices.Collect(maps.Values(l.live))...)
	slices.SortFunc(all, func(a, b Entry) int {
		return strings.Compare(a.PeerID+string(a.Role)+a.Stream, b.PeerID+string(b.Role)+b.Stream)
	})
	return all[:min(len(all), maxLive)]
}

func (l *jobLog) entries(m *crew.Participant, name string, lines []control.Line, live bool) []Entry {
	entries := make([]Entry, len(lines))
	for i, line := range lines {
		entries[i] = Entry{l.now(), Stdout, m.Worker, name, m.Role, line.Text, line.More, live}
		if line.Stderr {
			entries[i].Stream = Stderr
		}
	}
	return entries
}

func (l *jobLog) append(entries ...Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var text bytes.Buffer
	if l.file == nil {
		f, err := os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return
		}
		l.file = f
		l.size, _ = f.Seek(0, io.SeekEnd)
		text.WriteByte('\n') // ends a line that a crash has torn
	}
	if l.size > maxJobLog {
		return
	}
	encoder := json.NewEncoder(&text)
	for _, e := range entries {
		_ = encoder.Encode(e)
	}
	if l.size += int64(text.Len()); l.size > maxJobLog {
		_ = encoder.Encode(Entry{Time: l.now(), Stream: Event, Text: fmt.Sprintf("the rest of the log is dropped: it is over %d MiB", maxJobLog>>20)})
	}
	if len(l.unwritten) < maxUnwritten {
		l.unwritten = append(l.unwritten, text.Bytes()...)
	}
	n, _ := l.file.Write(l.unwritten)
	l.unwritten = l.unwritten[n:]
}

func (l *jobLog) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		l.file.Close()
		l.file = nil
	}
}

// Logs returns a job's log from an offset on. It is empty at the end.
func (s *Scheduler) Logs(id string, offset int64) (Page, error) {
	page := Page{Entries: []Entry{}, Next: offset}
	j, err := s.find(id)
	if err != nil {
		return page, err
	}
	page.Live = j.log.liveEntries()
	f, err := os.Open(j.log.path)
	if errors.Is(err, fs.ErrNotExist) {
		return page, nil
	} else if err != nil {
		return page, err
	}
	defer f.Close()
	lines := bufio.NewReader(io.NewSectionReader(f, max(offset, 0), 1<<62))
	for page.Next-offset < maxLogPage {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			break // at the end, or at a line that is still being written
		}
		page.Next += int64(len(line))
		var e Entry
		if json.Unmarshal(line, &e) == nil {
			page.Entries = append(page.Entries, e)
		}
	}
	return page, nil
}
