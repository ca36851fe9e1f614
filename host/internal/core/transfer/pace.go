package transfer

import (
	"encoding/binary"
	"io"
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A source sends only what its receiver has given it credit for. The receiver
// keeps the credit that is out to what the link delivers in a round trip and
// maxQueue more. So whatever the transport, and however many buffers lie on the
// way, a renewal never finds more than that ahead of it.
const (
	// maxQueue hides the jitter of a busy sender, and is a tenth of a renewal's patience.
	maxQueue = 300 * time.Millisecond
	// The first window takes a second at 1 Mbit/s. The last fills 1 Gbit/s over half the globe.
	firstWindow, leastWindow, mostWindow = 128 << 10, 16 << 10, 64 << 20
	leastCredit                          = 2 << 10 // for one stream, however many share a window
	// maxGrowth is for each round trip. It outruns the transport's own slow start, which doubles.
	maxGrowth = 3
	// A window is forgotten after a pause, in which others may have filled the link.
	forgetAfter = time.Second
)

// A window is the credit that one source may hold, over all its streams.
type window struct {
	size, delivered int64
	streams         int64
	roundTrip       time.Duration // the shortest seen
	idleSince       time.Time
}

type windows struct {
	mu     sync.Mutex
	byPeer map[peer.ID]*window
}

// A grant is credit up to some byte of a stream.
type grant struct {
	end       int64
	at        time.Time
	delivered int64 // by its window until then
}

// A pacedReader gives credit for a stream as it is read.
type pacedReader struct {
	*windows
	window *window
	stream io.ReadWriter

	total, read, granted int64
	grants               []grant // oldest first
	ignored              bool    // by a source of the first release, which sends all at once
}

// open returns a reader for total bytes from p. It must be closed.
func (ws *windows) open(p peer.ID, stream io.ReadWriter, total int64) *pacedReader {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	maps.DeleteFunc(ws.byPeer, func(_ peer.ID, w *window) bool { return w.streams == 0 && time.Since(w.idleSince) > forgetAfter })
	if ws.byPeer[p] == nil {
		ws.byPeer[p] = &window{size: firstWindow, roundTrip: time.Second}
	}
	ws.byPeer[p].streams++
	return &pacedReader{windows: ws, window: ws.byPeer[p], stream: stream, total: total}
}

func (r *pacedReader) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.window.streams, r.window.idleSince = r.window.streams-1, time.Now()
}

func (r *pacedReader) answered(after time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.window.roundTrip = min(r.window.roundTrip, after)
}

// credit takes note of n more bytes, and returns the credit to give now.
func (r *pacedReader) credit(n int) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	w := r.window
	r.read, w.delivered = r.read+int64(n), w.delivered+int64(n)
	for ; len(r.grants) > 0 && r.grants[0].end <= r.read; r.grants = r.grants[1:] {
		room := (w.roundTrip + maxQueue).Seconds() / max(time.Since(r.grants[0].at).Seconds(), 1e-6)
		size := int64(float64(w.delivered-r.grants[0].delivered) * min(room, maxGrowth))
		if room < 1 || size > w.size { // a small file that came in time says nothing against the window
			w.size = min(max(size, leastWindow), mostWindow)
		}
	}
	share := max(w.size/w.streams, leastCredit)
	more := min(r.read+share, r.total) - r.granted
	if more <= 0 || more < share/4 && r.granted+more < r.total {
		return 0
	}
	r.granted += more
	r.grants = append(r.grants, grant{r.granted, time.Now(), w.delivered})
	return more
}

func (r *pacedReader) give(credit int64) {
	if credit > 0 && !r.ignored {
		_ = binary.Write(r.stream, binary.BigEndian, credit) // the next read fails too
	}
}

func (r *pacedReader) Read(p []byte) (int, error) {
	n, err := r.stream.Read(p)
	r.give(r.credit(n))
	return n, err
}

// A pacedWriter waits for credit.
type pacedWriter struct {
	stream io.ReadWriter
	credit int64
	uplink *uplink // nil unless the transfer is measured
}

func (w *pacedWriter) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		if w.credit <= 0 {
			err = binary.Read(w.stream, binary.BigEndian, &w.credit)
			continue
		}
		var n int
		n, err = w.stream.Write(p[written:][:min(int64(len(p)-written), w.credit)])
		written, w.credit = written+n, w.credit-int64(n)
		if w.uplink != nil {
			w.uplink.count(0, int64(n), false)
		}
	}
	return written, err
}

// An uplink is known after that much sending, which outweighs the first credit and the first round trip.
const leastBytes, leastSeconds = 16 * leastPiece, 1.5

// An uplink measures how fast a host sends, while it has something large to send.
type uplink struct {
	mu             sync.Mutex
	sending        int
	since          time.Time
	bytes, seconds float64
	relayed        float64 // the share of the last transfers
}

// count notes that a transfer has begun or ended, with +1 or -1, or that n bytes have gone out.
func (u *uplink) count(transfers int, n int64, relayed bool) {
	const memory = 60 // seconds of sending
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.sending > 0 {
		u.seconds += time.Since(u.since).Seconds()
	}
	u.sending, u.since, u.bytes = u.sending+transfers, time.Now(), u.bytes+float64(n)
	if transfers < 0 {
		if u.relayed *= 0.9; relayed {
			u.relayed += 0.1
		}
	}
	if u.seconds > 2*memory {
		u.bytes, u.seconds = u.bytes/2, u.seconds/2
	}
}

// Uplink returns the bytes a second that this host has been seen to send, or 0
// if there is no telling, and whether much of that goes through a relay.
func (s *Service) Uplink() (rate float64, relayed bool) {
	s.uplink.count(0, 0, false)
	s.uplink.mu.Lock()
	defer s.uplink.mu.Unlock()
	if s.uplink.bytes < leastBytes && s.uplink.seconds < leastSeconds {
		return 0, false
	}
	return s.uplink.bytes / max(s.uplink.seconds, 1e-6), s.uplink.relayed > 0.25
}
