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
	"time"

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
	Version  string                    // that of the stock plugins
	Logger   *slog.Logger

	// StateDir, if set, remembers across restarts that the owner had added an
	// arbiter. A Rehearsal only reads it.
	StateDir  string
	Rehearsal bool
	// Reread, if set, returns Arbiter and Settings anew whenever File has changed.
	File   string
	Reread func() (arbiter string, settings map[string]map[string]any, err error)
	// Patience is how long Load waits for modules that are no validators. 0 is until they load.
	Patience time.Duration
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

	mu         sync.RWMutex // also guards cfg.Arbiter and cfg.Settings
	stock      map[key]*source
	sources    map[string]*source  // by name in cfg.Dir
	loading    map[string]*attempt // likewise
	serving    map[key]*plugin
	validators map[sdk.Subject][]*plugin // in the order of asking
	arbiter    string
	arbiterErr error // why that may not be asked
	own        ownArbiter
	file       settingsFile
}

// Load starts the plugins. It fails rather than go without a validator or a
// setting. Other broken plugins are logged and listed.
func Load(ctx context.Context, cfg Config) (*Set, error) {
	s := newSet(cfg)
	if err := s.load(ctx); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if err := s.NoArbiter(); err != nil && s.needs(Arbiter) {
		s.cfg.Logger.Error("this worker makes no offers", "error", err)
	}
	if (cfg.Dir != "" || cfg.Reread != nil) && !cfg.InProcess {
		s.wg.Go(s.watch)
	}
	return s, nil
}

func newSet(cfg Config) *Set {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	s := &Set{cfg: cfg, store: store{cache: cfg.CacheDir}, stock: map[key]*source{}, sources: map[string]*source{}, loading: map[string]*attempt{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

func (s *Set) load(ctx context.Context) error {
	if err := s.recallArbiter(); err != nil {
		return err
	}
	if err := s.loadStock(ctx); err != nil {
		return err
	}
	if err := s.loadFolder(ctx); err != nil {
		return err
	}
	return cmp.Or(s.strayTables()...)
}

func (s *Set) needs(kind Kind) bool { return kind == Validator || slices.Contains(s.cfg.Kinds, kind) }

// change makes an edit, and decides which versions serve from now on.
func (s *Set) change(edit func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit()
	s.serving = map[key]*plugin{}
	// An added plugin replaces a stock one, and a renamed one its former self.
	sources := slices.SortedFunc(maps.Values(s.sources), func(a, b *source) int { return b.missing.Compare(a.missing) })
	for _, src := range append(slices.Collect(maps.Values(s.stock)), sources...) {
		if p := src.plugin; p != nil && p.carrier != nil {
			s.serving[p.key] = p
		}
	}
	s.chooseArbiter()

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
// An arbiter needs no name: it is the one in use.
func (s *Set) acquire(kind Kind, name string) (*plugin, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if kind == Arbiter && s.arbiterErr != nil {
		return nil, s.arbiterErr
	} else if kind == Arbiter {
		name = s.arbiter
	}
	p := s.serving[key{kind, name}]
	if p == nil {
		return nil, s.whyMissing(key{kind, name})
	}
	p.users.Add(1)
	return p, nil
}

func errLoading(k key) error { return fmt.Errorf("the %v is still being loaded", k) }

func (s *Set) whyMissing(k key) error {
	for _, src := range s.sources {
		if src.key == k && src.err != nil {
			return src.err
		}
	}
	for _, a := range s.loading {
		if a.key == k {
			return errLoading(k)
		}
	}
	var names []string
	for other := range s.serving {
		if other.kind == k.kind {
			names = append(names, other.name)
		}
	}
	return fmt.Errorf("this host has no %v; it has %s", k, list(names))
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
