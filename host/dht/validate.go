package dht

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/pack"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
)

// Record is a plain value or one subkey, as validators see it.
type Record struct {
	ID ID
	// Name is the key, if that is a string and known. It was checked against ID.
	Name string
	// Subkey is MessagePack, or nil for a plain value. An owned one includes
	// its owner's mark.
	Subkey []byte
	// Value is MessagePack, without the owner's signature.
	Value   []byte
	Expires time.Time
	// Owner is set if the record is owned and its signature was verified.
	Owner peer.ID
	// From sent the record, which it need not have written: records are handed
	// on, cached and read. It is the node's own host for a local store or read.
	From peer.ID
	// Read is set if a read found the record, and not if it is being stored.
	Read bool
}

// A Validator accepts or refuses records. Its error reaches the writer. It may
// also be a [Signer], a [Prioritizer] or a [Merger], and must be safe for
// concurrent use.
type Validator interface {
	Validate(Record) error
}

// ValidatorFunc makes a function a [Validator].
type ValidatorFunc func(Record) error

// Validate calls f.
func (f ValidatorFunc) Validate(r Record) error { return f(r) }

// A Signer is a validator that appends something to the values written, and
// removes it from those that it has validated. Neither method may modify
// Record.Value in place.
type Signer interface {
	Sign(Record) (value []byte, err error)
	Strip(Record) (value []byte)
}

// A Prioritizer orders itself among validators; the others have priority 0.
// The highest signs last, and so validates and strips first.
type Prioritizer interface {
	Priority() int
}

// A Merger is offered each validator added after it. If Merge reports true, it
// has taken over the other's work, and the other is dropped.
type Merger interface {
	Merge(other Validator) bool
}

func combine(validators, added []Validator) []Validator {
	for _, v := range added {
		merged := slices.ContainsFunc(validators, func(earlier Validator) bool {
			m, ok := earlier.(Merger)
			return ok && m.Merge(v)
		})
		if !merged {
			validators = append(validators, v)
		}
	}
	priority := func(v Validator) int {
		if p, ok := v.(Prioritizer); ok {
			return p.Priority()
		}
		return 0
	}
	slices.SortStableFunc(validators, func(a, b Validator) int { return cmp.Compare(priority(b), priority(a)) })
	return validators
}

// candidate is a record on its way in or out.
type candidate struct {
	storage.Record // as on the wire
	id             ID
	index          int // of whatever it came from
	cache, read    bool

	// Set by vet.
	bare  []byte // the value without signatures
	owner peer.ID
	err   error
}

func (c *candidate) view(from peer.ID) Record {
	r := Record{ID: c.id, Value: c.bare, Expires: toTime(c.Expires), Owner: c.owner, From: from, Read: c.read}
	r.Name, _ = pack.String(c.Name)
	if len(c.Subkey) > 0 {
		r.Subkey = c.Subkey
	}
	return r
}

// sign turns c.bare into c.Value.
func (d *DHT) sign(c *candidate) (err error) {
	for _, v := range slices.Backward(d.validators) {
		if signer, ok := v.(Signer); ok {
			if c.bare, err = signer.Sign(c.view(d.host.ID())); err != nil {
				return fmt.Errorf("signing: %w", err)
			}
		}
	}
	c.Value, err = d.signAsOwner(c)
	return err
}

// vet sets err on each candidate that must not be believed.
func (d *DHT) vet(ctx context.Context, from peer.ID, batch []candidate) {
	var passed []*candidate
	var views []Record
	for i := range batch {
		c := &batch[i]
		if c.err != nil {
			continue
		}
		if err := d.open(c, from); err != nil {
			c.err = &refusal{ErrInvalid, err}
		} else if d.check != nil {
			passed, views = append(passed, c), append(views, c.view(from))
		}
	}
	if len(views) == 0 {
		return
	}
	verdicts := d.check(ctx, views)
	for i, c := range passed {
		if len(verdicts) != 0 && len(verdicts) != len(views) {
			c.err = refuse(ErrInvalid, "the check gave %d verdicts on %d records", len(verdicts), len(views))
		} else if len(verdicts) != 0 && verdicts[i] != nil {
			c.err = &refusal{ErrInvalid, verdicts[i]}
		}
	}
}

// open undoes sign, checking each layer.
func (d *DHT) open(c *candidate, from peer.ID) (err error) {
	if len(c.Subkey) > 0 {
		if err := pack.Valid(c.Subkey); err != nil {
			return fmt.Errorf("subkey: %w", err)
		}
	}
	if c.bare, c.owner, err = verifyOwner(c); err != nil {
		return err
	}
	c.Owned = c.owner != ""
	for _, v := range d.validators {
		r := c.view(from)
		if err := v.Validate(r); err != nil {
			return err
		}
		if signer, ok := v.(Signer); ok {
			c.bare = signer.Strip(r)
		}
	}
	// What follows the value may be the signature of a validator that this node
	// lacks, which is no reason not to hold it for those that have it.
	if c.bare, _, err = pack.Cut(c.bare); err != nil {
		return fmt.Errorf("value: %w", err)
	}
	return nil
}
