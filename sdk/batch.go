package sdk

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/hypha-host/hypha/sdk/wire"
)

// In a module, allocating and calling cost many times what they do elsewhere, and
// the generated code does both for each record. These shortcuts take the usual
// call to a validator and its usual reply, and leave any other to that code.

// The first bytes of Call.validate and Validate.records.
const tagValidate, tagRecord = 3<<3 | 2, 1<<3 | 2

// A batch is the records of one call. The next call reuses its memory.
type batch struct {
	records  []wire.Record
	question wire.Validate
}

// decode reports whether data is a call with records and nothing else.
func (b *batch) decode(data []byte, into *wire.Call) bool {
	fields, rest, ok := cutField(data, tagValidate)
	b.records, b.question.Records = b.records[:0], b.question.Records[:0]
	for ok && len(fields) > 0 {
		var record []byte
		record, fields, ok = cutField(fields, tagRecord)
		b.records = append(b.records, wire.Record{})
		ok = ok && b.records[len(b.records)-1].UnmarshalVTUnsafe(record) == nil
	}
	if !ok || len(rest) > 0 {
		return false
	}
	for i := range b.records {
		b.question.Records = append(b.question.Records, &b.records[i])
	}
	into.Question = &wire.Call_Validate{Validate: &b.question}
	return true
}

func cutField(data []byte, tag byte) (field, rest []byte, ok bool) {
	if len(data) == 0 || data[0] != tag {
		return nil, nil, false
	}
	size, n := binary.Uvarint(data[1:])
	if n <= 0 || size > uint64(len(data)-1-n) {
		return nil, nil, false
	}
	return data[1+n:][:size], data[1+n:][size:], true
}

var (
	accepted       = &wire.Verdict{Accept: true}
	oneAccepted, _ = (&wire.Reply{Verdicts: []*wire.Verdict{accepted}}).MarshalVT()
)

// encodeAccepted returns nil unless a reply accepts every record.
func encodeAccepted(reply *wire.Reply) []byte {
	if len(reply.Verdicts) == 0 || slices.ContainsFunc(reply.Verdicts, func(v *wire.Verdict) bool { return v != accepted }) {
		return nil
	}
	return bytes.Repeat(oneAccepted, len(reply.Verdicts))
}
