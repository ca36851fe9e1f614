package sdk

import (
	"bytes"
	"testing"

	"github.com/hypha-host/hypha/sdk/wire"
)

func marshal(t *testing.T, m interface{ MarshalVT() ([]byte, error) }) []byte {
	data, err := m.MarshalVT()
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestTheShortcutsAgreeWithTheGeneratedCode(t *testing.T) {
	call := func(records ...*wire.Record) []byte {
		return marshal(t, &wire.Call{Question: &wire.Call_Validate{Validate: &wire.Validate{Records: records}}})
	}
	var b batch
	full := call(&wire.Record{Key: []byte("a"), Owner: "o", Read: true}, &wire.Record{Value: make([]byte, 300)})
	for _, data := range [][]byte{full, call(&wire.Record{Key: []byte("inherits nothing")})} {
		if c := new(wire.Call); !b.decode(data, c) || !bytes.Equal(marshal(t, c), data) {
			t.Errorf("%x was not decoded as it was encoded", data)
		}
	}
	describe := marshal(t, &wire.Call{Question: &wire.Call_Describe{Describe: &wire.Describe{}}})
	for _, other := range [][]byte{nil, describe, full[:len(full)-1], append(bytes.Clone(full), describe...)} {
		if b.decode(other, new(wire.Call)) {
			t.Errorf("%x was taken for records alone", other)
		}
	}

	reply := &wire.Reply{Verdicts: []*wire.Verdict{accepted, accepted}}
	if !bytes.Equal(encodeAccepted(reply), marshal(t, reply)) {
		t.Error("acceptances are encoded otherwise")
	}
	reply.Verdicts[1] = &wire.Verdict{Reason: "no"}
	if encodeAccepted(reply) != nil {
		t.Error("a refusal was encoded as an acceptance")
	}
}
