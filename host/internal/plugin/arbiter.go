package plugin

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
)

const (
	defaultArbiter = "profit"
	arbiterFile    = "arbiter.json"
)

// An ownArbiter is the one that the owner added, and that served without being
// named. It is remembered, since the stock one would lend to anyone in its place.
type ownArbiter struct {
	Name  string `json:"name"`
	Entry string `json:"entry"` // in the plugin folder
}

func (s *Set) recallArbiter() error {
	if s.cfg.StateDir == "" {
		return nil
	}
	if err := statefile.Read(filepath.Join(s.cfg.StateDir, arbiterFile), &s.own); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// chooseArbiter decides which arbiter is in use, or why none is. The caller holds mu.
func (s *Set) chooseArbiter() {
	added := map[string]string{} // their entries, by name
	for entry, a := range s.loading {
		if a.key.kind == Arbiter {
			added[a.key.name] = entry
		}
	}
	for entry, src := range s.sources {
		if p := src.plugin; p != nil && p.Kind == Arbiter && p.carrier != nil {
			added[p.Name] = entry
		} else if p == nil && src.key.kind == Arbiter {
			added[src.key.name] = entry
		}
	}
	names := slices.Collect(maps.Keys(added))
	name := cmp.Or(s.cfg.Arbiter, s.own.Name, cmp.Or(names...), defaultArbiter)
	entry := added[name]
	p := s.serving[key{Arbiter, name}]

	var err error
	switch {
	case s.cfg.Arbiter == "" && len(added) > 1:
		err = fmt.Errorf("there are several arbiters (%s); remove all but one, or name one with the key `arbiter`", list(names))
	case entry != "" && (p == nil || p.stock != nil):
		if err = errLoading(key{Arbiter, name}); s.sources[entry] != nil {
			err = cmp.Or(s.sources[entry].err, err)
		}
	case entry == "" && s.cfg.Arbiter == "" && s.own.Name != "":
		err = fmt.Errorf("its arbiter %q has been deleted; put it back, or name another with the key `arbiter`, such as %q", name, cmp.Or(cmp.Or(names...), defaultArbiter))
	case p == nil:
		err = s.whyMissing(key{Arbiter, name})
	case name != s.arbiter || s.arbiterErr != nil:
		err = s.whyOutdated(p, entry)
	}
	if s.cfg.Arbiter != "" {
		s.rememberArbiter(ownArbiter{})
	} else if err == nil && entry != "" {
		s.rememberArbiter(ownArbiter{name, entry})
	}
	s.arbiter, s.arbiterErr = name, err
}

// whyOutdated returns nil if p runs with the settings that the config has now. An
// arbiter that takes over must, or it would lend without the terms that came with its naming.
func (s *Set) whyOutdated(p *plugin, entry string) error {
	now, err := p.Settings(s.cfg.Settings[p.Name])
	if err != nil || bytes.Equal(now, p.settings) {
		return err
	}
	return cmp.Or(cmp.Or(s.sources[entry], s.stock[p.key]).err, errLoading(p.key))
}

func (s *Set) rememberArbiter(own ownArbiter) {
	if own == s.own {
		return
	}
	if s.own = own; s.cfg.StateDir != "" && !s.cfg.Rehearsal && s.needs(Arbiter) {
		if err := statefile.Write(filepath.Join(s.cfg.StateDir, arbiterFile), own); err != nil {
			s.cfg.Logger.Warn("cannot record which arbiter is in use", "error", err)
		}
	}
}

// NoArbiter says why the worker can make no offer, or returns nil.
func (s *Set) NoArbiter() error {
	p, err := s.acquire(Arbiter, "")
	if err != nil {
		return err
	}
	defer p.release()
	if l, ok := p.carrier.(*line); ok {
		if err := l.child.whyDown(); err != nil {
			return fmt.Errorf("%v is down: %w", p.key, err)
		}
	}
	return nil
}
