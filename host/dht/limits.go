package dht

import (
	"cmp"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// Limits bound what a node accepts, from its own user as from peers. Sizes are
// of the MessagePack encoding. Past a limit, the error is an [ErrLimit].
type Limits struct {
	ValueBytes     int           // default 64 KiB; at most 2 MiB
	KeyBytes       int           // of a key, and of a subkey; default 2 KiB; at most 64 KiB
	KeysPerCall    int           // default 1,024; at most 4,096
	SubkeysPerKey  int           // default 4,096
	BytesPerKey    int           // over its subkeys; default and at most 2 MiB
	Lifetime       time.Duration // default 7 days
	BytesPerWriter int           // default 64 MiB
	Bytes          int           // default 512 MiB
	CallsPerSecond int           // from each peer; default 5,000
}

const (
	// maxPayload is the part of a message that records may fill. The rest of
	// its 4 MiB is for neighbours.
	maxPayload = 2 << 20
	// signatureRoom is how much an owner's signature may add to a value.
	signatureRoom = 4 << 10
)

func (l Limits) withDefaults() Limits {
	return Limits{
		ValueBytes:     cmp.Or(l.ValueBytes, 64<<10),
		KeyBytes:       cmp.Or(l.KeyBytes, 2<<10),
		KeysPerCall:    cmp.Or(l.KeysPerCall, 1024),
		SubkeysPerKey:  cmp.Or(l.SubkeysPerKey, 4096),
		BytesPerKey:    cmp.Or(l.BytesPerKey, maxPayload),
		Lifetime:       cmp.Or(l.Lifetime, 7*24*time.Hour),
		BytesPerWriter: cmp.Or(l.BytesPerWriter, 64<<20),
		Bytes:          cmp.Or(l.Bytes, 512<<20),
		CallsPerSecond: cmp.Or(l.CallsPerSecond, 5000),
	}
}

func (l Limits) validate() error {
	switch {
	case l.Lifetime < 0 || min(l.ValueBytes, l.KeyBytes, l.KeysPerCall, l.SubkeysPerKey, l.BytesPerKey, l.BytesPerWriter, l.Bytes, l.CallsPerSecond) < 0:
		return errors.New("dht: the fields of Limits must not be negative")
	case max(l.BytesPerKey, l.ValueBytes) > maxPayload || l.KeyBytes > 64<<10 || l.KeysPerCall > 4096:
		return errors.New("dht: to fit a message, ValueBytes and BytesPerKey may be at most 2 MiB, KeyBytes 64 KiB and KeysPerCall 4096")
	}
	return nil
}

// admit applies the rules for keeping a record, as opposed to reading one.
func (d *DHT) admit(c *candidate) error {
	size := len(c.Value)
	if value, signature, ok := cutSignature(c.Value); ok && len(signature) <= signatureRoom {
		size = len(value)
	}
	named := routing.Hash(c.Name) == c.id
	switch l, life := &d.limits, c.Expires-d.seconds(); {
	case size > l.ValueBytes:
		return refuse(ErrLimit, "value is %d bytes; the limit is %d", size, l.ValueBytes)
	case len(c.Name) > l.KeyBytes:
		return refuse(ErrLimit, "key is %d bytes; the limit is %d", len(c.Name), l.KeyBytes)
	case len(c.Subkey) > l.KeyBytes:
		return refuse(ErrLimit, "subkey is %d bytes; the limit is %d", len(c.Subkey), l.KeyBytes)
	case !(life > 0):
		return refuse(ErrInvalid, "the record expired at %s, and the time here is %s; give a later expiration, or check the clocks",
			toTime(c.Expires).Format(time.RFC3339), d.clock().UTC().Format(time.RFC3339))
	case life > (l.Lifetime + clockTolerance).Seconds():
		return refuse(ErrLimit, "the record would live until %s; the longest lifetime is %v", toTime(c.Expires).Format(time.RFC3339), l.Lifetime)
	case !named && len(c.Name) > 0:
		return refuse(ErrInvalid, "the key's name does not match its id")
	case !named && d.requireNames:
		return refuse(ErrInvalid, "this network requires the key's name, not only its id")
	}
	return nil
}

func (d *DHT) admitKeys(n int) error {
	if n > d.limits.KeysPerCall {
		return refuse(ErrLimit, "%s%d keys in a call; the limit is %d", limitPrefix, n, d.limits.KeysPerCall)
	}
	return nil
}

func (d *DHT) admitCall(from peer.ID) error {
	limiter, ok := d.callers.Get(from)
	if !ok {
		limiter = rate.NewLimiter(rate.Limit(d.limits.CallsPerSecond), d.limits.CallsPerSecond)
		if first, raced, _ := d.callers.PeekOrAdd(from, limiter); raced {
			limiter = first
		}
	}
	if !limiter.Allow() {
		return refuse(ErrLimit, "%sa peer may make %d calls a second; use StoreMany and GetMany, or slow down", limitPrefix, d.limits.CallsPerSecond)
	}
	return nil
}
