package plugin

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
)

const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 30 * time.Second
)

// A child is a process plugin, kept running.
type child struct {
	spec   launcher.Spec
	log    *slog.Logger
	output *output
	greet  func(asker) error
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu      sync.Mutex
	session *session
	down    error // why there is no session
}

func startChild(ctx context.Context, spec launcher.Spec, log *slog.Logger, greet func(asker) error) (*child, error) {
	c := &child{spec: spec, log: log, output: newOutput(log), greet: greet}
	first, err := openSession(ctx, spec, c.output, greet)
	if err != nil {
		return nil, err
	}
	c.session = first
	life, cancel := context.WithCancel(context.Background())
	c.cancel = cancel
	c.wg.Go(func() { c.keepAlive(life, first) })
	return c, nil
}

func (c *child) keepAlive(ctx context.Context, s *session) {
	backoff := firstBackoff
	for {
		began := time.Now()
		stop := context.AfterFunc(ctx, s.process.Kill)
		err := s.wait()
		stop()
		if time.Since(began) > maxBackoff {
			backoff = firstBackoff
		}
		for ; err != nil; s, err = openSession(ctx, c.spec, c.output, c.greet) {
			c.set(nil, fmt.Errorf("it is being restarted, because %w", err))
			if ctx.Err() != nil {
				return
			}
			c.log.Warn("plugin process ended", "error", err, "restart_in", backoff)
			select {
			case <-time.After(backoff):
				backoff = min(2*backoff, maxBackoff)
			case <-ctx.Done():
				return
			}
		}
		c.set(s, nil)
	}
}

func (c *child) set(s *session, down error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.session, c.down = s, down
}

// whyDown returns nil while the process runs.
func (c *child) whyDown() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.down
}

// inBackground starts use on the session, or says why there is none.
func (c *child) inBackground(use func(*session)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.session; s != nil {
		c.wg.Go(func() { use(s) }) // keepAlive is still counted in wg while there is a session
	}
	return c.down
}

func (c *child) close() {
	c.cancel()
	c.wg.Wait()
}

// A line carries one plugin's calls to a child, one at a time. The plugin would
// make them queue in any case, and the wait would then count against its time
// limit, so that load alone could get it killed.
type line struct {
	child *child
	turn  chan struct{}
}

func (c *child) newLine() *line { return &line{c, make(chan struct{}, 1)} }

// Ask fails at once while the process is down. A call goes on after its caller
// has left, or a plugin that hangs would never be found out.
func (l *line) Ask(ctx context.Context, call []byte, timeout time.Duration) ([]byte, error) {
	select {
	case l.turn <- struct{}{}:
	case <-time.After(timeout):
		return nil, fmt.Errorf("it was busy for %v", timeout)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	var reply []byte
	var failure error
	done := make(chan struct{})
	if err := l.child.inBackground(func(s *session) {
		reply, failure = s.ask(call, timeout)
		<-l.turn
		close(done)
	}); err != nil {
		<-l.turn
		return nil, err
	}
	select {
	case <-done:
		return reply, failure
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
