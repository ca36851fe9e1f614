package sdk

import "time"

// A Validator decides what a host lets in.
type Validator interface {
	// Validate returns nil to accept r. An error rejects it, and its text is
	// shown to the user.
	Validate(r Record) error
}

// ValidatorFunc makes a Validator of a function.
type ValidatorFunc func(Record) error

// Validate calls f.
func (f ValidatorFunc) Validate(r Record) error { return f(r) }

// A Subject is a kind of thing that validators are asked about.
type Subject string

// The subjects of validation.
const (
	SubjectRecord  Subject = "record"  // a DHT record, stored or read
	SubjectRequest Subject = "request" // a gossiped work request
	SubjectUpdate  Subject = "update"  // a trainer's contribution to a round
)

// A Record is one thing to validate. Its Subject says which fields are set.
type Record struct {
	Subject Subject
	// Sender is a peer id. That of a DHT record need not be its writer, since
	// replicas answer reads and hand records on. Rules on who may write go by Owner.
	Sender string
	Owner  string // the peer id whose signature the host has verified; empty unless the record is owned
	Read   bool   // the record was found by a read, and is not being stored

	Key     string // the key's plain name, where the writer gave it
	Subkey  []byte // MessagePack; empty for a plain value
	Value   []byte // MessagePack; see Decode
	Expires time.Time

	Request Request // for SubjectRequest
	Update  Update  // for SubjectUpdate
}

// Update summarises a trainer's delta.
type Update struct {
	Job     string // the job's name
	Round   int
	Samples int64
	Norm    float64 // Euclidean
}
