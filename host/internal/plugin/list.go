package plugin

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/sdk"
)

// The states of a plugin.
const (
	Healthy = "ok"
	Failing = "failing" // its last call failed, or its process is down
	Broken  = "broken"  // it could not be loaded
	Stale   = "stale"   // its replacement could not be loaded, so it still serves
	Off     = "off"     // it waits for settings
	Standby = "standby" // it is an arbiter that is not in use
	Loading = "loading" // it is being started or compiled
	Ignored = "ignored" // it is not laid out as a plugin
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

	Version    string      `json:"version"`
	Checksum   string      `json:"checksum"`   // of its file; a stock plugin has none
	Rejections []Rejection `json:"rejections"` // the latest last
}

// maxRejections is enough to see why a rule bites.
const maxRejections = 10

// A Rejection is something that a validator or an arbiter has turned down.
type Rejection struct {
	Time   time.Time `json:"time"`
	What   string    `json:"what"`
	Reason string    `json:"reason"`
}

// reject notes one. A job that keeps asking takes only one place.
func (p *plugin) reject(what, reason string) {
	what = printable.Brief(what)
	p.mu.Lock()
	defer p.mu.Unlock()
	others := slices.DeleteFunc(p.rejections, func(r Rejection) bool { return r.What == what && r.Reason == reason })
	p.rejections = append(others[max(len(others)+1-maxRejections, 0):], Rejection{time.Now(), what, reason})
}

func describeRequest(r sdk.Request) string {
	return fmt.Sprintf("a %s for the job %.60q of %s", r.Role, r.Job, cmp.Or(r.SchedulerName, r.Scheduler))
}

func describeRecord(r *sdk.Record) string {
	switch {
	case r.Subject == sdk.SubjectRequest:
		return describeRequest(r.Request)
	case r.Subject == sdk.SubjectUpdate:
		return fmt.Sprintf("an update in round %d of the job %.60q", r.Update.Round, r.Update.Job)
	case r.Read:
		return fmt.Sprintf("a read of %.100q", r.Key)
	}
	return fmt.Sprintf("a write of %.100q", r.Key)
}

// Unwell reports whether the plugin needs its operator's attention.
func (i Info) Unwell() bool { return i.Health == Failing || i.Health == Broken || i.Health == Stale }

// List describes the plugins of the kinds that the host needs, by kind and name.
func (s *Set) List() []Info {
	infos := append([]Info{}, s.strays()...)
	s.mu.RLock()
	defer s.mu.RUnlock()
	sources := slices.Collect(maps.Values(s.sources))
	for k, src := range s.stock {
		if serving := s.serving[k]; serving == src.plugin || serving == nil && !s.installed(k) {
			sources = append(sources, src)
		}
	}
	for _, src := range sources {
		switch {
		case src.plugin != nil && s.needs(src.plugin.Kind):
			info := s.describe(src.plugin)
			if src.err != nil {
				info.Health, info.Error = Stale, src.err.Error()
			}
			infos = append(infos, info)
		case src.plugin == nil && src.err != nil:
			infos = append(infos, Info{Name: src.key.name, Kind: src.key.kind, Runtime: src.runtime, Health: Broken, Error: src.err.Error(), Rejections: []Rejection{}})
		}
	}
	for name, a := range s.loading {
		if s.sources[name] == nil {
			infos = append(infos, Info{Name: a.key.name, Kind: a.key.kind, Runtime: a.runtime, Health: Loading, Rejections: []Rejection{}})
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
	info.Version, info.Checksum, info.Rejections = p.Version, p.checksum, append([]Rejection{}, p.rejections...)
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
	case p.Kind == Arbiter && (p.Name != s.arbiter || s.arbiterErr != nil):
		info.Health = Standby
	}
	return info
}
