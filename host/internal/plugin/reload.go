package plugin

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
)

// A settingsFile is what the set knows of the host's config file.
type settingsFile struct {
	seen, read string // its stamps at the last scan, and when it was last read
	err        error  // why that failed
}

// followSettings reads the config file again once it has changed, and two scans
// agree. The next reconcile then restarts the added plugins that it concerns.
func (s *Set) followSettings() {
	if s.cfg.Reread == nil {
		return
	}
	now := stamp(s.cfg.File)
	if settled := now == s.file.seen; !settled || now == s.file.read {
		s.file.seen = now
		return
	}
	s.file.read = now
	before := s.cfg.Settings
	arbiter, settings, err := s.cfg.Reread()
	s.change(func() {
		if s.file.err = err; err == nil {
			s.cfg.Arbiter, s.cfg.Settings = arbiter, settings
		}
	})
	if err != nil {
		s.cfg.Logger.Error("the config file is faulty, so the plugins keep their old settings", "error", err)
		return
	}
	for _, stock := range s.cfg.Stock {
		if name := peek(stock.Manifest).name; !reflect.DeepEqual(before[name], settings[name]) {
			s.reloadStock(stock)
		}
	}
}

// strayTables returns an error for each [plugin.NAME] that is for no plugin.
func (s *Set) strayTables() (errs []error) {
	known := map[string]bool{}
	for _, stock := range s.cfg.Stock {
		known[peek(stock.Manifest).name] = true
	}
	for _, src := range s.sources {
		known[src.key.name] = true
	}
	for _, a := range s.loading {
		known[a.key.name] = true
	}
	for _, name := range slices.Sorted(maps.Keys(s.cfg.Settings)) {
		// A missing arbiter stops the offers, and not the host.
		if !known[name] && name != s.arbiter {
			errs = append(errs, fmt.Errorf("the config has [plugin.%s], but there is no such plugin; there are %s", name, list(slices.Collect(maps.Keys(known)))))
		}
	}
	return errs
}

// Warnings lists what the operator has asked for, and is not getting.
func (s *Set) Warnings() (warnings []string) {
	if err := s.NoArbiter(); err != nil && s.needs(Arbiter) {
		warnings = append(warnings, "this worker makes no offers: "+err.Error())
	}
	for _, info := range s.List() {
		if info.Health == Stale {
			warnings = append(warnings, fmt.Sprintf("the %s %q serves as it was before its last change: %s", info.Kind, info.Name, info.Error))
		}
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.file.err != nil {
		warnings = append(warnings, "the plugins keep their old settings: "+s.file.err.Error())
	}
	for _, err := range s.strayTables() {
		warnings = append(warnings, err.Error())
	}
	return warnings
}
