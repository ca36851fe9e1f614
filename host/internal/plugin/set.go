// Package plugin loads a host's plugins, keeps them alive and current, and
// puts the host's questions to them. Whatever a plugin does, a call returns
// in bounded time, with an answer of the right shape or an error.
package plugin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
)

// A Kind is which of the SDK's interfaces a plugin implements.
type Kind = manifest.Kind

// The kinds of plugin.
const (
	Strategy  = manifest.Strategy
	Arbiter   = manifest.Arbiter
	Validator = manifest.Validator
	Executor  = manifest.Executor
)

const defaultArbiter = "profit"

// ErrUnavailable marks a call that a plugin failed to answer. It says nothing
// against the thing that was asked about.
var ErrUnavailable = errors.New("unavailable")

// Config says which plugins a host has.
type Config struct {
	Dir      string // the operator's plugins; may be empty
	CacheDir string // for compiled modules and copies of programs; may be empty
	Stock    []sdk.Plugin

	// InProcess serves Stock in this process, and reads Dir only once. With no
	// Dir there is then no child, socket or file.
	InProcess bool

	Kinds    []Kind // what the host's roles need; validators are always loaded
	Arbiter  string
	Settings map[string]map[string]any // by plugin name
	Logger   *slog.Logger
}

// A key identifies a plugin across its versions.
type key struct {
	kind Kind
	name string
}

func keyOf(m *manifest.Manifest) key { return key{m.Kind, m.Name} }

func (k key) String() string { return fmt.Sprintf("%s %q", k.kind, k.name) }

// address is how a call names a plugin to a process that serves several.
func (k key) address() string { return string(k.kind) + "/" + k.name }

// A Set is the plugins of one host. It is safe for concurrent use.
type Set struct {
	cfg    Config
	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	wg     sync.WaitGroup
	store  store
	stock  map[key]*plugin // fixed by Load

	mu         sync.RWMutex
	sources    map[string]*source // by name in cfg.Dir
	serving    map[key]*plugin
	validators map[sdk.Subject][]*plugin // in the order of asking
	arbiter    string
}

// Load starts the plugins. It fails rather than go without a validator, the
// arbiter that was named, or a setting. Other broken plugins are logged and listed.
func Load(ctx context.Context, cfg Config) (*Set, error) {
	s := newSet(cfg)
	if err := s.load(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if cfg.Dir != "" && !cfg.InProcess {
		s.wg.Go(s.watch)
	}
	return s, nil
}

func newSet(cfg Config) *Set {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	s := &Set{cfg: cfg, store: store{cache: cfg.CacheDir}, stock: map[key]*plugin{}, sources: map[string]*source{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

func (s *Set) load(ctx context.Context) error {
	if err := s.loadStock(ctx); err != nil {
		return err
	}
	if err := s.loadFolder(ctx); err != nil {
		return err
	}
	s.publish()
	known := map[string]bool{}
	for k := range s.stock {
		known[k.name] = true
	}
	for _, src := range s.sources {
		known[src.key.name] = true
	}
	for name := range s.cfg.Settings {
		if !known[name] {
			return fmt.Errorf("the config has [plugin.%s], but there is no such plugin; there are %s", name, list(slices.Collect(maps.Keys(known))))
		}
	}
	if s.cfg.Arbiter != "" && s.needs(Arbiter) {
		p, err := s.acquire(Arbiter, s.cfg.Arbiter)
		if err != nil {
			return err
		}
		p.release()
	}
	return nil
}

func (s *Set) needs(kind Kind) bool { return kind == Validator || slices.Contains(s.cfg.Kinds, kind) }

// publish decides which versions serve from now on.
func (s *Set) publish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.serving = map[key]*plugin{}
	for k, p := range s.stock {
		if p.carrier != nil {
			s.serving[k] = p
		}
	}
	var added []string
	for _, src := range s.sources {
		if p := src.plugin; p != nil && p.carrier != nil {
			s.serving[p.key] = p
			if p.Kind == Arbiter && s.stock[p.key] == nil {
				added = append(added, p.Name)
			}
		}
	}

	s.arbiter = cmp.Or(s.cfg.Arbiter, defaultArbiter)
	if s.cfg.Arbiter == "" && len(added) == 1 {
		s.arbiter = added[0]
	} else if s.cfg.Arbiter == "" && len(added) > 1 {
		s.cfg.Logger.Warn("several arbiters were added, so none is used; name one with --arbiter", "added", list(added), "using", s.arbiter)
	}

	s.validators = map[sdk.Subject][]*plugin{}
	byPriority := slices.SortedFunc(maps.Values(s.serving), func(a, b *plugin) int {
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.Name, b.Name))
	})
	for _, p := range byPriority {
		for _, subject := range p.Subjects {
			s.validators[subject] = append(s.validators[subject], p)
		}
	}
}

// acquire returns the serving version of a plugin, which the caller releases.
// An arbiter without a name is the one in use.
func (s *Set) acquire(kind Kind, name string) (*plugin, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if kind == Arbiter {
		name = cmp.Or(name, s.arbiter)
	}
	k := key{kind, name}
	if p := s.serving[k]; p != nil {
		p.users.Add(1)
		return p, nil
	}
	for _, src := range s.sources {
		if src.key == k && src.err != nil {
			return nil, src.err
		}
	}
	var names []string
	for other := range s.serving {
		if other.kind == kind {
			names = append(names, other.name)
		}
	}
	return nil, fmt.Errorf("this host has no %v; it has %s", k, list(names))
}

// Close stops the plugins and waits for them. It does not stop tasks.
func (s *Set) Close() error {
	s.cancel()
	s.wg.Wait()
	return s.store.close()
}

func list(names []string) string {
	slices.Sort(names)
	return cmp.Or(strings.Join(names, ", "), "none")
}
