package plugin

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/launcher"
)

const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 30 * time.Second
	callsAtOnce  = 16
)

// A child is a process plugin, kept running.
type child struct {
	spec   launcher.Spec
	log    *slog.Logger
	output *output
	greet  func(asker) error
	slots  chan struct{}
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu      sync.Mutex
	session *session
	down    error // why there is no session
}

func startChild(ctx context.Context, spec launcher.Spec, log *slog.Logger, greet func(asker) error) (*child, error) {
	c := &child{spec: spec, log: log, output: newOutput(log), greet: greet, slots: make(chan struct{}, callsAtOnce)}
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

func (c *child) current() (*session, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.session, c.down
}

// Ask fails at once while the process is down. A call goes on after its caller
// has left, or a plugin that hangs would never be found out.
func (c *child) Ask(ctx context.Context, call []byte, timeout time.Duration) ([]byte, error) {
	select {
	case c.slots <- struct{}{}:
	case <-time.After(timeout):
		return nil, fmt.Errorf("it was busy for %v", timeout)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	var reply []byte
	var err error
	done := make(chan struct{})
	c.mu.Lock()
	if s := c.session; s == nil {
		err = c.down
		<-c.slots
		close(done)
	} else {
		// keepAlive is still counted in wg while there is a session.
		c.wg.Go(func() {
			reply, err = s.ask(call, timeout)
			<-c.slots
			close(done)
		})
	}
	c.mu.Unlock()
	select {
	case <-done:
		return reply, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *child) close() {
	c.cancel()
	c.wg.Wait()
}
