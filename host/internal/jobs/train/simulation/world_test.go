package simulation

import (
	"container/heap"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"time"
)

// A world is a queue of events, and the network between its hosts. Nothing in
// it may depend on the order of a map.
type world struct {
	*rand.Rand
	elapsed time.Duration // true time, which no host knows
	agenda  agenda
	serial  int

	hosts     map[string]*host
	workers   []*worker
	jobs      map[string]*job // by scheduler
	weather   weather
	cuts      []*cut
	bytes     float64 // a second, on the links of new hosts
	modelSize int64
	files     map[string]any

	story     []string
	violation error
}

type weather struct {
	loss, repeat, delay float64 // the odds of each, for a message
	noData              bool
	badStrategy         bool
	badValidators       bool
	badDisk             bool
}

// A cut separates two groups of hosts.
type cut struct{ left, right map[*host]bool }

func newWorld(seed uint64) *world {
	return &world{Rand: rand.New(rand.NewPCG(seed, 0)), hosts: map[string]*host{}, jobs: map[string]*job{}, files: map[string]any{}, bytes: 100e6, modelSize: 4e6}
}

type event struct {
	at     time.Duration
	serial int
	do     func()
}

type agenda []event

func (q agenda) Len() int      { return len(q) }
func (q agenda) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *agenda) Push(e any)   { *q = append(*q, e.(event)) }

func (q agenda) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].serial < q[j].serial
}

func (q *agenda) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}

func (w *world) next() int {
	w.serial++
	return w.serial
}

func (w *world) after(d time.Duration, do func()) {
	heap.Push(&w.agenda, event{w.elapsed + max(d, 0), w.next(), do})
}

// runUntil reports whether done came true within that long.
func (w *world) runUntil(limit time.Duration, done func() bool) bool {
	defer func() {
		if p := recover(); p != nil {
			w.violate("panic: %v", p)
		}
	}()
	for end := w.elapsed + limit; w.violation == nil && !done(); {
		if len(w.agenda) == 0 || w.agenda[0].at > end {
			w.elapsed = end
			return false
		}
		e := heap.Pop(&w.agenda).(event)
		w.elapsed = e.at
		e.do()
	}
	return w.violation == nil
}

func never() bool { return false }

func (w *world) tell(format string, args ...any) {
	w.story = append(w.story, fmt.Sprintf("%9.3f ", w.elapsed.Seconds())+fmt.Sprintf(format, args...))
}

func (w *world) violate(format string, args ...any) {
	if w.violation == nil {
		w.tell(format, args...)
		w.violation = fmt.Errorf(format, args...)
	}
}

func (w *world) chance(odds float64) bool { return odds > 0 && w.Float64() < odds }

func (w *world) between(low, high time.Duration) time.Duration {
	return low + time.Duration(w.Int64N(int64(high-low)+1))
}

func pick[T any](w *world, from ...T) T { return from[w.IntN(len(from))] }

func digestOf(parts ...any) uint64 {
	h := fnv.New64a()
	fmt.Fprint(h, parts...)
	return h.Sum64()
}

// A host is a machine with a clock of its own.
type host struct {
	*world
	name   string
	offset time.Duration
	speed  float64 // of its clock
	up     bool
	boot   int
	holds  func(digest string) bool
	link
}

const maxDrift = 0.02

func (w *world) newHost(name string) *host {
	h := &host{world: w, name: name, offset: w.between(-time.Hour, time.Hour), speed: 1 + maxDrift*(2*w.Float64()-1)}
	h.link = link{upBytes: w.bytes, downBytes: w.bytes, store: map[string]uint64{}}
	w.hosts[name] = h
	return h
}

func (h *host) now() time.Time {
	return time.Unix(1e9, 0).UTC().Add(h.offset + time.Duration(float64(h.elapsed)*h.speed))
}

// timer calls do after d on the host's clock, unless it has gone down meanwhile.
func (h *host) timer(d time.Duration, do func()) {
	boot := h.boot
	h.after(time.Duration(float64(d)/h.speed)+time.Microsecond, func() {
		if h.up && h.boot == boot {
			do()
		}
	})
}

func (h *host) reaches(to *host) bool {
	for _, c := range h.cuts {
		if c.left[h] && c.right[to] || c.left[to] && c.right[h] {
			return false
		}
	}
	return to.up
}

// send delivers a message once, twice or never, perhaps to a later life of its host.
func (h *host) send(to *host, deliver func()) {
	copies := 1
	if h.chance(h.weather.repeat) {
		copies = 2
	}
	for range copies {
		latency := h.between(time.Millisecond, 20*time.Millisecond)
		if h.chance(h.weather.delay) {
			latency = h.between(0, pick(h.world, time.Second, time.Second, 15*time.Second))
		}
		if !h.chance(h.weather.loss) {
			h.after(latency, func() {
				if h.reaches(to) {
					deliver()
				}
			})
		}
	}
}

// call hands done the first answer, or the zero value once patience has run out.
func call[T any](from, to *host, patience time.Duration, serve func() T, done func(T)) {
	boot, open := from.boot, true
	finish := func(answer T) {
		if open && from.boot == boot {
			open = false
			done(answer)
		}
	}
	from.send(to, func() {
		answer := serve()
		to.send(from, func() { finish(answer) })
	})
	from.timer(patience, func() { finish(*new(T)) })
}
