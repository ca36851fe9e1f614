package routing

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	maxBanned = 4096
	maxBan    = time.Hour
)

// Blacklist keeps peers that did not answer out of searches, for longer after
// each failure in a row.
type Blacklist struct {
	first   time.Duration
	backoff float64
	bans    *simplelru.LRU[peer.ID, ban]
}

type ban struct {
	length time.Duration
	until  time.Time
}

// NewBlacklist returns a list that bans nobody if first is zero.
func NewBlacklist(first time.Duration, backoff float64) *Blacklist {
	bans, _ := simplelru.NewLRU[peer.ID, ban](maxBanned, nil) // fails only on a size below 1
	return &Blacklist{first: first, backoff: backoff, bans: bans}
}

// Fail bans p. Calls that fail during a ban began before it, so they do not
// lengthen it.
func (l *Blacklist) Fail(p peer.ID, now time.Time) {
	length := l.first
	if last, ok := l.bans.Peek(p); ok {
		if now.Before(last.until) {
			return
		}
		length = time.Duration(min(float64(last.length)*l.backoff, float64(max(maxBan, l.first))))
	}
	l.bans.Add(p, ban{length, now.Add(length)})
}

// Pardon forgets p's failures.
func (l *Blacklist) Pardon(p peer.ID) { l.bans.Remove(p) }

// Banned reports whether to leave p alone.
func (l *Blacklist) Banned(p peer.ID, now time.Time) bool {
	b, ok := l.bans.Peek(p)
	return ok && now.Before(b.until)
}
