package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// probeEvery is how soon an executor's lost device is withdrawn.
const probeEvery = 10 * time.Second

// A carrier takes an encoded Call to a plugin and brings back its Reply. The
// timeout bounds the wait for a turn, and then the call.
type carrier interface {
	Ask(ctx context.Context, call []byte, timeout time.Duration) ([]byte, error)
}

// A plugin is one version of a plugin.
type plugin struct {
	*manifest.Manifest
	key      key
	settings []byte
	checksum string      // of its file, once that has been read
	carrier  carrier     // nil while it is off
	stock    *sdk.Plugin // nil for the operator's
	program  string      // a private copy of its file, where tasks need one
	cleanup  []func()

	users   atomic.Int64 // calls and tasks, and one more while it is current
	retired chan struct{}

	mu           sync.Mutex
	calls, fails int64
	busy         time.Duration
	lastErr      error
	rejections   []Rejection       // the latest last
	abilities    []string          // the optional calls that it answers
	capabilities *sdk.Capabilities // nil until an executor has first answered
}

// newPlugin returns a plugin that is not started, and whether it should be. It
// returns one even with an error, which tells who has the faulty settings.
func (s *Set) newPlugin(m *manifest.Manifest, settings map[string]map[string]any) (p *plugin, wanted bool, err error) {
	p = &plugin{Manifest: m, key: keyOf(m), retired: make(chan struct{})}
	p.users.Store(1)
	table, configured := settings[m.Name]
	wanted = s.needs(m.Kind) && (configured || !m.OffUntilConfigured)
	if configured || wanted {
		if p.settings, err = m.Settings(table); err != nil {
			return p, false, settingsError{err}
		}
	}
	return p, wanted, nil
}

// A settingsError is the operator's to fix, so a host does not start with one.
type settingsError struct{ error }

func (p *plugin) release() {
	if p.users.Add(-1) == 0 {
		close(p.retired)
	}
}

func (p *plugin) close() {
	for _, f := range slices.Backward(p.cleanup) {
		f()
	}
}

// adopt makes the set the owner of a started plugin.
func (s *Set) adopt(ctx context.Context, p *plugin) {
	executor := p.Kind == Executor && p.carrier != nil
	if executor {
		s.refresh(ctx, p)
	}
	s.wg.Go(func() {
		defer p.close()
		var probes <-chan time.Time
		if executor {
			probes = time.Tick(probeEvery)
		}
		for {
			select {
			case <-probes:
				s.refresh(s.ctx, p)
			case <-p.retired:
				return
			case <-s.ctx.Done():
				return
			}
		}
	})
}

// An asker makes one call to a new instance of a plugin.
type asker = func(call []byte) ([]byte, error)

// greet checks that an instance is what its manifest says, and configures it.
func (p *plugin) greet(ask asker) error {
	reply, err := p.exchange(ask, describeCall())
	if err != nil {
		return err
	}
	if kinds := reply.GetDescription().GetKinds(); !slices.Contains(kinds, string(p.Kind)) {
		return fmt.Errorf("its manifest says %s, but it implements %s; check its methods against the SDK's interface", p.Kind, printable.Brief(list(kinds)))
	}
	p.mu.Lock()
	p.abilities = reply.GetDescription().GetAbilities()
	p.mu.Unlock()
	_, err = p.exchange(ask, &wire.Call{Question: &wire.Call_Configure{Configure: &wire.Configure{Settings: p.settings}}})
	if _, refused := errors.AsType[refusal](err); refused {
		return settingsError{fmt.Errorf("plugin.%s: %w", p.Name, err)}
	}
	return err
}

func describeCall() *wire.Call {
	return &wire.Call{Question: &wire.Call_Describe{Describe: &wire.Describe{}}}
}

func (p *plugin) exchange(ask asker, call *wire.Call) (*wire.Reply, error) {
	if p.stock != nil {
		call.Plugin = p.key.address()
	}
	data, err := call.MarshalVT()
	if err != nil {
		return nil, err
	}
	if len(data) > wire.MaxCall {
		return nil, fmt.Errorf("the call is %d bytes; the limit is %d", len(data), wire.MaxCall)
	}
	if data, err = ask(data); err != nil {
		return nil, err
	}
	return decodeReply(data)
}

// call asks the plugin, has read check the reply, and keeps count.
func call[T any](ctx context.Context, p *plugin, c *wire.Call, read func(*wire.Reply) (T, error)) (answer T, err error) {
	began := time.Now()
	reply, err := p.exchange(func(data []byte) ([]byte, error) { return p.carrier.Ask(ctx, data, p.Timeout) }, c)
	if err == nil {
		answer, err = read(reply)
	}
	if err != nil && ctx.Err() != nil {
		err = ctx.Err() // the caller left, which is no fault of the plugin
	} else {
		p.count(time.Since(began), err)
	}
	if err != nil {
		var none T
		return none, fmt.Errorf("%v is %w: %w", p.key, ErrUnavailable, err)
	}
	return answer, nil
}

func (p *plugin) count(took time.Duration, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls++
	p.busy += took
	if p.lastErr = err; err != nil {
		p.fails++
	}
}
