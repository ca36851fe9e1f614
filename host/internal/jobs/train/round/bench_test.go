package round

import (
	"bytes"
	"encoding/json"
	"fmt"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A fleet plays rounds of about two seconds, on a clock of its own, and times
// all that a scheduler would do in them: reading reports, ticking, planning with
// the stock strategy, and writing orders and a checkpoint each round.
type fleet struct {
	*rig
	seats []*seat
	// Like a scheduler, it visits only the participants that have news or are owed some.
	heard, owed []*seat
	byID        map[string]*seat
	spent       time.Duration
	rounds      int
	traffic     int // bytes of orders and reports
}

type seat struct {
	*puppet
	order             *bridge.Order
	stale             bool
	orderAt, reportAt time.Time
	report            []byte
}

func newFleet(b *testing.B, trainers, sliceCount int) *fleet {
	cfg := testConfig()
	cfg.SamplesPerRound, cfg.Epochs, cfg.Slices = 400*int64(trainers), 1, make([]Slice, sliceCount)
	for i := range cfg.Slices {
		cfg.Slices[i] = Slice{Rows: 1000, Blob: bridge.Blob{Digest: fmt.Sprintf("%064d", i), Size: 1e6}}
	}
	ids := make([]string, trainers)
	for i := range ids {
		ids[i] = fmt.Sprintf("t%051d", i)
	}
	f := &fleet{rig: newRig(b, cfg, nil, ids...), byID: map[string]*seat{}}
	for i, id := range append(ids, "x0") {
		s := &seat{puppet: f.puppets[id], stale: true, reportAt: f.now.Add(time.Duration(i%5) * 10 * time.Millisecond)}
		s.Rate = float64(100 * (1 + i%3))
		f.seats, f.owed, f.byID[id] = append(f.seats, s), append(f.owed, s), s
	}
	return f
}

// meanRound plays rounds, and returns the scheduler's seconds for each.
func (f *fleet) meanRound(rounds int) float64 {
	f.spent = 0
	for range rounds {
		f.round()
	}
	return f.spent.Seconds() / float64(rounds)
}

func (f *fleet) meanTraffic() float64 { return float64(f.traffic) / float64(f.rounds) }

func (f *fleet) round() {
	f.rounds++
	for step, version := 0, f.Run.schedule.version; f.Run.schedule.version == version; step++ {
		f.now = f.now.Add(10 * time.Millisecond)
		for _, s := range f.seats {
			if s.speak(f.now) {
				f.heard = append(f.heard, s)
			}
		}
		began := f.cpuTime()
		f.schedule(step%5 == 0)
		f.spent += f.cpuTime() - began
	}
}

// cpuTime is not stretched by whatever else the machine is doing.
func (f *fleet) cpuTime() time.Duration {
	var usage syscall.Rusage
	f.must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// speak reports whether the task has news. One that waits says nothing.
func (s *seat) speak(now time.Time) bool {
	if s.order == nil || now.Before(s.reportAt) {
		return false
	}
	last := s.report
	if s.order.Trainer != nil {
		s.report, _ = json.Marshal(s.train(*s.order, int64(s.Rate/20)))
	} else {
		s.report, _ = json.Marshal(s.aggregate(*s.order))
	}
	s.reportAt = now.Add(max(50*time.Millisecond, control.Pause(len(s.report))))
	return !bytes.Equal(s.report, last)
}

func (f *fleet) schedule(tick bool) {
	for _, s := range f.heard {
		var report bridge.Report
		f.must(json.Unmarshal(s.report, &report))
		f.Report(s.id, report, f.now)
		f.carryOut()
		f.traffic += len(s.report)
	}
	f.heard = f.heard[:0]
	if tick {
		f.Tick(f.now)
		f.carryOut()
	}
	f.owed = slices.DeleteFunc(f.owed, func(s *seat) bool {
		if !f.now.Before(s.orderAt) {
			s.order, s.stale = new(f.Order(s.id)), false
			text, err := json.Marshal(s.order)
			f.must(err)
			f.traffic, s.orderAt = f.traffic+len(text), f.now.Add(control.Pause(len(text)))
		}
		return !s.stale
	})
}

func (f *fleet) carryOut() {
	e := f.Effects()
	for _, id := range e.Ordered {
		if s := f.byID[id]; !s.stale {
			s.stale, f.owed = true, append(f.owed, s)
		}
	}
	for _, plan := range e.Plans {
		shares, err := cheapest.Plugin().New().(sdk.Strategy).Share(plan.Round)
		f.must(err)
		f.must(f.Planned(plan, shares, f.now))
	}
	for _, j := range e.Judgements {
		f.Judged(j.Delta, nil, false, f.now)
	}
	if e.Commit != nil {
		_, err := json.Marshal(e.Commit)
		f.Committed(e.Commit, err, f.now)
	}
	if len(e.Plans)+len(e.Judgements) > 0 || e.Commit != nil {
		f.carryOut()
	}
}

func (f *fleet) must(err error) {
	if err != nil {
		f.t.Fatalf("%v", err)
	}
}

func liveBytes() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the first only moves pooled buffers aside
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// BenchmarkScaling multiplies the trainers, the slices and both by ten. Growth
// no faster than their sum is a ratio of at most 10.
func BenchmarkScaling(b *testing.B) {
	sizes := []struct {
		name             string
		trainers, slices int
	}{{"base", 100, 10_000}, {"trainers", 1000, 10_000}, {"slices", 100, 100_000}, {"both", 1000, 100_000}}
	for b.Loop() {
		var fleets []*fleet
		for _, size := range sizes {
			fleets = append(fleets, newFleet(b, size.trainers, size.slices))
		}
		// Each sample is the same amount of work. Most single rounds of a small
		// fleet see no garbage collection, so their median would leave it out.
		const samples = 11
		times := make([][]float64, len(fleets))
		for range samples {
			for i, f := range fleets {
				times[i] = append(times[i], f.meanRound(1000/sizes[i].trainers))
			}
		}
		seconds, memory := make([]float64, len(fleets)), make([]float64, len(fleets))
		for i, f := range fleets {
			if want := int64(f.rounds) * f.cfg.SamplesPerRound; f.Used() < want*99/100 {
				b.Fatalf("%s: the rounds counted %d of %d samples", sizes[i].name, f.Used(), want)
			}
			slices.Sort(times[i])
			f.seats, f.heard, f.owed, f.byID, f.plan = nil, nil, nil, nil, Plan{}
			with := liveBytes()
			f.Run = nil
			seconds[i], memory[i] = times[i][samples/2], with-liveBytes()
			runtime.KeepAlive(fleets)
		}
		b.ReportMetric(seconds[0]*1000, "cpu-ms/round")
		b.ReportMetric(memory[0]/1e6, "MB")
		for i, size := range sizes[1:] {
			b.ReportMetric(seconds[i+1]/seconds[0], "x-time/10x-"+size.name)
			b.ReportMetric(fleets[i+1].meanTraffic()/fleets[0].meanTraffic(), "x-traffic/10x-"+size.name)
			b.ReportMetric(memory[i+1]/memory[0], "x-memory/10x-"+size.name)
		}
	}
}
