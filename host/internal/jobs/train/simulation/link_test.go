package simulation

import (
	"math/bits"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// A link models package transfer. Files move in pieces, each of which queues
// for its sender's uplink and its receiver's downlink.
type link struct {
	upBytes, downBytes float64 // a second
	upFree, downFree   time.Duration
	sent               int64
	// store has the pieces of the files that the host keeps, as bits.
	store map[string]uint64
}

type meter struct{ moved int64 }

func piecesOf(b bridge.Blob) (all uint64, size int64) {
	n := min(max(b.Size>>20, 1), 64)
	return 1<<n - 1, b.Size / n
}

// pieces returns those of a file that h would send.
func (h *host) pieces(b bridge.Blob) uint64 {
	if h.holds(b.Digest) {
		return ^uint64(0)
	}
	return h.store[b.Digest]
}

// draw fetches a file, one piece at a time from whichever holder is free first,
// for as long as it is wanted. It fails once no holder has had a piece for a while.
func (h *host) draw(b bridge.Blob, keep bool, m *meter, wanted func() bool, done func(ok bool)) {
	all, size := piecesOf(b)
	var have uint64
	var next func(idle time.Duration)
	next = func(idle time.Duration) {
		if keep {
			have |= h.store[b.Digest]
		}
		if !wanted() {
			return
		} else if have == all || h.holds(b.Digest) || b.Dataset {
			done(!b.Dataset || !h.weather.noData)
			return
		}
		var from *host
		for _, name := range b.Peers {
			if p := h.hosts[name]; p != h && h.reaches(p) && p.pieces(b)&all&^have != 0 && (from == nil || p.upFree < from.upFree) {
				from = p
			}
		}
		if from == nil && idle < 2*time.Second {
			h.timer(250*time.Millisecond, func() { next(idle + 250*time.Millisecond) })
			return
		} else if from == nil {
			done(false)
			return
		}
		turn := h.IntN(64)
		piece := uint64(1) << ((bits.TrailingZeros64(bits.RotateLeft64(from.pieces(b)&all&^have, -turn)) + turn) % 64)
		from.upFree = max(from.upFree, h.elapsed) + time.Duration(float64(size)/from.upBytes*1e9)
		h.downFree = max(h.downFree, h.elapsed) + time.Duration(float64(size)/h.downBytes*1e9)
		boot := from.boot
		h.timer(max(from.upFree, h.downFree)-h.elapsed, func() {
			if h.reaches(from) && from.boot == boot {
				from.sent, m.moved = from.sent+size, m.moved+size
				if have |= piece; keep {
					h.store[b.Digest] |= piece
				}
			}
			next(0)
		})
	}
	h.timer(h.between(2*time.Millisecond, 40*time.Millisecond), func() { next(0) })
}
