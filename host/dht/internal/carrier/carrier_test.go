package carrier

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

func read(b []byte) (*wire.Envelope, error) {
	return readEnvelope(bufio.NewReader(bytes.NewReader(b)), new(charge))
}

func TestOversizedMessagesAreRefused(t *testing.T) {
	for words, frame := range map[string][]byte{
		"the limit is 4194304": binary.AppendUvarint(nil, wire.MaxSize+1),
		"fields":               wire.AppendChunk(nil, bytes.Repeat([]byte{0x0a, 0}, 1<<20)),
	} {
		if _, err := read(frame); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v; want the words %q", err, words)
		}
	}
}

func TestLargeCallsShareOneBudgetAndLeaveRoomForSmallOnes(t *testing.T) {
	var all budget
	hold := func(size int) (*charge, error) {
		var frame bytes.Buffer
		_ = writeEnvelope(&frame, &wire.Envelope{Call: &wire.Call{Request: make([]byte, size)}})
		held := &charge{budget: &all}
		_, err := readEnvelope(bufio.NewReader(&frame), held)
		return held, err
	}
	var charges []*charge
	var err error
	for err == nil && len(charges) < 100 {
		var held *charge
		held, err = hold(2 << 20)
		charges = append(charges, held)
	}
	if !errors.Is(err, errBusy) || all.held.Load() > maxHeld {
		t.Fatalf("got %v, holding %d", err, all.held.Load())
	}
	if _, err := hold(1000); err != nil {
		t.Errorf("a small call: %v", err)
	}
	for _, held := range charges {
		held.release()
	}
	if left := all.held.Load(); left != 0 {
		t.Errorf("%d bytes were never given back", left)
	}
}

func FuzzEnvelope(f *testing.F) {
	var seed bytes.Buffer
	_ = writeEnvelope(&seed, &wire.Envelope{Id: []byte{1}, Call: &wire.Call{Method: wire.Find, Request: []byte{2}}, Outcome: &wire.Outcome{Error: []byte("no")}})
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, frame []byte) {
		e, err := read(frame)
		if err != nil {
			return
		}
		var again bytes.Buffer
		if err := writeEnvelope(&again, e); err != nil {
			t.Fatal(err)
		}
		if back, err := read(again.Bytes()); err != nil || !bytes.Equal(back.Id, e.Id) || !bytes.Equal(back.Call.GetRequest(), e.Call.GetRequest()) {
			t.Fatalf("%x did not survive: %v", frame, err)
		}
	})
}
