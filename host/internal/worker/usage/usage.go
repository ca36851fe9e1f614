// Package usage keeps the record of who has used a worker.
//
// The file is a header, and then a line of JSON each time that a lease is noted.
// The last line for a lease counts, and a torn one is skipped.
package usage

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

const (
	version = 1
	// maxEntries is years of ordinary use, in a few megabytes.
	maxEntries = 10_000
	week       = 7 * 24 * time.Hour
)

// An Entry is one lease.
type Entry struct {
	Lease         string        `json:"lease"`
	Scheduler     string        `json:"scheduler"`
	SchedulerName string        `json:"scheduler_name"`
	Via           string        `json:"via,omitempty"` // the host to which the scheduler handed the job, if any
	Job           string        `json:"job"`
	Name          string        `json:"name"` // the job's
	Role          sdk.Role      `json:"role"`
	Executor      string        `json:"executor"`
	Resources     sdk.Resources `json:"resources"`
	Price         float64       `json:"price"` // per hour
	Started       time.Time     `json:"started"`
	Seconds       float64       `json:"seconds"`
	EndedBecause  string        `json:"ended_because"` // empty while it runs
}

// Cost returns what the lease has come to.
func (e Entry) Cost() float64 { return e.Price * e.Seconds / 3600 }

// After returns how much of the lease lies after a time.
func (e Entry) After(t time.Time) time.Duration {
	length := time.Duration(e.Seconds * float64(time.Second))
	return max(min(length, e.Started.Add(length).Sub(t)), 0)
}

type header struct {
	Version int `json:"version"`
}

// A Record holds a worker's latest leases. It is safe for concurrent use.
type Record struct {
	path string

	mu      sync.Mutex
	entries []Entry // oldest first
	unsaved map[string]bool

	saving sync.Mutex // keeps a slow disk from holding up Note
	lines  int        // in the file; 0 if it must be written afresh
}

// Open reads the record at path, which need not exist.
func Open(path string) (*Record, error) {
	r := &Record{path: path, unsaved: map[string]bool{}}
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	places := map[string]int{}
	for line := range bytes.Lines(text) {
		var e struct {
			header
			Entry
		}
		if json.Unmarshal(line, &e) != nil {
			continue
		} else if e.Version > version {
			return nil, fmt.Errorf("%s has format %d, and this hypha reads format %d; use the hypha that wrote it", path, e.Version, version)
		} else if e.EndedBecause == "" {
			e.EndedBecause = "the host was killed"
		}
		if i, again := places[e.Lease]; again {
			r.entries[i] = e.Entry
		} else if e.Lease != "" {
			places[e.Lease], r.entries = len(r.entries), append(r.entries, e.Entry)
		}
	}
	r.entries = r.entries[max(len(r.entries)-maxEntries, 0):]
	return r, nil
}

// Note adds a lease, or brings it up to date. It is lasting after the next Save.
func (r *Record) Note(e Entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.unsaved[e.Lease] = true
	for i, old := range slices.Backward(r.entries) {
		if old.Lease == e.Lease {
			r.entries[i] = e
			return
		}
	}
	r.entries = append(r.entries[max(len(r.entries)+1-maxEntries, 0):], e)
}

// Save appends what has been noted, or rewrites a file that has grown too long.
func (r *Record) Save() (err error) {
	r.saving.Lock()
	defer r.saving.Unlock()
	afresh := r.lines == 0 || r.lines >= 2*maxEntries
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	if afresh {
		r.lines = 0
		_ = encoder.Encode(header{version})
	}
	r.mu.Lock()
	for _, e := range r.entries {
		if afresh || r.unsaved[e.Lease] {
			r.lines++
			_ = encoder.Encode(e) // its numbers are finite
		}
	}
	clear(r.unsaved)
	r.mu.Unlock()
	switch {
	case r.lines == 0 || text.Len() == 0:
	case afresh:
		if err = write(r.path+".new", os.O_TRUNC, text.Bytes()); err == nil {
			err = os.Rename(r.path+".new", r.path)
		}
	default:
		err = write(r.path, os.O_APPEND, text.Bytes())
	}
	if err != nil {
		r.lines = 0
	}
	return err
}

func write(path string, flag int, text []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flag, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	return errors.Join(err, f.Sync(), f.Close())
}

// Entries returns the leases, oldest first.
func (r *Record) Entries() []Entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]Entry{}, r.entries...)
}

// Use sums up the last week for each scheduler. Its day is that of now's zone.
func (r *Record) Use(now time.Time) map[string]sdk.Use {
	r.mu.Lock()
	defer r.mu.Unlock()
	midnight, weekAgo := time.Date(now.Year(), now.Month(), now.Day(), 0, 0, 0, 0, now.Location()), now.Add(-week)
	use := map[string]sdk.Use{}
	for _, e := range r.entries {
		if recent := e.After(weekAgo); recent > 0 {
			u := use[e.Scheduler]
			use[e.Scheduler] = sdk.Use{Today: u.Today + e.Resources.CPU*e.After(midnight).Hours(), Week: u.Week + e.Resources.CPU*recent.Hours()}
		}
	}
	return use
}
