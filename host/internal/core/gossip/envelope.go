package gossip

import (
	"bytes"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/hypha-host/hypha/host/internal/core/network"
)

const (
	// MaxSize is the most that one message may hold.
	MaxSize = 256 << 10
	// maxRate is how many messages a scheduler may publish a second, after a
	// burst of ten times as many.
	maxRate = 200
)

// seal puts the author's credential before the data, since most receivers have
// no connection to the author. pubsub signs the whole.
func seal(c network.Credential, data []byte) ([]byte, error) {
	var b bytes.Buffer
	if err := network.WriteMessage(&b, c); err != nil {
		return nil, err
	}
	return append(b.Bytes(), data...), nil
}

func unseal(sealed []byte) (c network.Credential, data []byte, err error) {
	b := bytes.NewBuffer(sealed)
	if err := network.ReadMessage(b, &c); err != nil {
		return c, nil, fmt.Errorf("malformed credential: %w", err)
	}
	if b.Len() > MaxSize {
		return c, nil, fmt.Errorf("the request is %d bytes; the limit is %d", b.Len(), MaxSize)
	}
	return c, b.Bytes(), nil
}

// pace limits each author's rate.
type pace struct {
	mu      sync.Mutex
	authors map[peer.ID]*rate.Limiter
	pruned  time.Time
}

func newPace() *pace { return &pace{authors: map[peer.ID]*rate.Limiter{}} }

func (p *pace) allow(author peer.ID) bool {
	const burst = 10 * maxRate
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.pruned) > time.Minute {
		p.pruned = time.Now()
		maps.DeleteFunc(p.authors, func(_ peer.ID, l *rate.Limiter) bool { return l.Tokens() >= burst })
	}
	if p.authors[author] == nil {
		p.authors[author] = rate.NewLimiter(maxRate, burst)
	}
	return p.authors[author].Allow()
}
