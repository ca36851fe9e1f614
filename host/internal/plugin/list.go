package plugin

import (
	"cmp"
	"slices"
	"time"
)

// The states of a plugin.
const (
	Healthy = "ok"
	Failing = "failing" // its last call failed, or its process is down
	Broken  = "broken"  // it could not be loaded
	Stale   = "stale"   // its replacement could not be loaded, so it still serves
	Off     = "off"     // it waits for settings
	Standby = "standby" // another arbiter is in use
)

// Info is the state of one plugin. The counts are those of its serving version.
type Info struct {
	Name     string  `json:"name"`
	Kind     Kind    `json:"kind"`
	Runtime  string  `json:"runtime"`
	Stock    bool    `json:"stock"`
	Health   string  `json:"health"`
	Error    string  `json:"error,omitempty"`
	Calls    int64   `json:"calls"`
	Failures int64   `json:"failures"`
	Latency  float64 `json:"latency_seconds"` // the mean
}

// Unwell reports whether the plugin needs its operator's attention.
func (i Info) Unwell() bool { return i.Health == Failing || i.Health == Broken || i.Health == Stale }

// List describes the plugins of the kinds that the host needs, by kind and name.
func (s *Set) List() []Info {
	s.mu.RLock()
	defer s.mu.RUnlock()
	infos := []Info{}
	for k, p := range s.stock {
		if serving := s.serving[k]; s.needs(k.kind) && (serving == p || serving == nil && !s.installed(k)) {
			infos = append(infos, s.describe(p))
		}
	}
	for _, src := range s.sources {
		switch {
		case src.plugin != nil && s.needs(src.plugin.Kind):
			info := s.describe(src.plugin)
			if src.err != nil {
				info.Health, info.Error = Stale, src.err.Error()
			}
			infos = append(infos, info)
		case src.plugin == nil && src.err != nil:
			infos = append(infos, Info{Name: src.key.name, Kind: src.key.kind, Runtime: src.runtime, Health: Broken, Error: src.err.Error()})
		}
	}
	slices.SortStableFunc(infos, func(a, b Info) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name)) })
	return infos
}

func (s *Set) installed(k key) bool {
	for _, src := range s.sources {
		if src.plugin != nil && src.plugin.key == k {
			return true
		}
	}
	return false
}

func (s *Set) describe(p *plugin) Info {
	p.mu.Lock()
	defer p.mu.Unlock()
	info := Info{Name: p.Name, Kind: p.Kind, Runtime: p.Runtime, Stock: p.stock != nil, Health: Healthy, Calls: p.calls, Failures: p.fails}
	if p.calls > 0 {
		info.Latency = (p.busy / time.Duration(p.calls)).Seconds()
	}
	err := p.lastErr
	if l, ok := p.carrier.(*line); ok {
		err = cmp.Or(l.child.whyDown(), err)
	}
	switch {
	case p.carrier == nil:
		info.Health = Off
	case err != nil:
		info.Health, info.Error = Failing, err.Error()
	case p.Kind == Arbiter && p.Name != s.arbiter:
		info.Health = Standby
	}
	return info
}
