package plugin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
)

const (
	// scanEvery is how often the folder is read. A change is acted on once two
	// scans agree, so that a copy in progress is rarely tried. Scanning, unlike
	// change events, also sees through links and network file systems.
	scanEvery = 300 * time.Millisecond
	// validatorGrace covers the gap between an rm and a cp.
	validatorGrace = 5 * time.Second
)

// A source is one entry of the plugin folder.
type source struct {
	stamp   string         // of the files last tried
	table   map[string]any // the settings that they were tried with
	key     key            // as far as it is known
	runtime string
	plugin  *plugin   // the last version that loaded
	err     error     // why the last try failed
	missing time.Time // since when it has not been in the folder, if so
}

// An attempt loads one entry, beside the others.
type attempt struct {
	stamp   string
	key     key // as far as it is known beforehand
	runtime string
	cancel  context.CancelFunc
	done    chan struct{}
	result  *source
}

// loadFolder waits for whatever may be a validator. Other modules may go on
// compiling once the host's patience is over.
func (s *Set) loadFolder(ctx context.Context) error {
	if s.cfg.Dir == "" {
		return nil
	}
	stamps, err := s.scan()
	if errors.Is(err, fs.ErrNotExist) {
		s.cfg.Logger.Warn("the plugin folder does not exist; watching for it", "dir", s.cfg.Dir)
	} else if err != nil {
		return fmt.Errorf("reading the plugin folder: %w", err)
	}
	for _, stray := range s.strays() {
		s.cfg.Logger.Warn("not a plugin", "name", stray.Name, "why", stray.Error)
	}
	for name, stamp := range stamps {
		s.begin(name, stamp)
	}
	patience, cancel := context.WithTimeout(ctx, s.cfg.Patience)
	defer cancel()
	for _, name := range slices.Sorted(maps.Keys(stamps)) {
		a, waiting := s.loading[name], ctx
		if s.cfg.Patience > 0 && a.runtime == manifest.WASM && !mayValidate(a.key) {
			waiting = patience
		}
		select {
		case <-a.done:
		case <-waiting.Done():
			continue
		}
		src := s.finish(name)
		_, settings := errors.AsType[settingsError](src.err)
		switch {
		case src.err == nil:
		case settings:
			return src.err
		case !mayValidate(src.key):
			s.cfg.Logger.Error("plugin not loaded", "error", src.err)
		default:
			return fmt.Errorf("%w\nA host does not start without what may be one of its validators. Fix or remove %s", src.err, filepath.Join(s.cfg.Dir, name))
		}
	}
	return ctx.Err()
}

func mayValidate(k key) bool { return k.kind != Strategy && k.kind != Arbiter && k.kind != Executor }

// watch is the one goroutine that changes the set once it has loaded, so it
// reads without the lock.
func (s *Set) watch() {
	var before map[string]string
	for ticks := time.Tick(scanEvery); ; {
		select {
		case <-s.ctx.Done():
			return
		case <-ticks:
		}
		s.followSettings()
		now, err := s.scan()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			continue // a folder that cannot be read has not been emptied
		}
		s.reconcile(before, now)
		before = now
	}
}

// reconcile acts on the changes that two scans agree on. Removals come last, so
// that renaming a plugin's folder leaves no gap.
func (s *Set) reconcile(before, now map[string]string) {
	for name, src := range s.sources {
		if now[name] != "" {
			src.missing = time.Time{}
		} else if src.missing.IsZero() {
			src.missing = time.Now()
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.loading)) {
		select {
		case <-s.loading[name].done:
			s.announce(s.finish(name))
		default:
			if a := s.loading[name]; a.stamp != now[name] {
				a.cancel()
			}
		}
	}
	for name, stamp := range now {
		if stamp == before[name] && s.loading[name] == nil && s.outdated(name, stamp) {
			s.begin(name, stamp)
		}
	}
	for name, src := range s.sources {
		validates := src.plugin != nil && src.plugin.Kind == Validator
		switch {
		case now[name] != "" || before[name] != "":
		case !validates:
			s.cfg.Logger.Info("plugin removed", "name", src.key.name, "kind", src.key.kind)
			s.install(name, nil)
		case time.Since(src.missing) >= validatorGrace && !s.loadingOne(src.key):
			s.cfg.Logger.Warn("validator removed, so what it rejected is now let in", "name", src.key.name, "deleted_for", validatorGrace)
			s.install(name, nil)
		}
	}
}

func (s *Set) outdated(name, stamp string) bool {
	src := s.sources[name]
	return src == nil || src.stamp != stamp || !reflect.DeepEqual(src.table, s.cfg.Settings[src.key.name]) ||
		errors.Is(src.err, errTwin) && s.twin(name, src.key) == ""
}

// loadingOne reports whether some attempt may turn out to be that plugin.
func (s *Set) loadingOne(k key) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(s.loading)), func(a *attempt) bool { return a.key == k || a.key.kind == "" })
}

func (s *Set) announce(src *source) {
	switch {
	case src.err == nil:
		s.cfg.Logger.Info("plugin loaded", "name", src.key.name, "kind", src.key.kind)
	case errors.Is(src.err, context.Canceled):
	case src.plugin != nil:
		s.cfg.Logger.Error("plugin not replaced; the old version still serves, with its old settings", "error", src.err)
	default:
		s.cfg.Logger.Error("plugin not loaded", "error", src.err)
	}
}

// begin starts to load one entry of the folder.
func (s *Set) begin(name, stamp string) {
	path, settings := filepath.Join(s.cfg.Dir, name), s.cfg.Settings
	a := &attempt{stamp: stamp, key: key{name: nameOfFile(name)}, runtime: manifest.WASM, done: make(chan struct{})}
	if o := readOutline(path); o.Name != "" {
		a.key, a.runtime = key{Kind(printable.Brief(string(o.Kind))), printable.Brief(o.Name)}, printable.Brief(o.Runtime)
	} else if name == s.own.Entry {
		a.key = key{Arbiter, s.own.Name}
	} else if a.key.name == s.cfg.Arbiter {
		a.key.kind = Arbiter
	}
	var ctx context.Context
	ctx, a.cancel = context.WithCancel(s.ctx)
	s.change(func() { s.loading[name] = a })
	s.wg.Go(func() {
		defer close(a.done)
		defer a.cancel()
		src := &source{stamp: stamp, key: a.key, runtime: a.runtime}
		p, err := s.open(ctx, path, settings)
		if p != nil {
			src.key = p.key
		}
		if src.table, src.err, a.result = settings[src.key.name], err, src; err == nil {
			s.adopt(ctx, p)
			src.plugin = p
		} else if ctx.Err() != nil {
			src.stamp = "" // it has not had its try
		}
	})
}

var errTwin = errors.New("has the same kind and name; remove one of them")

// twin returns another entry that serves under k, and is not on its way out.
func (s *Set) twin(name string, k key) string {
	for other, src := range s.sources {
		if other != name && src.plugin != nil && src.plugin.key == k && src.missing.IsZero() {
			return other
		}
	}
	return ""
}

// finish installs what an attempt has loaded. If that failed, the entry's last
// version stays.
func (s *Set) finish(name string) *source {
	<-s.loading[name].done
	src := s.loading[name].result
	if other := s.twin(name, src.key); src.err == nil && other != "" {
		src.plugin.release()
		src.plugin, src.err = nil, fmt.Errorf("%s %w", filepath.Join(s.cfg.Dir, other), errTwin)
	}
	if src.err != nil {
		src.err = fmt.Errorf("plugin %q in %s: %w", src.key.name, filepath.Join(s.cfg.Dir, name), src.err)
		if old := s.sources[name]; old != nil {
			src.plugin = old.plugin
		}
	}
	s.install(name, src)
	for other, old := range s.sources {
		if src.err == nil && other != name && old.key == src.key && !old.missing.IsZero() {
			s.install(other, nil) // it was renamed
		}
	}
	return src
}

// install puts src, or nothing, in an entry's place.
func (s *Set) install(name string, src *source) {
	old := s.sources[name]
	s.change(func() {
		if s.sources[name] = src; src == nil {
			delete(s.sources, name)
		} else {
			delete(s.loading, name)
		}
	})
	if old != nil && old.plugin != nil && (src == nil || src.plugin != old.plugin) {
		old.plugin.release()
	}
}
