package launcher

import (
	"io"
	"slices"
	"sync"
	"time"
)

// spareLife is short, since beside a longer task a start costs next to nothing.
const spareLife = 5 * time.Second

// A spare is a supervisor that gets ready while one task of a series runs, for the
// next. Like any other, it runs one program, in a cgroup of its own.
type spare struct {
	*Process
	frame          frame
	stdout, stderr outlet
	expiry         *time.Timer
}

// addSpare needs l.mu.
func (l *Launcher) addSpare(f frame) {
	s := &spare{frame: f}
	var err error
	if s.Process, err = l.standBy(f, &s.stdout, &s.stderr); err == nil { // else the next task tells of it
		s.expiry = time.AfterFunc(spareLife, s.Kill)
		l.spares = append(l.spares, s)
	}
}

// takeSpare returns nil if none fits. It needs l.mu.
func (l *Launcher) takeSpare(f frame, spec Spec) *Process {
	for i, s := range l.spares {
		if spec.Series && s.frame == f && s.expiry.Stop() {
			l.spares = slices.Delete(l.spares, i, i+1)
			s.stdout.connect(spec.Stdout)
			s.stderr.connect(spec.Stderr)
			return s.Process
		}
	}
	return nil
}

// An outlet holds what is written to it until it is told where that goes.
type outlet struct {
	mu    sync.Mutex
	to    io.Writer
	early []byte // only a supervisor's own remarks
}

func (o *outlet) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.to == nil {
		o.early = append(o.early, p...)
		return len(p), nil
	}
	return o.to.Write(p)
}

func (o *outlet) connect(to io.Writer) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.to = to; to == nil {
		o.to = io.Discard
	} else if len(o.early) > 0 {
		_, _ = to.Write(o.early) // the next write meets the same error
	}
}
