package dht

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// Test for these with [errors.Is]. An error's own text gives the details.
var (
	// ErrNotFound means that none of the nodes asked holds a live value.
	ErrNotFound = errors.New("key not found")
	// ErrStale means that a record which expires no sooner is already held.
	ErrStale = errors.New("a later value is held")
	// ErrLimit means that one of the [Limits] was reached, here or at a peer.
	ErrLimit = errors.New("limit reached")
	// ErrInvalid means that the record is malformed or expired, that its
	// signature is wrong, or that a validator refused it.
	ErrInvalid = errors.New("invalid record")
	// ErrRefused is any other refusal by a peer. hivemind's give no reason.
	ErrRefused = errors.New("refused")
	// ErrNoPeers means that the call needed another node, and none answered.
	ErrNoPeers = errors.New("no peer answered")
	// ErrBootstrapCheck means that a check of [StrictBootstrap] failed.
	ErrBootstrapCheck = errors.New("bootstrap check failed")
	// ErrClosed is the outcome of a call that [DHT.Close] preceded or interrupted.
	ErrClosed = carrier.ErrClosed
)

// errTied is the kind of ErrStale that a copy of the very same record can cause.
var errTied = fmt.Errorf("%w", ErrStale)

// errUnexplained is the kind of ErrRefused that came with no reason.
var errUnexplained = fmt.Errorf("%w", ErrRefused)

var errAlone = fmt.Errorf("%w, and this node is not a replica; connect it to one that does", ErrNoPeers)

// limitPrefix marks a whole call as refused for a limit, since the envelope has
// room only for text.
const limitPrefix = "limit reached: "

// refusal is an error of some kind that speaks for itself.
type refusal struct {
	kind, reason error
}

func (r *refusal) Error() string   { return r.reason.Error() }
func (r *refusal) Unwrap() []error { return []error{r.kind, r.reason} }

func refuse(kind error, format string, args ...any) error {
	return &refusal{kind, fmt.Errorf(format, args...)}
}

// causes pairs kinds with their codes on the wire, the more specific first.
var causes = []struct {
	kind error
	code wire.Refusal_Cause
}{
	{errTied, wire.Refusal_TIED},
	{ErrStale, wire.Refusal_SUPERSEDED},
	{ErrLimit, wire.Refusal_LIMIT},
	{ErrInvalid, wire.Refusal_INVALID},
}

const maxReason = 512

func encodeRefusal(index int, err error) *wire.Refusal {
	r := &wire.Refusal{Index: uint32(index), Text: printable(err.Error())}
	for _, cause := range causes {
		if errors.Is(err, cause.kind) {
			r.Cause = cause.code
			break
		}
	}
	return r
}

func decodeRefusal(from peer.ID, r *wire.Refusal) error {
	kind := ErrRefused
	for _, cause := range causes {
		if r.Cause == cause.code {
			kind = cause.kind
		}
	}
	return refuse(kind, "peer %s refused: %s", from, printable(r.Text))
}

// printable makes a peer's text safe for a terminal or a log.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text[:min(len(text), maxReason)])
}

func storageRefusal(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, storage.ErrSuperseded):
		return refuse(ErrStale, "%w; give a later expiration", err)
	case errors.Is(err, storage.ErrTied):
		return refuse(errTied, "%w; give a later expiration", err)
	case errors.Is(err, storage.ErrFull):
		return &refusal{ErrLimit, err}
	}
	return &refusal{ErrInvalid, err}
}
