package network

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Two hosts that run from copies of one state folder have one id, and each takes
// the other's connections. They never meet, so it is their peers that tell them.

// TwinCause and TwinFix explain a Status that has Twin set.
const (
	TwinCause = "another host runs from a copy of this one's state folder, so peers take the two for one and tasks are lost"
	TwinFix   = "stop one of them, and have it join again with an empty --state"
)

const (
	// twinMemory outlasts the pause between the twins' turns, which is a redial.
	twinMemory = 30 * time.Second
	// maxIncarnations is how many copies can take turns and still be noticed.
	maxIncarnations = 16
)

// incarnations are the runs of a host that have greeted under one id.
type incarnations struct {
	seen     []string  // the present one last
	returned time.Time // when an earlier one last came back, which no restart can do
}

func (in *incarnations) present() string {
	if len(in.seen) == 0 {
		return ""
	}
	return in.seen[len(in.seen)-1]
}

// greet reports whether this is news of twins.
func (in *incarnations) greet(incarnation string, now time.Time) (news bool) {
	incarnation = shortIncarnation(incarnation)
	if incarnation == in.present() {
		return false
	}
	if i := slices.Index(in.seen, incarnation); i >= 0 {
		news = !in.twinned(now)
		in.seen, in.returned = slices.Delete(in.seen, i, i+1), now
	}
	in.seen = append(in.seen[max(len(in.seen)+1-maxIncarnations, 0):], incarnation)
	return news
}

func (in *incarnations) twinned(now time.Time) bool { return now.Sub(in.returned) < twinMemory }

// shortIncarnation bounds what a peer can have remembered. Ours have 26 bytes.
func shortIncarnation(text string) string { return strings.Clone(text[:min(len(text), 64)]) }

func (cs *contacts) hasTwin(p peer.ID) bool {
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	c := cs.known[p]
	return c != nil && c.incarnations.twinned(time.Now())
}

// A twinNotice is when a peer last said that this host has a twin.
type twinNotice struct {
	mu sync.Mutex
	at time.Time
}

// renew reports whether the notice is news.
func (t *twinNotice) renew() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	news := time.Since(t.at) >= twinMemory
	t.at = time.Now()
	return news
}

func (t *twinNotice) stands() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return time.Since(t.at) < twinMemory
}
