package plugin

import (
	"context"
	"fmt"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// One call to a validator stays within these, so that a large batch needs no
// more of its memory or time than a small one.
const (
	batchRecords = 512
	batchBytes   = 2 << 20
)

// Validates reports whether any validator is asked about subject.
func (s *Set) Validates(subject sdk.Subject) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.validators[subject]) > 0
}

// Validate returns an error or nil for each record. All have the same subject.
// Validators are asked by priority, and the first to refuse a record is the
// last to see it. One that fails refuses with ErrUnavailable.
func (s *Set) Validate(ctx context.Context, records []sdk.Record) []error {
	errs := make([]error, len(records))
	if len(records) == 0 {
		return errs
	}
	s.mu.RLock()
	validators := s.validators[records[0].Subject]
	for _, p := range validators {
		p.users.Add(1)
	}
	s.mu.RUnlock()
	for _, p := range validators {
		p.validate(ctx, records, errs)
		p.release()
	}
	return errs
}

// validate judges the records that have no error yet.
func (p *plugin) validate(ctx context.Context, records []sdk.Record, errs []error) {
	var failure error // a validator that hangs costs its timeout once, not once a batch
	for next := 0; next < len(records); {
		var batch []*wire.Record
		var places []int
		for size := 0; next < len(records) && len(batch) < batchRecords && size < batchBytes; next++ {
			if r := &records[next]; errs[next] == nil {
				batch, places = append(batch, wireRecord(r)), append(places, next)
				size += len(r.Key) + len(r.Subkey) + len(r.Value)
			}
		}
		var reasons []string
		if failure == nil && len(batch) > 0 {
			c := &wire.Call{Question: &wire.Call_Validate{Validate: &wire.Validate{Records: batch}}}
			reasons, failure = call(ctx, p, c, func(r *wire.Reply) ([]string, error) { return readVerdicts(r, len(batch)) })
		}
		for i, place := range places {
			if failure != nil {
				errs[place] = failure
			} else if reasons[i] != "" {
				errs[place] = fmt.Errorf("rejected by %v: %s", p.key, reasons[i])
				p.reject(describeRecord(&records[place]), reasons[i])
			}
		}
	}
}

func wireRecord(r *sdk.Record) *wire.Record {
	w := &wire.Record{Subject: string(r.Subject), Sender: r.Sender, Owner: r.Owner, Read: r.Read, Key: []byte(r.Key), Subkey: r.Subkey, Value: r.Value}
	if !r.Expires.IsZero() {
		w.ExpiresUnixMicros = r.Expires.UnixMicro()
	}
	switch u := r.Update; r.Subject {
	case sdk.SubjectRequest:
		w.Request = wireRequest(r.Request)
	case sdk.SubjectUpdate:
		w.Update = &wire.Update{Job: u.Job, Round: int64(u.Round), Samples: u.Samples, Norm: u.Norm}
	}
	return w
}
