// Package launcher starts the programs that a host must be able to end: tasks
// and process plugins.
//
// Each program runs under a supervisor, which is this binary started again.
// The supervisor adopts the program's orphans, enforces its limits, and holds
// a pipe from the host. When that pipe closes, however the host ended, it
// kills the whole tree.
package launcher

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
)

// Config says what every task of a host is held to.
type Config struct {
	Hide   []string // never readable, even under a path that a Spec lists
	Disk   int64    // bytes in a task's work folder; 0 for no cap
	Logger *slog.Logger
}

// A Spec is a program to start.
type Spec struct {
	Path           string // empty for this binary
	Args           []string
	Env            []string // all of it
	Dir            string   // the current folder, and all that a confined program may write to
	Stdout, Stderr io.Writer

	CPU     float64       // cores; 0 for no limit
	Memory  int64         // bytes; 0 for no limit
	Grace   time.Duration // from SIGTERM to SIGKILL; 0 for five seconds
	Scratch string        // a folder to remove once the tree is gone

	Confine   bool     // applies the disk cap and Landlock, with the fields below
	ReadPaths []string // readable besides the system's folders, apart from what is hidden
	Granted   []string // readable even where hidden
	GPU       bool     // opens the accelerators' device files

	// InPlace lets this binary be confined after its packages have started, where
	// the kernel can do that, which saves a start. They then do not see Env.
	InPlace bool
	// Series says that another like it may soon follow. Stdout and Stderr are
	// then written to side by side, and for as long as it runs.
	Series bool
}

// A Launcher starts tasks with the strongest limits that the machine allows.
type Launcher struct {
	hide    []string
	disk    int64
	cgroups *cgroups // nil where the host may not make any

	mu      sync.Mutex
	running map[*Process]struct{} // nil once closed
	spares  []*spare              // which are among those
}

// New finds out what the machine can enforce.
func New(c Config) (*Launcher, error) {
	l := &Launcher{disk: c.Disk, running: map[*Process]struct{}{}}
	for _, path := range c.Hide {
		path, err := filepath.Abs(path)
		if err != nil {
			return nil, err
		}
		l.hide = append(l.hide, path)
	}
	var err error
	if l.cgroups, err = findCgroups(); err != nil && c.Logger != nil {
		c.Logger.Debug("tasks are limited without cgroups", "reason", err)
	}
	if v := landlockVersion(); v == 1 && c.Logger != nil {
		c.Logger.Warn("tasks cannot move files between folders on this kernel", "limits", describeLandlock(v))
	}
	if err := shieldHost(); err != nil {
		return nil, fmt.Errorf("hiding the host's memory from tasks: %w", err)
	}
	return l, nil
}

// Describe says which limits and confinement are in force.
func (l *Launcher) Describe() string {
	parts := []string{"memory by polling, CPU by lower priority (no usable cgroups)"}
	if l.cgroups != nil {
		parts[0] = fmt.Sprintf("memory and CPU by cgroups v%d", l.cgroups.Version)
	}
	parts = append(parts, describeLandlock(landlockVersion()))
	if l.disk > 0 {
		parts = append(parts, "disk capped at "+humanize.IBytes(uint64(l.disk)))
	}
	return strings.Join(parts, "; ")
}

func describeLandlock(version int) string {
	switch version {
	case 0:
		return "files not confined (no Landlock)"
	case 1:
		return `files by Landlock v1, under which Triton and uv fail with "Invalid cross-device link" (to run those, use Linux 5.19 or later)`
	}
	return fmt.Sprintf("files by Landlock v%d", version)
}

// Start runs a task.
func (l *Launcher) Start(s Spec) (*Process, error) {
	o := newOrder(s)
	if s.CPU > 0 || s.Memory > 0 {
		o.Frame.Cgroups = l.cgroups
	}
	if s.Confine {
		o.Disk, o.Frame.Confined, o.Frame.GPU = l.disk, true, s.GPU
		o.Frame.InPlace = s.InPlace && s.Path == "" && confinesAllThreads()
		o.Confinement = &confinement{Write: s.Dir, Read: s.ReadPaths, Granted: s.Granted, Hide: l.hide, GPU: s.GPU}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running == nil {
		return nil, errClosed
	}
	p := l.takeSpare(o.Frame, s)
	if p == nil {
		var err error
		if p, err = l.standBy(o.Frame, s.Stdout, s.Stderr); err != nil {
			return nil, err
		}
	}
	if s.Confine {
		o.Env, o.TempLink = shortenTempDir(o.Env)
	}
	if p.begin(o) != nil {
		_ = os.Remove(o.TempLink) // there may be none
	} else if s.Series {
		l.addSpare(o.Frame)
	}
	return p, nil
}

// standBy needs l.mu.
func (l *Launcher) standBy(f frame, stdout, stderr io.Writer) (*Process, error) {
	p, err := standBy(f, stdout, stderr, l.forget)
	if err == nil {
		l.running[p] = struct{}{}
	}
	return p, err
}

func (l *Launcher) forget(p *Process) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.running, p)
	l.spares = slices.DeleteFunc(l.spares, func(s *spare) bool { return s.Process == p })
}

// Close kills the tasks that still run, and waits until they are gone.
func (l *Launcher) Close() error {
	l.mu.Lock()
	running := l.running
	l.running = nil
	l.mu.Unlock()
	for p := range running {
		p.Kill()
	}
	for p := range running {
		<-p.done
	}
	return nil
}

// Start runs a program that the operator trusts, such as a plugin. It is not
// confined, and its memory limit is kept by polling.
func Start(s Spec) (*Process, error) {
	o := newOrder(s)
	p, err := standBy(o.Frame, s.Stdout, s.Stderr, func(*Process) {})
	if err == nil {
		_ = p.begin(o) // Wait tells of a lost supervisor
	}
	return p, err
}
